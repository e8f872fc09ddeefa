"""A study: the files and options of a run, with what each file means, as one TOML document."""

import datetime
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from jaxgreeks.io.cells.grid import Dialect
from jaxgreeks.io.cells.stated import SEVERAL, StatedFile, Value, as_toml, log
from jaxgreeks.io.cells.units import as_periods, as_unit
from jaxgreeks.io.firms import FIRMS
from jaxgreeks.io.holdings import HOLDINGS
from jaxgreeks.io.layouts.schema import Schema
from jaxgreeks.io.positions import POSITIONS
from jaxgreeks.io.scenarios import SCENARIOS
from jaxgreeks.io.securities import MARKETS, SECURITIES
from jaxgreeks.model.labels import suggestion

FORMAT_VERSION = 1

_SERIES = Schema(
    {"name": ("firm",)}, {"value": ("rate", "rates", "cds", "cds_spread", "spread", "history")}
)
SCHEMAS = {
    "firms": FIRMS,
    "holdings": HOLDINGS,
    "history": _SERIES,
    "cds": _SERIES,
    "rate": _SERIES,
    "correlation": FIRMS,
    "scenarios": SCENARIOS,
    "securities": SECURITIES,
    "markets": MARKETS,
    "positions": POSITIONS,
}
_DATED = ("firms", "holdings", "history", "cds", "rate")
_OF_ANY_FILE = ("file", "columns", "unit", "sheet", "encoding", "decimal", "day_first")
_FURTHER_KEYS = {
    "firms": ("item", "per"),
    "holdings": ("rows",),
    "history": ("item",),
    "rate": ("per",),
    "scenarios": ("per",),
}
_CHOICES: dict[str, tuple[Value, ...]] = {
    "rows": ("lenders", "borrowers", "holders", "issuers"),
    "kind": ("debt", "equity", "assets"),
    "decimal": ("point", "comma"),
    "day_first": (True, False),
}
OPTIONS = """
    all barrier by capital_ratio cds_recovery column correlation correlation_out crash_deviation
    crash_intensity crash_mean date day_first decimal density details draws drift encoding ensemble
    equilibrium equity_volatility factors fall firm format full greeks impact impact_constant
    jump_deviation jump_intensity jump_mean level loan_rank loss match maturity max_leverage
    max_paths method model monitor nearest_correlation out partial paths rate recovery
    recovery_external recovery_interbank rows sampling seed shock show sort target target_error
    title tolerance top trade unit volatility window
""".split()  # noqa: SIM905
"""Those of the command line that name no input."""
OF_FILES_TOO = ("rows", "encoding", "decimal", "day_first")
OUTPUTS = ("out", "correlation_out")


@dataclass(frozen=True)
class Study:
    """The ``options`` by name, and the ``files`` of each table, with paths that can be opened."""

    options: Mapping[str, Value]
    files: Mapping[str, tuple[StatedFile, ...]]

    def file(self, table: str) -> StatedFile | None:
        """The one file of a table, if it has any."""
        return next(iter(self.files.get(table, ())), None)

    def number(self, option: str) -> float | None:
        """An option such as ``0.03`` or ``"3%"``, if it is given."""
        if option not in self.options:
            return None
        if (value := _number(self.options[option])) is None:
            raise ValueError(f"the study's {option} must be a number such as 0.03 or '3%'")
        return value

    def text(self, option: str) -> str | None:
        """An option that is one word, if it is given."""
        return str(self.options[option]) if option in self.options else None

    def overridden(self, keys: Iterable[str]) -> "Study":
        """Without what its files state of ``keys``, since the caller has given those for all."""
        blank = dict.fromkeys(key for key in keys if key in OF_FILES_TOO)
        files = {
            table: tuple(replace(x, **blank) for x in stated)  # type: ignore[arg-type]
            for table, stated in self.files.items()
        }
        return replace(self, files=files)

    def reading(self, given: Dialect) -> tuple["Study", Dialect]:
        """The study and the way to read its files, where the ``given`` way comes first."""
        chosen = {key: x for key, x in vars(given).items() if key in OF_FILES_TOO and x is not None}
        stated = {key: x for key, x in self.options.items() if key in OF_FILES_TOO}
        pairs = (item.partition("=")[::2] for item in self.listed("column"))
        columns = {key.strip(): heading.strip() for key, heading in pairs}
        others = self.files.keys() - {"firms", "holdings"}
        elsewhere = {key for key in columns if any(SCHEMAS[x].spelt(key) for x in others)}
        dialect = replace(given, **(stated | chosen), columns=columns | dict(given.columns))  # type: ignore[arg-type]
        return self.overridden(chosen), replace(dialect, elsewhere=frozenset(elsewhere))

    def listed(self, option: str) -> list[str]:
        """An option as words of the command line. A table gives one ``KEY=VALUE`` for each key."""
        value = self.options.get(option, [])
        if isinstance(value, Mapping):
            return [f"{key}={item}" for key, item in value.items()]
        return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def is_study(source: object) -> bool:
    """Whether ``source`` is the path of one."""
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".toml")


