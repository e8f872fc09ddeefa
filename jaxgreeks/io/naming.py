"""Which rows belong to one firm. A mistake here would count a firm several times."""

import re
from dataclasses import replace

import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks.io.cells import dates, names, numbers
from jaxgreeks.io.cells.notes import squeeze
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.layouts.panel import Panel
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, mapping_advice
from jaxgreeks.io.layouts.table import Table

_NAMING = re.compile(r"ticker|symbol|company|institution|entity|issuer|.*name|lei|isin|cusip")
_LEGAL_FORM = re.compile(r"\W+(inc|corp(oration)?|co|ltd|limited|plc|ag|s\W?a|n\W?v|s\W?p\W?a)\W*$")


def without_row_numbers(table: Table) -> Table:
    """``table`` with a column ``name``, which is not a first one that only numbers the rows.

    Such numbers may name firms that have one row each. With dates, every row would be a firm.
    """
    named = table.named()
    if "name" in table or "name" not in named or not all(map(str.isdigit, named.text("name"))):
        return named
    if pd.Index(named.text("name")).is_monotonic_increasing and len(set(named.text("name"))) < len(
        table
    ):
        return named  # each firm's number stands before all its rows
    cells, head = table.grid.cells, table.grid.take(slice(HEADER_WITHIN))
    unread = [k for k in range(1, cells.shape[1]) if k not in table.columns.values()]
    titled = [k for k in unread if dates.HEADING.fullmatch(squeeze(table.headings[k]))]
    words = [k for k in unread if k not in titled and not numbers.has_numbers(head)[k]]
    dated = titled + [k for k in words if dates.are_dates(head.cells[:, k]).all()]
    dated += [table.columns["due"]] if "due" in table else []
    labels = [k for k in words if k not in dated and table.headings[k]]
    if not any(len(set(cells[:, k])) > 1 for k in dated):
        return named
    pairs = pd.DataFrame(cells[:, [0, *labels]])
    if pairs[0].duplicated().any() and not pairs.drop_duplicates()[0].duplicated().any():
        return named  # the numbers come again on each date, for the same firms
    if labels and not any(pd.Index(cells[:, k]).has_duplicates for k in labels):
        return named  # no firm has two rows
    chosen = [k for k in labels if _NAMING.fullmatch(squeeze(table.headings[k]))]
    source = table.grid.source
    if not chosen:
        raise ValueError(
            f"{source}: the first column seems only to number the rows, which have several dates. "
            f"For the column that names the firms, {mapping_advice('name')}; if it is the first, "
            "head it 'name'"
        )
    heading = table.headings[chosen[0]]
    message = (
        f"{source}: the first column only numbers the rows, so {heading!r} names the firms; for "
        f"another column, {mapping_advice('name')}"
    )
    guess(table.grid.stated, message, columns={"name": heading})
    return replace(table, columns=table.columns | {"name": chosen[0]})


def _plain(name: str) -> str:
    return re.sub(r"[^\w+]|_", "", name.casefold()) or name


def check_spellings(panel: Panel) -> None:
    """Speak up if two names seem to be one firm's. Refuse if its figures would count twice."""
    table = panel.table
    size = next((x for x in ("total_assets", "external_assets") if x in table), None)
    rows = pd.DataFrame({"name": table.text("name")})
    rows["when"] = "" if panel.days is None else panel.days.astype(str)
    rows["due"] = table.text("due") if "due" in table else ""
    rows["size"] = table.grid.cells[:, table.columns[size]] if size else ""
    distinct = pd.Series(rows["name"].unique())
    keys = distinct.map(lambda name: _plain(_LEGAL_FORM.sub("", name.casefold())))
    alike = keys.duplicated(keep=False) & ~distinct.str.fullmatch(r"[\W\d]*")
    for _, group in distinct[alike].groupby(keys[alike]):
        own = rows[names.are_known(rows["name"].to_numpy(object), tuple(group))]
        side_by_side = own.duplicated(["when", "due"]).any()
        same_assets = size is not None and own.groupby("when")["size"].nunique().max() == 1
        one_spelling = group.map(_plain).nunique() == 1
        if side_by_side and not (one_spelling or same_assets):
            continue
        message = f"{table.grid.source}: {some(group)} may be one firm; if so, spell it in one way"
        if one_spelling and not side_by_side and "name" not in table.schema.own:
            raise ValueError(
                f"{message}. If they are several, say that the column of names is right as it "
                f"stands: give --column {'name=' + table.heading('name')!r}"
            )
        notice(f"{message}, since each is read as a firm of its own")
