"""Who owes whom in a matrix: whether its rows are the lenders or the borrowers."""

import re
from collections.abc import Sequence

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.layouts.matrix import LabelledMatrix

# In each, the first group is the lending side. A word for a party comes before one for the amounts.
_ROLES = (
    r"\b(?:(lend\w*|creditors?|holders?)|borrow\w*|debtors?|issuers?|obligors?|payers?|owes?)\b",
    r"\b(?:(exposures?|claims?|assets)|liabilit\w*|obligations?)\b",
)
_AXIS = r"\b(?:(rows?)|col(?:umn)?s?)\b(?! labels)"
# In "exposures to borrowers" the party is the other side; but not in "to lenders in rows".
_OTHER_PARTY = (
    r"\b(?:to|from|on|against) (?:\w+ )?(?:lend|borrow|credit|debt|issu)[eo]rs?\b"
    r"(?!\W*(?:\w+ ){0,2}(?:row|col))"
)


def _rows_in(words: str, needs_axis: bool) -> str | None:
    """``"lenders"`` or ``"borrowers"``, if ``words`` say what the rows are.

    The first role that is named goes with the first axis that is named, by default the rows:
    "debtor / creditor", "liabilities" and "columns lend to rows" all put borrowers in rows.
    """
    text = re.sub(_OTHER_PARTY, " ", words.lower().replace("_", " "))
    axis = re.search(_AXIS, text)
    role = re.search(_ROLES[0], text) or re.search(_ROLES[1], text)
    if role is None or (axis is None and needs_axis):
        return None
    in_rows = axis is None or bool(axis[1])
    return "lenders" if bool(role[1]) == in_rows else "borrowers"


def _example(matrix: LabelledMatrix, firms: Sequence[str], rows: str, shares: bool) -> str | None:
    """One holding that would differ in the other direction, if there is one."""
    named = np.union1d(matrix.rows, matrix.columns)
    held = np.zeros((len(named),) * 2)
    place = np.ix_(named.searchsorted(matrix.rows), named.searchsorted(matrix.columns))
    held[place] = np.nan_to_num(matrix.values)
    held = held if rows == "lenders" else held.T
    if not (one_way := held > held.T).any():
        return None
    i, j = np.unravel_index(one_way.argmax(), held.shape)
    holding = f"holds {held[i, j]:.4g} of" if shares else f"lends {held[i, j]:,.10g} to"
    return f"{firms[named[i]]!r} {holding} {firms[named[j]]!r}"


def lenders_in_rows(
    matrix: LabelledMatrix, firms: Sequence[str], chosen: str | None, shares: bool
) -> bool:
    """By the user's choice, else by the corner cell; else guessed, with an example.

    Args:
        shares: Whether the corner names a matrix of the model, whose rows are the holders.
    """
    source, in_corner = matrix.body.source, _rows_in(matrix.corner, needs_axis=False)
    if chosen is not None:
        if in_corner not in (None, chosen):
            notice(
                f"{source} says that its rows are {in_corner}; they are read as {chosen}, as given"
            )
        return chosen == "lenders"
    in_caption = next(filter(None, (_rows_in(x, needs_axis=True) for x in matrix.captions)), None)
    rows, message = in_corner or in_caption or "lenders", None
    by_convention = in_corner or (shares and not in_caption)
    if not by_convention and (example := _example(matrix, firms, rows, shares)):
        reason = "by its caption, " if in_caption else ""
        message = (
            f"{source}: {reason}the rows are read as {rows}, so {example}; to say which way it "
            "is, give --rows lenders or --rows borrowers"
        )
    guess(matrix.body.stated, message, rows=rows)
    return rows == "lenders"
