"""What a run has read, said in one line, and recorded with its results.

Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jaxgreeks
from jaxgreeks._base.messages import DOUBTS, Guess, some
from jaxgreeks.cli.studies import Invocation

if TYPE_CHECKING:
    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.io.scenarios import Scenario


@dataclass
class Record:
    """The running command.

    Attributes:
        warnings: Those that it has given so far, with their categories.
        read: The line that says what it read.
        date: Its reporting date, if it has just one.
    """

    call: Invocation
    warnings: dict[str, type[Warning]]
    read: str = ""
    date: str | None = None
    scenarios: Sequence["Scenario"] = field(default_factory=list)

    def note_what_was_read(self, dated: Sequence["BalanceSheets"], rates: Sequence[float]) -> None:
        """The firms, holdings, dates and rates, in words."""
        from jaxgreeks.report.text import printable

        parts = [_firms(dated), dated[-1]._holdings_in_words()]
        first, last = dated[0].date, dated[-1].date
        if len(dated) > 1:
            parts[-1] += " at the last date"
            parts.append(f"{len(dated):,} dates from {first} to {last}")
        else:
            self.date = last.isoformat() if last else None
            parts.append(f"date {last}" if last else "no date")
        low, high = (f"{100 * rate:.4g}%" for rate in (min(rates), max(rates)))
        parts.append(f"rate {low}" if low == high else f"rates from {low} to {high}")
        if self.call.unused:
            parts.append(f"not used by this command: {', '.join(self.call.unused)}")
        self.read = printable("; ".join(parts))

    def inputs(self) -> list[dict[str, str]]:
        """Each file that was read, with its checksum."""
        from jaxgreeks.io.cells.stated import log

        found = log().checksums.items()
        return [{"table": table, "file": file, "sha256": x} for (table, file), x in found]

    def entries(self) -> dict[str, object]:
        """For JSON."""
        scenarios = [{"scenario": x.name, **x.values, "firms": x.firms} for x in self.scenarios]
        return {
            "version": jaxgreeks.__version__,
            "command": self.call.command,
            "read": self.read or None,
            "scenarios": scenarios,
            "inputs": self.inputs(),
        }

    def notes(self) -> dict[str, str]:
        """The same for the report's table of assumptions."""
        notes = {"Read": self.read, "Command": self.call.command}
        notes |= {f"Scenario {x.name}": x.in_words() for x in self.scenarios}
        return notes | {f"SHA-256 of {x['file']}": x["sha256"] for x in self.inputs()}

    def caveats(self, notices_too: bool) -> list[str]:
        """The warnings that a file must carry. They name inputs without their folders."""
        found = [
            message
            for message, kind in self.warnings.items()
            if kind is not Guess and (notices_too or issubclass(kind, DOUBTS))
        ]
        for file in sorted((x["file"] for x in self.inputs()), key=len, reverse=True):
            found = [message.replace(file, os.path.basename(file)) for message in found]
        return found


def _firms(dated: Sequence["BalanceSheets"]) -> str:
    fewest, most = min(len(x.names) for x in dated), max(len(x.names) for x in dated)
    count = f"{most:,} firm{'' if most == 1 else 's'}"
    count = count if fewest == most else f"{fewest:,} to {count}"
    absent = list(dict.fromkeys(name for sheets in dated for name in sheets._left_out))
    if not absent:
        return f"{count}, none left out"
    when = " at some dates" if len(dated) > 1 else ""
    return f"{count}, {len(absent):,} left out{when} ({some(absent, 3)})"


_current: ContextVar[Record] = ContextVar("record")


def current() -> Record:
    """That of the running command."""
    return _current.get()


@contextmanager
def keeping(record: Record) -> Iterator[Record]:
    """Make ``record`` the current one within this block."""
    token = _current.set(record)
    try:
        yield record
    finally:
        _current.reset(token)
