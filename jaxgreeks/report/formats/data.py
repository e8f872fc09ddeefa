"""A view for programs: one table, or a JSON document."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from jaxgreeks.io.cells.caveats import with_caveats
from jaxgreeks.io.writing import flat
from jaxgreeks.report import text
from jaxgreeks.report.fields import KEYS, present
from jaxgreeks.report.view import View

FORMAT_VERSION = 1


def table(view: View, caveats: Iterable[str]) -> pd.DataFrame:
    """The rows of CSV, Excel and Parquet, with the unit of money and any caveats."""
    rows = flat(view.rows).assign(unit=text.unit()) if text.unit() else flat(view.rows)
    return with_caveats(rows, caveats)


def _plain(value: object) -> Any:
    """Lists, dicts and scalars, with ``None`` for what JSON has no number for."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return _plain(flat(value).to_dict("records"))
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def _entry(name: str, value: object) -> str:
    """One line, or one for each item of a list or object: ``indent`` is much slower."""
    dump = partial(json.dumps, allow_nan=False)
    if not value or not isinstance(value, list | dict):
        return f" {dump(name)}: {dump(value)}"
    if isinstance(value, list):
        ends, lines = "[]", map(dump, value)
    else:
        ends, lines = "{}", map(lambda key: f"{dump(key)}: {dump(value[key])}", value)
    return f" {dump(name)}: {ends[0]}\n  " + ",\n  ".join(lines) + f"\n {ends[1]}"


def as_json(
    view: View, warnings: Iterable[str], caveats: Iterable[str], run: Mapping[str, object]
) -> str:
    """Every table and entry, with the finding, the warnings, what each field means, and the run."""
    units = {"money": text.unit() or "money", "%": "fraction", "bp": "fraction", "": None}
    fields = {
        name: {"label": field.label, "meaning": field.meaning, "unit": units[field.unit]}
        for rows in view.tables.values()
        for name, field in present(rows, KEYS | dict(view.fields)).items()
    }
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "finding": next(iter(view.blocks())),
    }
    document |= {"warnings": list(warnings), "unit": text.unit() or None}
    document |= {**view.tables, **view.extra, "fields": fields}
    document |= {"caveats": list(caveats), "run": dict(run)}
    return "{\n" + ",\n".join(_entry(*entry) for entry in _plain(document).items()) + "\n}\n"
