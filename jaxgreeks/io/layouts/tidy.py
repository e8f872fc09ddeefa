"""Dated values in any layout, as one tidy table of name, date, field and value.

A layout only says which cells hold values, and for each its firm, its field and the column of its
date. There are two, and either may be transposed:

- long: a row for each date and firm, with the fields in columns or named in one;
- wide: names and fields in the header, in any number of rows, and one or more columns of dates.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks.io.cells import dates, names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, read_grid
from jaxgreeks.io.cells.notes import Note, clauses, merged, read_note, squeeze
from jaxgreeks.io.cells.stated import StatedFile, guess
from jaxgreeks.io.cells.units import as_unit
from jaxgreeks.io.layouts.header import as_lines, split_footnotes, spread, unmerged
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, has_heading, is_heading

_MISSING = r"(?i)#?n\.?/?a\.?( .*)?|nan|null|none|\.|#value!|delisted|suspended"
_OTHER_FIELDS = (
    r"(px|price|adj(usted)?)?(open(ing)?|high|low|bid|ask)(price|prc)?|(px)?vol(ume)?|vo|ret(urns?)?x?"
    r"|change|dividends?|stocksplits|shrout|shares(outstanding)?|nosh"
)
_UNIT = re.compile(r"currency|ccy|curcdd?|units?")
_LEAST_RISING = 10  # whole numbers in strict order that show a column to be dates


@dataclass(frozen=True)
class Quantity:
    """What to read from a file with several fields.

    Attributes:
        part: Its name in messages, and under which a user gives their own heading for it.
        table: Its name in a study.
        fields: Patterns for its squeezed headings, the most preferred first.
    """

    part: str
    table: str
    fields: tuple[str, ...]

    def rank(self, field: str, dialect: Dialect) -> float:
        """Lower is better. It is infinite for another quantity."""
        if own := dialect.columns.get(self.part):
            return 0 if is_heading(own, field) else np.inf
        word = squeeze(re.sub(r"^\d\. ", "", field))
        found = (k for k, pattern in enumerate(self.fields) if re.fullmatch(pattern, word))
        return next(found, np.inf if re.fullmatch(_OTHER_FIELDS, word) else len(self.fields))

    def is_field(self, label: str) -> bool:
        """Whether ``label`` is a field that vendors' files have."""
        return bool(re.fullmatch("|".join((*self.fields, _OTHER_FIELDS)), squeeze(label)))


@dataclass(frozen=True)
class Tidy:
    """The values of one quantity.

    Attributes:
        frame: ``name``, ``date``, ``field`` and ``value``; whether that is written as a ``share``;
            and its ``row`` and ``heading`` in the file.
        units: What the file says of each firm's values.
        captions: All its words about them.
    """

    source: str
    frame: pd.DataFrame
    units: dict[str, Note]
    stated: StatedFile
    captions: list[str]

    def refuse(self, bad: pd.Series, cause: str) -> None:
        """Raise an error for the first of the ``bad`` values."""
        for cell in self.frame[bad].head(1).itertuples():
            where = f"{self.source}, row {cell.row}, column {cell.heading!r}"
            raise ValueError(f"{where}: {cell.value:g} {cause}")


def _stated_columns(grid: Grid, key: str) -> np.ndarray | None:
    """The columns under the heading that a study gives for ``key``, if it gives one."""
    if not (own := grid.stated.columns.get(key)):
        return None
    return np.flatnonzero(
        [any(is_heading(own, x) for x in c) for c in grid.cells[:HEADER_WITHIN].T]
    )


