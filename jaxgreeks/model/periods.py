"""Lengths of time as people write them."""

import math
import re

DAYS_A_YEAR = 365.25
_IN_A_YEAR = {"y": 1, "q": 4, "m": 12, "w": DAYS_A_YEAR / 7, "d": DAYS_A_YEAR}
_UNIT = r"y(?:ears?|rs?)?|q(?:uarters?)?|m(?:onths?|o)?|w(?:eeks?)?|d(?:ays?)?"


def years(length: str | float, argument: str = "the length") -> float:
    """A positive number of years, from itself or from text such as ``"6m"``."""
    found = re.fullmatch(rf"(\d+\.?\d*|\.\d+) ?({_UNIT})?", str(length).strip().lower())
    value = float(found[1]) / _IN_A_YEAR[(found[2] or "y")[0]] if found else 0
    if not 0 < value < math.inf:
        raise ValueError(
            f"{argument} is {length!r}; give a positive number of years, or a length such as 1y, "
            "2q, 6m, 26w or 90d"
        )
    return value
