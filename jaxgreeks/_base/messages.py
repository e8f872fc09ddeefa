"""Warnings that point at the user's own line, and short lists for messages."""

import sys
import warnings
from collections.abc import Iterable

_PACKAGE = __name__.partition(".")[0] + "."


class Guess(UserWarning):
    """A notice that an option or a study would make needless."""


class Caveat(UserWarning):
    """A warning that an input file was written with, given again to whoever reads the file."""


DOUBTS = (RuntimeWarning, Caveat)  # the warnings that are about how reliable a result is


def notice(message: str, category: type[Warning] = UserWarning) -> None:
    """Say how an input was read, or what was assumed in its place."""
    frame = sys._getframe()
    level = depth = 1
    while frame.f_back:
        depth += 1
        if frame.f_globals.get("__name__", "").startswith(_PACKAGE):
            level = depth
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def caution(message: str) -> None:
    """Say that a result may be incomplete or unreliable."""
    notice(message, RuntimeWarning)


def first_few(texts: Iterable[str], most: int = 5) -> str:
    """The first ``most`` texts, and how many more there are."""
    listed = list(texts)
    shown = ", ".join(listed[:most])
    if len(listed) > most:
        return f"{shown} and {len(listed) - most:,} more"
    return shown


def some(names: Iterable[str], most: int = 5) -> str:
    """The same for names, which are quoted."""
    return first_few((repr(str(name)[:60]) for name in names), most)