def _date_columns(grid: Grid, firms: Sequence[str]) -> np.ndarray:
    """Many numbers pass for dates, so a column of them needs a heading, an order, or no rival."""
    if (stated := _stated_columns(grid, "date")) is not None:
        return stated
    head = grid.take(slice(2 * HEADER_WITHIN))
    numeric = numbers.is_number(head)
    whole = pd.Series(head.cells.ravel(), dtype="str").str.fullmatch(r"\d{4,8}").to_numpy(bool)
    words = np.where(numeric, "", head.cells)
    titled = np.array([any(dates.HEADING.fullmatch(squeeze(x)) for x in set(c)) for c in words.T])
    titled &= ~(taken := (names.matched(words, firms) != "").any(axis=0))
    eligible = ~numeric | whole.reshape(numeric.shape) | titled | (np.arange(len(titled)) == 0)
    dated = dates.are_dates(np.where(eligible, head.cells, ""))
    below = (np.maximum.accumulate(dated) | numeric) & (head.cells != "")
    sure, possible = [], []
    for k in np.flatnonzero(2 * dated.sum(axis=0) > below.sum(axis=0)):
        cells = head.cells[dated[:, k] & numeric[:, k], k]
        order = pd.Index(cells)
        ordered = order.is_monotonic_increasing or order.is_monotonic_decreasing
        rising = ordered and order.is_unique and len(cells) >= _LEAST_RISING
        if titled[k] or rising or 2 * len(cells) < dated[:, k].sum():
            sure.append(k)
        elif not taken[k]:
            possible.append((-len(cells[0]), k))
    return np.array(sure or [k for _, k in sorted(possible)[:1]], int)


def _first_dated(grid: Grid, columns: np.ndarray, after: int = -1) -> int:
    """The first row below ``after`` with a date and something else."""
    cells = grid.cells[after + 1 : after + 1 + HEADER_WITHIN]
    found = dates.are_dates(cells[:, columns]).any(axis=1) & ((cells != "").sum(axis=1) > 1)
    return after + 1 + int(np.argmax(found))


def _long(
    grid: Grid, dated: np.ndarray, name: int | None, firms: Sequence[str], quantity: Quantity
) -> tuple[int, pd.DataFrame]:
    """The row of the header, and the cells of a list. Without ``name``, it is one series."""
    start = _first_dated(grid, dated)
    body, _ = split_footnotes(grid.take(slice(start, None)))
    width, sample = body.cells.shape[1], body.take(slice(HEADER_WITHIN))
    above = grid.cells[max(start - 2, 0) : start]  # a row of units may stand below the header
    top = start - 1 - (len(above) > 1 and np.count_nonzero(above[0]) > np.count_nonzero(above[1]))
    headings = grid.cells[top] if start else np.full(width, "")
    spans = [len(set(sample.cells[:, k])) for k in dated]  # of a year and a date, take the date
    others = np.setdiff1d(np.arange(width), [*dated, -1 if name is None else name])
    numeric = numbers.has_numbers(sample) | list(map(quantity.is_field, headings))
    rows = pd.DataFrame({"at": start + np.arange(len(body.rows)), "dated": dated[np.argmax(spans)]})
    rows["name"] = (
        quantity.part if name is None else names.matched(unmerged(body.cells[:, name]), firms)
    )
    stated = [k for k in others if _UNIT.fullmatch(squeeze(headings[k]))]
    rows["unit"] = (" " + body.cells[:, stated]).sum(axis=1, initial="")
    labels = [k for k in others if any(map(quantity.is_field, set(sample.cells[:, k])))]
    values = [k for k in others if numeric[k] and k not in labels]
    columns = pd.DataFrame({"column": values})
    columns["heading"] = pd.Series([headings[k] or f"{k + 1}" for k in values], dtype=str)
    columns["below"] = pd.Series(
        [" ".join(grid.cells[top + 1 : start, k]) for k in values], dtype=str
    )
    cells = rows[rows["name"] != ""].merge(columns, how="cross")
    field = grid.cells[cells["at"], labels[0]] if labels and len(values) == 1 else cells["heading"]
    remark = cells["heading"] + " " + cells["below"] + cells["unit"]
    return max(int(top), 0), cells.assign(field=field, remark=remark)