def _number(value: Value) -> float | None:
    try:
        return float(str(value).removesuffix("%")) / (100 if str(value).endswith("%") else 1)
    except ValueError:
        return None


def _unknown(what: str, key: str, known: Iterable[str]) -> ValueError:
    names = list(known)
    advice = suggestion(key, names) or f"; choose from {', '.join(names)}"
    return ValueError(f"unknown {what} {key!r}{advice}")


def _columns(table: str) -> list[str]:
    schema = SCHEMAS[table]
    return [*schema.text, *schema.numeric, *(["date"] if table in _DATED else [])]


def _column(table: str, key: str) -> str:
    """The program's own name for a column."""
    if key in _columns(table) or (table, key) == ("firms", "value"):
        return key
    if (column := SCHEMAS[table].spelt(key)) is None:
        raise _unknown("column", key, _columns(table))
    return column


def _by_column(table: str, key: str, value: Value) -> dict[str, Value]:
    if not isinstance(value, Mapping):
        raise ValueError(f'{key} must be a table, such as {{ name = "Institution" }}')
    return {_column(table, column): item for column, item in value.items()}


def _checked(table: str, key: str, value: Value) -> Value:
    """The value of one of a file's keys."""
    if key == "columns":
        return {column: str(x) for column, x in _by_column(table, key, value).items()}
    if key in ("unit", "per") and isinstance(value, Mapping):
        if SCHEMAS[table] is _SERIES:
            raise ValueError(f"{key} must be one value, since the file holds one quantity")
        return {
            column: _checked(table, key, x) for column, x in _by_column(table, key, value).items()
        }
    if not isinstance(value, str | int | float):
        raise ValueError(f"{key} must be one value, not {as_toml(value)}")
    if key in _CHOICES and value not in _CHOICES[key]:
        raise ValueError(f"{key} is {as_toml(value)}; choose from {as_toml(_CHOICES[key])}")
    if key == "unit":
        as_unit(str(value))
    if key == "per":
        as_periods(value)
    if key == "item" and table == "firms":
        return _column(table, str(value))
    if key == "item" and value not in ("market_cap", "price"):
        raise _unknown("item", str(value), ("market_cap", "price"))
    return value if key in ("per", "day_first") else str(value)


