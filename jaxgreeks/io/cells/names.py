"""Firms' names: one spelling for each, and matching across files."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgreeks.io.cells.numbers import Where
from jaxgreeks.model.labels import suggestion

_HIDDEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff\u202a-\u202e]")
_EXCHANGE = re.compile(r"\.[A-Z]{1,2}$| [A-Z]{2} (Equity|EQUITY)$")
FORMULA_STARTS = ("=", "+", "-", "@")


def clean(name: str) -> str:
    """The name with composed accents, single spaces and no control characters."""
    if not (name.isascii() and name.isprintable()):
        name = unicodedata.normalize("NFC", _HIDDEN.sub("", name))
    if name.startswith("'") and name[1:].startswith(FORMULA_STARTS):
        name = name[1:]  # as CSV output marks text for spreadsheets
    return " ".join(name.split())


def clean_all(cells: np.ndarray) -> np.ndarray:
    """:func:`clean` for every cell of a row or column."""
    codes, distinct = pd.factorize(cells)
    return np.array([clean(name) for name in distinct], dtype=object)[codes]


def are_known(labels: np.ndarray, firms: Sequence[str]) -> np.ndarray:
    """Which of the labels are names of firms."""
    return pd.Index(firms, dtype=object).get_indexer(pd.Index(labels, dtype=object)) >= 0


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def matched(labels: np.ndarray, firms: Sequence[str]) -> np.ndarray:
    """The firm that each label names, in any case, or "".

    A firm that no label spells may also have an exchange, as in "HSBA.L".
    """
    codes, distinct = pd.factorize(labels.ravel())
    cleaned, known = [clean(label) for label in distinct], set(firms)
    spelt = {_folded(x): x for x in (*firms, *sorted(known.difference(cleaned)))}
    found = [x if x in known else spelt.get(_folded(x), "") for x in cleaned]
    rest = {_folded(firm): firm for firm in known.difference(found)}
    pairs = zip(found, cleaned, strict=True)
    found = [firm or rest.get(_folded(_EXCHANGE.sub("", label)), "") for firm, label in pairs]
    return np.array(found, dtype=object)[codes].reshape(labels.shape)


def check_distinct(names: np.ndarray, where: Where) -> None:
    """Refuse an empty or repeated name."""
    bad = np.flatnonzero((names == "") | pd.Index(names, dtype=object).duplicated())
    if bad.size:
        name = names[bad[0]]
        cause = f"duplicate name {name!r}" if name else "the cell is empty; it needs a name"
        raise ValueError(f"{where(int(bad[0]))}: {cause}")


def positions(names: np.ndarray, firms: Sequence[str], where: Where) -> np.ndarray:
    """The number of the firm that each name refers to."""
    found = pd.Index(firms, dtype=object).get_indexer(pd.Index(names, dtype=object))
    unknown = np.flatnonzero(found < 0)
    if not unknown.size:
        return found
    name = names[unknown[0]]
    cause = "the cell is empty; it needs a name"
    if name:
        advice = suggestion(name, firms)
        cause = f"unknown firm {name[:100]!r}, which is not in the table of firms{advice}"
    raise ValueError(f"{where(int(unknown[0]))}: {cause}")