def _split(label: str, firms: set[str], quantity: Quantity) -> tuple[str, str]:
    """The name and the field in a heading such as "ASH.Close". ``firms`` are in lower case."""
    if names.clean(label).casefold() not in firms:
        for gap in re.finditer(r"[\s._:|/(,'-]+", label[:100]):
            left, right = label[: gap.start()].lstrip("('"), label[gap.end() :].rstrip("')")
            for name, field in ((left, right), (right, left)):
                if name.casefold() in firms and (
                    quantity.is_field(field) or read_note(field).is_unit or squeeze(field) == "date"
                ):
                    return name, field
    return label, ""


def _own_dates(dated: np.ndarray, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The column of dates for each column of values: the one of its name, else that beside it."""
    after = values[0] < dated[0] and values[-1] < dated[-1]
    beside = dated[np.maximum(np.searchsorted(dated, values) - (not after), 0)]
    named = dict(zip(labels[dated], dated, strict=True))
    return np.array([named.get(x, k) for x, k in zip(labels[values], beside, strict=True)])


def _names_over_dates(
    labels: np.ndarray, fields: np.ndarray, dated: np.ndarray, firms: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """If names head the columns of dates, what heads the columns after them are their fields."""
    is_firm, places = names.matched(labels, firms) != "", np.arange(len(labels))
    before = dated[np.maximum(np.searchsorted(dated, places) - 1, 0)]
    owned = (places > before) & ~np.isin(places, dated) & is_firm[before] & (fields[before] == "")
    owned &= ~is_firm & (labels != "")
    if is_firm[~np.isin(places, dated)].any():
        return labels, fields
    return np.where(owned, labels[before], labels), np.where(owned & (fields == ""), labels, fields)


def _wide(
    grid: Grid, dated: np.ndarray, top: int, firms: Sequence[str], quantity: Quantity
) -> tuple[int, pd.DataFrame]:
    """The first row of the header, and the cells of a table with names in row ``top``."""
    start, known = _first_dated(grid, dated, top), set(map(str.casefold, firms))
    labels, fields = np.array([_split(x, known, quantity) for x in grid.cells[top]], object).T
    remarks, described = fields.copy(), np.zeros(len(labels), bool)
    above = top
    while above and any(map(quantity.is_field, grid.cells[above - 1, 1:])):
        above -= 1
    for k in range(above, start):
        if k != top:
            row = np.where(np.isin(np.arange(len(labels)), dated), "", grid.cells[k])
            remarks = remarks + " " + row
            says = np.array([bool(cell) and not read_note(cell).is_unit for cell in row])
            described |= says
            row = spread(row) if k < top else np.where(says, row, "")
            settled = np.array([quantity.is_field(field) for field in fields]) | (row == "")
            fields = np.where(settled, fields, row)
    remarks = remarks + " " + np.where(names.matched(labels, firms) == "", labels, "")
    labels, fields = _names_over_dates(labels, fields, dated, firms)
    described[dated[dated + 1 < len(labels)] + 1] = True  # a name may head its column of dates
    headings = np.where(described, spread(labels), labels)
    found = names.matched(headings, firms)
    found[dated] = ""
    values = np.flatnonzero(found != "")
    if numbers.is_number(grid.take(slice(top + 1, start), values)).any():
        notice(f"{grid.source}, row {grid.rows[top + 1]}: skipped what is above the first date")
    body, _ = split_footnotes(grid.take(slice(start - 1, None)))
    columns = pd.DataFrame({"name": found, "field": fields, "heading": headings, "remark": remarks})
    own = _own_dates(dated, labels, values) if values.size else values
    rows = pd.DataFrame({"at": start + np.flatnonzero((body.cells[1:] != grid.cells[top]).any(1))})
    cells = rows.merge(columns.iloc[values].assign(column=values, dated=own), how="cross")
    is_field = [quantity.is_field(x) for x in grid.cells[start]]
    if any(is_field):
        k = int(np.argmax(is_field))
        cells["field"] = grid.cells[cells["at"], k]  # a row for each date and field
    return above, cells


def _count(found: np.ndarray) -> int:
    return len(set(found) - {""})


def _arrangement(
    grid: Grid, firms: Sequence[str] | None, quantity: Quantity
) -> tuple[np.ndarray, bool, int | None] | None:
    """The columns of dates, whether the layout is wide, and the row or column of the names."""
    if not (dated := _date_columns(grid, firms or ())).size:
        return None
    if firms is None:
        return dated, False, None
    if (stated := _stated_columns(grid, "name")) is not None:
        return (dated, False, int(stated[0])) if stated.size else None
    head, known = grid.take(slice(HEADER_WITHIN)), set(map(str.casefold, firms))
    header = np.flatnonzero(~dates.are_dates(head.cells[:, dated]).any(axis=1))
    rows = (
        np.array([_split(x, known, quantity)[0] for x in head.cells[k]], object) for k in header
    )
    in_rows = [_count(names.matched(row, firms)) for row in rows]
    textual = ~numbers.is_number(head)[-1] | any(firm.isdigit() for firm in firms)
    body = grid.cells[_first_dated(grid, dated) :]
    in_columns = [
        _count(names.matched(x, firms)) if t else 0 for x, t in zip(body.T, textual, strict=True)
    ]
    if max(in_rows, default=0) >= max(*in_columns, 1):
        return dated, True, int(header[np.argmax(in_rows)])
    return (dated, False, int(np.argmax(in_columns))) if any(in_columns) else None


def _one_field(
    cells: pd.DataFrame, grid: Grid, quantity: Quantity, dialect: Dialect
) -> pd.DataFrame:
    """The cells of each firm's best field."""
    source, own = grid.source, dialect.columns.get(quantity.part)
    in_file = own and any(is_heading(own, field) for field in cells["field"].unique())
    if not in_file and (own := grid.stated.columns.get("value", own)):
        dialect = replace(dialect, columns={quantity.part: own})
    offered = cells.drop_duplicates(["name", "field", "column"])[["name", "field", "column"]]
    fields = offered["field"].unique()
    rank = offered["field"].map({field: quantity.rank(field, dialect) for field in fields})
    best = offered[(rank == rank.groupby(offered["name"]).transform("min")) & (rank < np.inf)]
    if best.empty or best.drop_duplicates(["name", "field"])["name"].duplicated().any():
        cause = f"there is no field {own!r}" if own else "it is unclear which field to read"
        raise ValueError(
            f"{source}: {cause} among {some(fields)}; give "
            f"--column {quantity.part}=HEADING, or columns={{{quantity.part!r}: HEADING}} in Python"
        )
    names.check_distinct(best["name"].to_numpy(object), lambda _: source)
    if len(best) < len(offered) and not own:
        chosen = best["field"].unique()
        columns = {"value": chosen[0]} if len(chosen) == 1 else {}
        guess(grid.stated, f"{source}: read the field {some(chosen)}", columns=columns)
    return cells.merge(best)


def _trading_days(frame: pd.DataFrame, stamps: np.ndarray, source: str) -> pd.Series:
    """Midnight east of Greenwich is the day before in UTC, so weeks then begin on Sundays."""
    hour, weekday = dates.hours(stamps), frame["date"].dt.day_of_week
    late = (hour >= 10) & (hour % 0.5 == 0) & frame["value"].notna()
    sundays, ends = (
        (late & weekday.isin(days)).groupby(frame["name"]).transform("any")
        for days in ([6], [4, 5])
    )
    gap = frame.sort_values("date").groupby("name")["date"].diff().dt.days
    daily = gap.groupby(frame["name"]).transform("median") <= 7
    if (early := late & sundays & ~ends & daily).any():
        notice(
            f"{source}: the times of {some(frame['name'][early].unique())} are midnight in "
            "another time zone, and are read as the next day; if they are not, write their zone, "
            "or give a date_format in a study"
        )
    return frame["date"] + pd.to_timedelta(1 * early, "D")


def add_unit(units: dict[str, Note], firm: str, unit: Note, source: str) -> None:
    """Record the unit of a firm's values. It must have only one."""
    if units.setdefault(firm, unit).differs_in_unit(unit):
        raise ValueError(
            f"{source}: for {firm!r}, {units[firm].text!r} and {unit.text!r} differ in unit; "
            "convert its values to one"
        )


def _with_whole_dates(grid: Grid) -> Grid:
    """One column of dates in place of those for the year, the month and the day."""
    for top, row in enumerate(grid.cells[:HEADER_WITHIN]):
        if found := dates.from_parts(row[:HEADER_WITHIN], grid.cells[top + 1 :]):
            cells = grid.cells.copy()
            cells[top:, found[0]] = ""
            cells[top:, min(found[0])] = ["date", *found[1]]
            return replace(
                grid, cells=cells, stored=np.where(cells == grid.cells, grid.stored, np.nan)
            )
    return grid


def _parsed(grid: Grid, top: int, cells: pd.DataFrame, dialect: Dialect) -> Tidy:
    """Read the dates, numbers and units of ``cells``. The rows above ``top`` are titles."""
    at, column = cells["at"].to_numpy(), cells["column"].to_numpy()
    texts = pd.Series(grid.cells[at, column], dtype="str")
    missing = texts.str.fullmatch(_MISSING).to_numpy(bool) | texts.isin(numbers.DASHES).to_numpy()
    stamps = grid.cells[at, cells["dated"]]
    if cells["dated"].nunique() == 1 and cells["column"].nunique() == 1:  # a list
        stamps = unmerged(grid.cells[at[0] :, cells["dated"].iloc[0]])[at - at[0]]
    kept = ~missing | (stamps != "")  # a firm's own column of dates may end early
    cells, at, column, stamps = cells[kept].reset_index(), at[kept], column[kept], stamps[kept]
    place = (at[:, None], column[:, None])
    chosen = replace(
        grid, cells=grid.cells[place], stored=grid.stored[place], rows=grid.rows[at], widths=None
    )

    def line(i: int) -> str:
        return f"{grid.source}, row {chosen.rows[i]}"

    def where(i: int) -> str:
        return f"{line(i)}, column {cells['heading'][i]!r}"

    mark = numbers.decimal_mark(chosen, dialect, where)
    values, percent = numbers.parse(chosen, mark, where, missing[kept])
    frame = cells[["name", "field", "heading"]].assign(
        date=dates.read_dates(stamps, line, grid, dialect).astype("datetime64[s]"),
        value=values[:, 0],
        share=percent[:, 0],
        row=chosen.rows,
    )
    frame["date"] = _trading_days(frame, stamps, grid.source)
    captions = as_lines(grid.take(slice(top)))
    units: dict[str, Note] = {}
    stated = grid.stated.unit
    for name, remark in cells[["name", "remark"]].drop_duplicates().itertuples(index=False):
        unit = merged([read_note(remark.replace("_", " ")), *clauses(captions)])
        add_unit(units, name, as_unit(stated) if isinstance(stated, str) else unit, grid.source)
    captions += [*split_footnotes(grid)[1], *cells["remark"].unique()]
    return Tidy(grid.source, frame, units, grid.stated, captions)


def _with_constant_date(grid: Grid) -> Grid:
    if "date" not in grid.stated.constants:
        return grid
    top = int((grid.cells[:, 1:] != "").any(axis=1).argmax())
    below = len(grid.rows) - top - 1
    return grid.with_column([""] * top + ["date"] + [grid.stated.constants["date"]] * below)


def _stated_firm(grid: Grid, firms: Sequence[str]) -> str | None:
    if (given := grid.stated.constants.get("name")) is None:
        return None
    found = names.matched(np.array([given], object), firms)
    place = names.positions(np.where(found == "", given, found), firms, lambda _: grid.source)
    return firms[place[0]]


def _firm_in_file_name(grid: Grid, firms: Sequence[str]) -> str | None:
    """As in "QRL.csv" or "QRL_prices.csv"."""
    stem = Path(grid.stated.file).stem
    for words in ([stem], re.split(r"[\s_.-]+", stem)):
        found = set(names.matched(np.array(words, object), firms)) - {""}
        if len(found) == 1:
            firm = found.pop()
            message = f"{grid.source}: by the name of the file, these are the values of {firm!r}"
            guess(grid.stated, message, firm=firm)
            return firm
    return None


def read_tidy(
    source: Source, firms: Sequence[str] | None, quantity: Quantity, dialect: Dialect
) -> Tidy:
    """The values of ``firms``, or with ``None`` one series. Other firms are passed over."""

    def arranged(
        grid: Grid, firms: Sequence[str] | None
    ) -> tuple[Grid, np.ndarray, bool, int | None] | None:
        grid = _with_whole_dates(_with_constant_date(grid))
        if found := _arrangement(grid, firms, quantity):
            return grid, *found
        if (grid.cells[:, 1:] != "").any():
            found = _arrangement(grid := grid.transposed(), firms, quantity)
        return found and (grid, *found)

    def wanted(sheet: Grid) -> bool:
        return bool(arranged(sheet, None if "name" in sheet.stated.constants else firms))

    grid, _ = read_grid(source, dialect, quantity.table, wanted)
    for key in ("date", "name"):
        if (heading := grid.stated.columns.get(key)) and not has_heading(grid, heading):
            raise ValueError(f"{grid.source}: there is no heading {heading!r} to read as {key!r}")
    firm = _stated_firm(grid, firms) if firms else None
    found = arranged(grid, None if firm else firms)
    if found is None and firms and not firm and (series := arranged(grid, None)):
        if (firm := _firm_in_file_name(grid, firms)) is None:
            raise ValueError(
                f"{grid.source}: expected a column for each firm, such as {firms[0]!r}; "
                f"{grid.opening}. If the file is for one firm, {grid.stated.advice(firm=firms[0])}"
            )
        found = series
    if found is None:
        values = f"for each firm, such as {firms[0]!r}" if firms else "of values"
        raise ValueError(
            f"{grid.source}: expected a column of dates, like 2006-12-29, and a column {values}; "
            f"{grid.opening}"
        )
    grid, dated, wide, place = found
    if wide and place is not None:
        top, cells = _wide(grid, dated, place, firms or (), quantity)
    else:
        top, cells = _long(grid, dated, place, firms or (), quantity)
    if cells.empty:
        raise ValueError(f"{grid.source} has dates, but no values")
    cells = cells.assign(name=firm) if firm else cells
    return _parsed(grid, top, _one_field(cells, grid, quantity, dialect), dialect)


def by_date(parts: Sequence[Tidy], firms: Sequence[str]) -> pd.DataFrame:
    """A row for each date, oldest first, and a column for each firm. Repeats must agree."""
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    groups = frame.groupby(["date", "name"])["value"].agg(["min", "max"])
    source = ", ".join(part.source for part in parts)
    for (day, name), low, high in groups[groups["min"] < groups["max"]].head(1).itertuples():
        raise ValueError(
            f"{source}: {name!r} has two values on {day:%Y-%m-%d}, {low:.12g} and {high:.12g}; "
            "keep one"
        )
    table = groups["max"].unstack()
    if absent := [firm for firm in firms if firm not in table]:
        notice(f"{source} has no values for {some(absent)}")
    return table.reindex(columns=list(firms)).rename_axis(columns=None)