def _stated_file(table: str, entry: Value, folder: Path) -> StatedFile:
    entry = {"file": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, Mapping):
        raise ValueError('give a file, as in { file = "banks.csv" }')
    own = (*_OF_ANY_FILE, "date_format", *_FURTHER_KEYS.get(table, ()))
    keys: dict[str, Value] = {}
    for key, value in entry.items():
        if key not in own:
            if key not in _columns(table) and SCHEMAS[table].spelt(key) is None:
                raise _unknown("key", key, (*own, "firm", *_columns(table)))
            key = _column(table, key)
            if SCHEMAS[table] is _SERIES and key == "value":
                raise ValueError("the values come from the file; name their heading under columns")
        keys[key] = _checked(table, key, value)
    if not keys.get("file"):
        raise ValueError("the key 'file' is missing")
    keys["file"] = os.path.join(folder, str(keys["file"])).removeprefix(f".{os.sep}")
    stated = StatedFile(table=table).stating(**keys)
    if table == "firms" and "value" in stated.columns:
        if stated.item is None:
            raise ValueError('a column of values needs its item, such as item = "debt"')
        columns = {stated.item if k == "value" else k: x for k, x in stated.columns.items()}
        stated = replace(stated, columns=columns, item=None)
    return stated


def _with_dates_as_text(value: object) -> Value:
    if isinstance(value, dict):
        return {key: _with_dates_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_dates_as_text, value))
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    return value if isinstance(value, str | int | float) else str(value)


def _study(document: Mapping[str, Value], folder: Path) -> Study:
    given = document.get("options", {})
    if not isinstance(given, Mapping):
        raise ValueError('options must be a table, such as { volatility = "3%" }')
    for key in document.keys() - {"version", "options", *SCHEMAS}:
        if key.replace("-", "_") in OPTIONS:
            raise ValueError(f"{key!r} is an option; write it under [options]")
        raise _unknown("key", key, ("version", "options", *SCHEMAS))
    entries = [(key, x) for key, x in document.items() if key in SCHEMAS]
    entries += [(key.replace("-", "_"), x) for key, x in given.items()]
    options: dict[str, Value] = {}
    files: dict[str, tuple[StatedFile, ...]] = {}
    for key, value in entries:
        if key in options or key in files:
            raise ValueError(f"{key} is given twice")
        if key in OPTIONS and (key not in SCHEMAS or _number(value) is not None):
            options[key] = str(folder / str(value)) if key in OUTPUTS else value
            continue
        if key not in SCHEMAS:
            raise _unknown("option", key, (*OPTIONS, *SCHEMAS))
        listed = value if isinstance(value, list) else [value]
        if len(listed) > 1 and key not in SEVERAL:
            raise ValueError(f"{key} takes one file")
        try:
            files[key] = tuple(_stated_file(key, entry, folder) for entry in listed)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    if not files.get("firms"):
        raise ValueError('there is no table of firms; add a line such as firms = "banks.csv"')
    return Study(options, {table: found for table, found in files.items() if found})


def read_study(source: str | os.PathLike[str]) -> Study:
    """The study in a file. Its paths are relative to that file."""
    path = Path(source)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    log().opened("study", path, content)
    try:
        is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))  # as Windows' shells write
        parsed = tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from None
    version = parsed.get("version")
    if version is None:
        raise ValueError(f"{path} must begin with the line version = {FORMAT_VERSION}")
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads {FORMAT_VERSION}; "
            "upgrade jaxgreeks if the study is from a later one"
        )
    try:
        return _study({key: _with_dates_as_text(x) for key, x in parsed.items()}, path.parent)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def study_text(study: Study, folder: Path) -> str:
    """The document, for a file in ``folder``."""
    lines = [f"version = {FORMAT_VERSION}", "", "[options]"]
    lines += [f"{key} = {as_toml(value)}" for key, value in study.options.items()]
    for table, files in study.files.items():
        for stated in files:
            # Links are followed on both sides, since ".." leaves the folder that a link leads to.
            place = Path(stated.file).parent.resolve() / stated.name
            moved = replace(stated, file=Path(os.path.relpath(place, folder.resolve())).as_posix())
            several = table in SEVERAL and (len(files) > 1 or table in ("holdings", "history"))
            lines += ["", f"[[{table}]]" if several else f"[{table}]"]
            lines += [f"{key} = {as_toml(value)}" for key, value in moved.as_keys().items()]
    return "\n".join(lines) + "\n"
