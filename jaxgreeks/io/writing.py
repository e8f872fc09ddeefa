"""Write files whole or not at all, with names that stay text in a spreadsheet."""

import io
import os
from pathlib import Path

import pandas as pd

from jaxgreeks._base.files import replacing
from jaxgreeks.io.cells.names import FORMULA_STARTS

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace ``path`` in one step, so that a failure leaves an existing file as it was."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
            target.write_bytes(content)
            return
        with replacing(target) as draft:
            draft.write_bytes(content)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """``frame`` with its index as a column, unless the index only numbers the rows."""
    numbered = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    return frame if numbered else frame.reset_index()


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def to_csv(frame: pd.DataFrame, separator: str = ",") -> str:
    """CSV in which an apostrophe marks text that a spreadsheet would run as a formula."""
    frame = flat(frame).rename(columns=_as_text)
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        frame[column] = frame[column].map(_as_text)
    return frame.to_csv(index=False, sep=separator, lineterminator="\n")


def _to_workbook(frame: pd.DataFrame) -> bytes:
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        flat(frame).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
    return buffer.getvalue()


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a table as ``.csv``, ``.tsv``, ``.xlsx`` or ``.parquet``, whole or not at all."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise ValueError(f"cannot write {path}: the name must end in {', '.join(TABLE_SUFFIXES)}")
    if suffix == ".xlsx":
        content = _to_workbook(frame)
    elif suffix == ".parquet":
        content = flat(frame).to_parquet(index=False)
    else:
        content = to_csv(frame, "\t" if suffix == ".tsv" else ",").encode()
    write_atomically(path, content)
