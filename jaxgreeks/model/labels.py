"""Match labelled input, such as a pandas Series or DataFrame, to firms and assets by name.

pandas is never imported: a labelled object is one that has ``axes``. Its default index, which only
counts from 0, labels nothing. Other whole numbers may be identifiers, or the row numbers of a
sorted table, so they are matched only to names that are numbers too.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from jaxgreeks._base.arrays import as_floats
from jaxgreeks._base.messages import notice, some

Names = tuple[str, ...]


def _is_labelled(value: object) -> bool:
    return hasattr(type(value), "axes")


def _axes(value: Any, axis: int) -> list[Any]:
    """The index along ``axis`` of a labelled object, or of each one in a list."""
    parts = value if isinstance(value, list | tuple) else [value]
    return [part.axes[axis] for part in parts if _is_labelled(part) and part.ndim >= -axis]


def _numbered(labels: Names) -> bool:
    return all(label.isdigit() for label in labels)


def _counts(index: Any) -> bool:
    return index.name is None and list(index) == list(range(len(index)))


def _labels(index: Any) -> Names | None:
    if _counts(index):
        return None
    labels = tuple(map(str, index))
    return None if _numbered(labels) and len(set(labels)) < len(labels) else labels


def labels_of(value: object, axis: int = -1) -> Names | None:
    """The labels along ``axis``, counted from the last, if there are any."""
    return next(filter(None, map(_labels, _axes(value, axis))), None)


def common_labels(names: Iterable[object] | None, *arguments: tuple[object, int]) -> Names | None:
    """The labels to which the arguments of one constructor are matched.

    Args:
        names: The names that the caller gave: ``None``, a sequence, or a labelled column of them.
        arguments: Each argument, with its axis that runs over the same items.
    """
    indexes = [index for value, axis in arguments for index in _axes(value, axis)]
    found = list(filter(None, map(_labels, indexes)))
    if found and all(map(_numbered, found)) and any(map(_counts, indexes)):
        for labels in found:
            if _shuffled(labels):
                raise ValueError(
                    f"one argument is indexed {some(labels)} and another from 0 in order, so it "
                    "is unclear which entries belong together; give them the same index"
                )
    first = next((labels for labels in found if not _numbered(labels)), found[0] if found else None)
    if names is None or first is None:
        return first
    keys, given = labels_of(names), tuple(map(str, names))
    if keys is not None and set(keys) == set(first):
        return keys
    return first if _numbered(first) and not _numbered(given) else given


def _shuffled(labels: Names) -> bool:
    """Whether the labels are 0, 1, 2 and so on in another order."""
    counting = tuple(map(str, range(len(labels))))
    return labels != counting and set(labels) == set(counting)


def order_of(
    labels: Names | None, names: Names | None, argument: str, *, extra: bool = False
) -> np.ndarray | None:
    """Where each of ``names`` stands among ``labels``; ``None`` if nothing has to move.

    Args:
        extra: Whether labels beyond the names are dropped, and not refused.
    """
    if labels is None or labels == names:
        return None
    if names is None:
        if _shuffled(labels):
            notice(
                f"{argument} is indexed {some(labels)}, but there are no names to match, so it "
                "is read by position; sort its index if the numbers identify the entries"
            )
        return None
    if _numbered(labels) and not _numbered(names):
        return None
    place = {label: i for i, label in enumerate(labels)}
    faults = {
        "has more than one entry for": [x for x, count in Counter(labels).items() if count > 1],
        "has no entry for": [name for name in names if name not in place],
        "has the unknown labels": [] if extra else sorted(place.keys() - set(names)),
    }
    if causes := [f"{cause} {some(found)}" for cause, found in faults.items() if found]:
        raise ValueError(
            f"{argument} is matched by name, but {', and '.join(causes)}; correct the labels, or "
            "pass a plain array to match by position"
        )
    return np.array([place[name] for name in names])


def by_name(value: Any, argument: str, *names: Names | None, extra: bool = False) -> Any:
    """A labelled ``value`` as an array whose last axes follow ``names``; others are unchanged.

    For example, ``by_name(holdings, "holdings", firms, assets)`` orders rows and columns, and
    ``by_name(scenarios, "scenarios", assets)`` only the columns.
    """
    if isinstance(value, list | tuple) and any(map(_is_labelled, value)):
        return [by_name(part, argument, *names, extra=extra) for part in value]
    if not _is_labelled(value):
        return value
    array = as_floats(value, argument)
    for axis in range(-min(len(names), array.ndim), 0):
        order = order_of(labels_of(value, axis), names[axis], argument, extra=extra)
        array = array if order is None else array.take(order, axis)
    return array


def suggestion(name: str, known: Sequence[str]) -> str:
    """The end of a message about an unknown ``name``; empty if none of the ``known`` is near."""
    spellings = {other.casefold()[:100]: other for other in known[:5000]}
    close = get_close_matches(name.casefold()[:100], spellings, 1, 0.75)
    return f"; did you mean {spellings[close[0]]!r}?" if close else ""


def is_positional(value: Any) -> bool:
    """Whether ``value`` has entries that only their position identifies."""
    return np.ndim(value) > 0 and labels_of(value) is None
