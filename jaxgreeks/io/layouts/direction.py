"""Who owes whom in a matrix: whether its rows are the lenders or the borrowers."""

import re
from collections.abc import Sequence

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.layouts.matrix import Matrix

# In each, the first group is the lending side. A word for a party comes before one for the amounts.
_ROLES = (
    r"\b(?:(lend\w*|creditors?|holders?)|borrow\w*|debtors?|issuers?|obligors?|payers?|owes?)\b",
    r"\b(?:(exposures?|claims?|assets)|liabilit\w*|obligations?)\b",
)
_AXIS = r"\b(?:(rows?)|col(?:umn)?s?)\b(?! labels)"


def stated_rows(corner: str, captions: list[str]) -> str | None:
    """``"lenders"`` or ``"borrowers"``, if the corner cell or a caption says what the rows are.

    The first role that is named goes with the first axis that is named, by default the rows:
    "debtor / creditor", "liabilities" and "columns lend to rows" all put borrowers in rows. A
    caption counts only if it names an axis.
    """
    for place, written in enumerate([corner, *captions]):
        text = written.lower().replace("_", " ")
        axis = re.search(_AXIS, text)
        role = re.search(_ROLES[0], text) or re.search(_ROLES[1], text)
        if role and (axis or place == 0):
            in_rows = axis is None or bool(axis[1])
            return "lenders" if bool(role[1]) == in_rows else "borrowers"
    return None


def lenders_in_rows(matrix: Matrix, firms: Sequence[str], chosen: str | None) -> bool:
    """By what the file says, else by the user's choice, else assumed, with an example."""
    source, stated = matrix.body.source, stated_rows(matrix.corner, matrix.captions)
    if stated and chosen and stated != chosen:
        raise ValueError(f"{source} says that its rows are {stated}, but --rows is {chosen}")
    if stated or chosen:
        return (stated or chosen) == "lenders"
    named = np.union1d(matrix.rows, matrix.columns)
    loans = np.zeros((len(named),) * 2)
    place = np.ix_(named.searchsorted(matrix.rows), named.searchsorted(matrix.columns))
    loans[place] = np.nan_to_num(matrix.values)
    if (one_way := loans > loans.T).any():
        i, j = np.unravel_index(one_way.argmax(), loans.shape)
        notice(
            f"{source}: the rows are read as lenders, so {firms[named[i]]!r} lends "
            f"{loans[i, j]:,.10g} to {firms[named[j]]!r}; to say which way it is, give --rows "
            "lenders or --rows borrowers"
        )
    return True
