"""A file with what a study states about it, and the log of what a run read and guessed."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from jaxgreeks._base.messages import Guess, notice

Value = str | float | bool | Sequence["Value"] | Mapping[str, "Value"]
"""What a study can hold."""

SEVERAL = ("firms", "holdings", "history", "cds")
"""The tables that may have more than one file."""


def as_toml(value: Value) -> str:
    """One value on one line."""
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else as_toml(key) for key in value)
        pairs = zip(keys, value.values(), strict=True)
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in pairs) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


@dataclass(frozen=True, eq=False)
class StatedFile:
    """A path, with the keys that the manual lists for a file in a study.

    Attributes:
        table: What the file holds, such as ``"holdings"``.
        constants: The value of each column that the file leaves out.
    """

    file: str = ""
    table: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, str] = field(default_factory=dict)
    unit: str | Mapping[str, str] | None = None
    per: str | float | Mapping[str, str | float] | None = None
    item: str | None = None
    rows: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    date_format: str | None = None

    def __fspath__(self) -> str:
        return self.file

    __str__ = __fspath__

    @property
    def name(self) -> str:
        return os.path.basename(self.file)

    def stating(self, **keys: Value) -> "StatedFile":
        """The same with more keys. One that is no attribute is a constant."""
        keys = {"name" if key == "firm" else key: x for key, x in keys.items()}
        changes: dict = {key: x for key, x in keys.items() if key in vars(self)}
        constants = {key: str(x) for key, x in keys.items() if key not in changes}
        changes["columns"] = {**self.columns, **changes.get("columns", {})}
        return replace(self, **changes, constants={**self.constants, **constants})

    def as_keys(self) -> dict[str, Value]:
        """As a study holds it."""
        names = (x.name for x in fields(self) if x.name not in ("table", "constants"))
        keys = {name: getattr(self, name) for name in names}
        constants = {"firm" if key == "name" else key: x for key, x in self.constants.items()}
        return {key: x for key, x in keys.items() if x not in (None, {})} | constants

    def advice(self, **keys: Value) -> str:
        """The end of a message, with the line of a study that states ``keys``."""
        entry = as_toml(replace(self, file=self.file or "FILE").stating(**keys).as_keys())
        return f"a study can state it, as in: {self.table} = {entry}"


def as_stated(source: str | os.PathLike[str], table: str) -> StatedFile:
    """``source`` itself if it comes from a study, and else a file of which nothing is stated."""
    return source if isinstance(source, StatedFile) else StatedFile(os.fspath(source), table)


@dataclass
class Log:
    """What has been read so far.

    Attributes:
        outputs: The files that the run will write, by their option. None of them may be read.
        checksums: The SHA-256 of each file, by its table and path.
    """

    outputs: Mapping[str, Path] = field(default_factory=dict)
    checksums: dict[tuple[str, str], str] = field(default_factory=dict)
    _guesses: dict[str, StatedFile] = field(default_factory=dict)

    def opened(self, table: str, path: Path, content: bytes) -> None:
        for option, out in self.outputs.items():
            if out.is_file() and path.is_file() and out.samefile(path):
                raise ValueError(f"{option} {out} is one of the input files; choose another name")
        self.checksums[table, str(path)] = hashlib.sha256(content).hexdigest()

    def spelt_out(self, stated: StatedFile) -> StatedFile:
        """The file, with all that was guessed about it stated too."""
        return self._guesses.get(repr(stated), stated)

    def guessed(self, stated: StatedFile, keys: Mapping[str, Value]) -> None:
        self._guesses[repr(stated)] = self.spelt_out(stated).stating(**keys)


_log: ContextVar[Log | None] = ContextVar("log", default=None)


def log() -> Log:
    """That of the running command; otherwise one that nobody keeps."""
    return _log.get() or Log()


@contextmanager
def logged(outputs: Mapping[str, Path]) -> Iterator[None]:
    """Keep a log within this block."""
    token = _log.set(Log(outputs))
    try:
        yield
    finally:
        _log.reset(token)


def guess(stated: StatedFile, message: str | None = None, **keys: Value) -> None:
    """Record that a file was read as if a study stated ``keys``, and announce any ``message``."""
    log().guessed(stated, keys)
    if message is not None:
        notice(message, Guess)
