"""Who leads a ranking, where the errors may leave that open."""

import numpy as np
import pandas as pd

_APART = 2.0  # standard errors of a difference
_NAMED = 3


def tied(rows: pd.DataFrame, column: str) -> list[str]:
    """The labels of the rows that are within the errors of the first, which is the largest."""
    values = rows[column].to_numpy(float)
    errors = np.nan_to_num(np.broadcast_to(rows.get(f"{column}_stderr", 0.0), len(rows)))
    close = values[0] - values <= _APART * np.hypot(errors[0], errors) + 1e-9 * abs(values[0])
    labels = rows.index[1:][(close & (values > 0))[1:]]
    return [label if isinstance(label, str) else f"firm {label}" for label in labels]


def tie(rows: pd.DataFrame, column: str) -> str:
    """A sentence, after a space, that names those rows; nothing if the first stands alone."""
    if not (others := tied(rows, column)):
        return ""
    more = f"; and {len(others) - _NAMED:,} more" if len(others) > _NAMED else ""
    return f" That is a tie, within the errors, with {'; '.join(others[:_NAMED])}{more}."
