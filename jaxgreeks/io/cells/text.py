"""Decode a text file and split it into fields, whatever program saved it."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from itertools import islice

from jaxgreeks._base.messages import Guess, notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;,|"
_SPACED = re.compile(
    r" *[^\s,;|]+( +([-+]?[\d.]+([eE][-+]?\d+)?%?|-))+ *\n?"
)  # as NumPy saves rows
_ADVICE = "save it as UTF-8, or name its code page with --encoding, such as cp1251"


def decode(data: bytes, source: str, encoding: str | None) -> str:
    """Unicode if the bytes are that; else ``encoding``; else Windows-1252 if that is plausible."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if marked:
        raise ValueError(
            f"{source}, row {line}: the text is not valid {marked}; the file is damaged"
        )
    if encoding is not None:
        try:
            return data.decode(encoding)
        except LookupError:
            raise ValueError(f"the encoding {encoding!r} is unknown; try cp1252") from None
        except UnicodeDecodeError:
            raise ValueError(f"{source}: the text is neither UTF-8 nor {encoding}") from None
    # Western words have few accents in a row, and their bytes hardly ever form valid UTF-8.
    if re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\x9f\xa1-\xbf]|[\x81\x8d\x8f\x90\x9d]", data):
        raise ValueError(
            f"{source}, row {line}: the text is neither all UTF-8 nor in the Western Windows code "
            f"page; {_ADVICE}"
        )
    text = data.decode("cp1252")
    word = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text.split("\n")[line - 1])[0]
    notice(
        f"{source} is not UTF-8 and was read as Windows-1252, which gives {word!r} in row {line}; "
        f"if that is wrong, {_ADVICE}",
        Guess,
    )
    return text


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter splits, and how many of those share one number of fields."""
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0, 0
    widths = [len(row) for row in rows if len(row) > 1]
    return len(widths), max(map(widths.count, set(widths)), default=0)


def find_delimiter(text: str) -> str:
    """The separator that splits the most lines, and those most evenly. A comma loses a tie."""
    stated = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    if stated:
        return stated[1]
    lines = list(islice(io.StringIO(text[:1_000_000], newline=None), 60))
    if 2 * sum(map(bool, map(_SPACED.fullmatch, lines))) >= sum(not x.isspace() for x in lines) > 0:
        return " "
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    most = max(split for split, _ in scores.values())
    if most == 0:
        return " " if any(map(_SPACED.fullmatch, lines[-1:])) else ","
    # Decimal commas split every line of data too, and a title may hold a comma.
    for delimiter in "\t;":
        if scores[delimiter][1] >= max(scores[","][1], 1):
            return delimiter
    return max(_DELIMITERS, key=lambda delimiter: scores[delimiter][::-1])


def split(text: str, delimiter: str, source: str) -> tuple[list[tuple[str, ...]], list[int]]:
    """The fields of each record, and the line on which it starts."""
    stream: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":  # NumPy marks the header as a comment
        stream = (line.strip().removeprefix("# ") for line in stream)
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    rows, numbers, line = [], [], 1
    try:
        for row in reader:
            if reader.line_num > line and any(
                "\n" in cell and cell.count(delimiter) >= 2 for cell in row
            ):
                raise csv.Error("a quotation mark is not closed before the next row")
            if row and not row[0].startswith(("```", "sep=")):
                rows.append(tuple(row))  # the garbage collector skips tuples of text
                numbers.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: {error}") from None
    return rows, numbers
