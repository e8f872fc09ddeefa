"""Keep the warnings of a run, so that JSON and HTML can repeat them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


@contextmanager
def recorded(show: Callable[..., None] | None = None) -> Iterator[dict[str, type[Warning]]]:
    """Within the block, each distinct warning is kept with its category, and shown once."""
    found: dict[str, type[Warning]] = {}
    pass_on = show or warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if str(message) not in found:
            found[str(message)] = category
            pass_on(message, category, *rest)

    with warnings.catch_warnings():
        warnings.showwarning = keep  # type: ignore[assignment]
        yield found


def for_each(labels: Sequence[str], run: Callable[[int], T]) -> list[T]:
    """``run(k)`` for each label. An error names its run; so does a warning, unless all give it."""
    if len(labels) == 1 and not labels[0]:
        return [run(0)]
    results, given = [], dict[tuple[str, type[Warning]], list[str]]()
    try:
        for k, label in enumerate(labels):
            with recorded(lambda *_: None) as found:
                try:
                    results.append(run(k))
                except ValueError as error:
                    raise ValueError(f"{label}: {error}") from None
                finally:
                    for warning in found.items():
                        given.setdefault(warning, []).append(label)
    finally:
        for (message, category), runs in given.items():
            others = f" and {len(runs) - 1:,} more" if len(runs) > 1 else ""
            where = f"{runs[0]}{others}: " if len(runs) < len(labels) else ""
            warnings.warn(where + message, category, stacklevel=2)
    return results
