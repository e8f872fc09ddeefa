"""The new capital that firms need."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxgreeks.io.frames import to_frame
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, ranked
from jaxgreeks.report.view import Listing, Passage, View
from jaxgreeks.report.views import assumptions as said

if TYPE_CHECKING:
    from jaxgreeks.hedging import RequiredCapital

FIELDS = {
    "capital": Field("Capital", "the new capital that it needs if all get theirs", adds_up=True),
    "stand_alone": Field("Alone", "what it would need if no other firm got any", adds_up=True),
    "saving": Field("Saving", "the difference", adds_up=True),
    "before_default_probability": Field("Before", "its default probability now", "%", 2),
    "after_default_probability": Field(
        "After", "that with all the capital, on fresh paths", "%", 2
    ),
}


def capital(
    found: "RequiredCapital", names: Sequence[str] | None, target: np.ndarray, size: float
) -> View:
    """Each firm's need, beside what it would need alone."""
    frame = to_frame(found, names).assign(target=target)
    system = {name: float(frame[name].sum()) for name in ("capital", "stand_alone", "saving")}
    # The firms' errors come from the same paths, so they may add up in full.
    system["capital_stderr"] = float(frame["capital_stderr"].sum())

    def blocks() -> Iterator[Passage]:
        rows, goal = ranked(frame, "capital", size), f"{said.span(100 * target)}%"
        if not system["capital"]:
            yield f"No firm needs capital: none has a default probability above {goal}."
        else:
            total = text.money(system["capital"], system["capital_stderr"])
            alone = text.money(system["stand_alone"])
            saved = system["saving"] / system["stand_alone"]
            yield (
                f"To bring every default probability down to {goal}, "
                f"{(frame['capital'] > 0).sum():,} of {len(frame):,} firms need {total} of new "
                f"capital in all. {rows.index[0]} needs most. Each on its own, they would need "
                f"{alone}: helping each other saves {saved:.0%}."
            )
        yield Listing(rows, FIELDS, compact=True)

    headline = {name: system[name] for name in ("capital", "capital_stderr", "saving")}
    return View({"firms": frame}, FIELDS, blocks, {"system": system}, size, headline.copy)
