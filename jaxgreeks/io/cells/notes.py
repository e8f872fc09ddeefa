"""What the words around a column say about its numbers.

A note is the text in a heading's brackets, a cell above or below the heading, or a clause of a
title or footnote. Each of its words is a unit, changes the column's meaning, is harmless, or is
unknown.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

_BRACKETS = re.compile(r"[(\[](.*?)[)\]]|(%)")
FOOTNOTE_MARKS = "*†‡⁰¹²³⁴⁵⁶⁷⁸⁹"

_SYMBOLS = {"€": "eur", "$": "usd", "£": "gbp", "¥": "jpy", "₹": "inr", "₩": "krw", "₽": "rub"}
_CODES = "aud bgn brl cad chf cny czk dkk hkd hrk huf ils mxn nok nzd pln ron sek sgd twd zar"
CURRENCIES = (
    _SYMBOLS
    | {code: code for code in (*_SYMBOLS.values(), *_CODES.split())}
    | {"us$": "usd", "euro": "eur", "euros": "eur", "dollars": "usd", "pounds": "gbp"}
)
_SCALES = {
    word: scale
    for scale, words in {
        1e3: "k thousand thousands th ths thou tsd",
        1e5: "lakh lakhs",
        1e6: "m mm mn mln mil mill mio million millions",
        1e7: "crore crores",
        1e9: "b bn bln bil mrd billion billions",
        1e12: "tn trn trillion trillions",
    }.items()
    for word in words.split()
}
_PARTS = {"%": 100, "percent": 100, "percentage": 100, "pct": 100, "bp": 10_000, "bps": 10_000}
ANNUAL = {"annual", "annualised", "annualized", "yearly", "year", "pa"}
_FILLERS = (
    "a amount amounts as at audited book cet consolidated data decimal end figures fraction fy "
    "gaap gross h ifrs in nominal note of p per q reported s the tier total unit units value "
    "values jan feb mar apr may jun jul aug sep oct nov dec march june september december"
)
_HARMLESS = ANNUAL | set(_FILLERS.split())
PERIODS = {"daily", "weekly", "monthly", "quarterly"}
_OTHER_AMOUNTS = "weighted rwa change growth log ratio short long current liquid"
# For the first of these that a column's name contains, the words that make it another quantity.
_CHANGES = {
    "loading": "squared",
    "jump_": "variance",
    "crash_": "variance",
    "drift": "log excess",
    "cds_spread": "change log upfront",
    "default_probability": f"change log {' '.join(sorted(ANNUAL))}",
    "equity_volatility": "variance squared asset assets",
    "volatility": "variance squared equity stock share",
    "recovery": "lgd loss haircut",
    "shock": "",
    "amount": "weighted rwa change growth log",
    "interbank": _OTHER_AMOUNTS,
    "debt_": "change growth log ratio",
    "liabilities_": "change growth log ratio",
    "": f"{_OTHER_AMOUNTS} interbank junior subordinated",
}


def squeeze(heading: str) -> str:
    """A heading without its case, spacing, punctuation, brackets and footnote marks."""
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", _normal(heading)))


def in_brackets(heading: str) -> str:
    """The part of a heading that :func:`squeeze` leaves out."""
    return " ".join("".join(found) for found in _BRACKETS.findall(_normal(heading)))


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", re.sub(f"[{FOOTNOTE_MARKS}]", "", text)).lower()


@dataclass(frozen=True)
class Note:
    """The units that a text states, and its other words.

    Attributes:
        text: The text, as messages quote it.
        scale: Such as 1e6 for millions.
        parts: 100 for percent, 10,000 for basis points.
    """

    text: str = ""
    currency: str | None = None
    scale: float | None = None
    parts: int | None = None
    words: frozenset[str] = frozenset()

    @property
    def is_money(self) -> bool:
        """Whether it states a currency or a scale."""
        return bool(self.currency or self.scale)

    @property
    def money_in_words(self) -> str:
        """Such as "eur m"."""
        scale = next((word for word, x in _SCALES.items() if x == self.scale), "")
        return f"{self.currency or ''} {scale}".strip()

    @property
    def is_unit(self) -> bool:
        """Whether it states a unit and nothing else."""
        return bool(self.is_money or self.parts) and self.words <= _HARMLESS

    def differs_in_unit(self, other: "Note") -> bool:
        """Whether both state a unit of money, and not the same. A bare currency counts in ones."""
        currencies = {self.currency, other.currency} - {None}
        scales = {self.scale or 1, other.scale or 1}
        return self.is_money and other.is_money and (len(currencies) > 1 or len(scales) > 1)

    def changes(self, column: str) -> set[str]:
        """The words that make the numbers something other than ``column``."""
        words = set(next(words for part, words in _CHANGES.items() if part in column).split())
        if column.endswith(("volatility", "intensity", "drift")) and not self.words & ANNUAL:
            words |= PERIODS
        return words & self.words

    def unknown(self, expected: str) -> set[str]:
        """The words that are neither harmless nor a part of the text ``expected``."""
        return {word for word in self.words - _HARMLESS - PERIODS if word not in expected}


CURRENCY = "|".join(map(re.escape, sorted(CURRENCIES, key=len, reverse=True)))
_SCALE = "|".join(_SCALES)
_REWRITES = (
    (r"basis ?points?", "bp"),
    (r"per ?cent\b", "percent"),
    (r"per day|per week|per month|per quarter", lambda m: m[0][4:].replace("y", "i") + "ly"),
    (r"\b([kt])(eur|usd|chf|gbp|sek|nok|dkk)\b", r"\2 k"),
    (rf"\b(m)({CURRENCY})\b", r"\2 \1"),
    (rf"\b({CURRENCY})({_SCALE})\b", r"\1 \2"),
    (rf"((?:\bin|\bx|{CURRENCY}) ?|^(?=[\d,. ]+s?\W*$))1[,. ]?(?=000)", r"\1 "),
    (r"(?<![\d.,])(?<!\d )000[,.' ]?000s?(?![,.]?\d)", " m "),
    (rf"(?<![\d.,])(?<!\d )000s?(?![,.]?\d| ?({_SCALE})\b)", " k "),
    # "A 5% shock" and "banks above EUR 30 billion" are quantities, and not units.
    (rf"(({CURRENCY}) ?)?\b(?!(19|20)\d\d )\d[\d.,]* ?(%|(percent|bps?|{_SCALE})\b)", " "),
)


def read_note(text: str, quoted: str | None = None) -> Note:
    """The units and words of ``text``. Messages quote it, or else ``quoted``."""
    plain = _normal(text)
    for pattern, replacement in _REWRITES:
        plain = re.sub(pattern, replacement, plain)
    words = re.findall(rf"us\$|[%{''.join(_SYMBOLS)}]|[^\W\d_]+", plain)

    def first(units: dict[str, Any]) -> Any:
        return next((units[word] for word in words if word in units), None)

    others = frozenset(words).difference(CURRENCIES, _SCALES, _PARTS)
    return Note(quoted or text, first(CURRENCIES), first(_SCALES), first(_PARTS), others)


def merged(notes: list[Note]) -> Note:
    """Each kind of unit from the first of ``notes`` that states it."""
    units = [note for note in notes if note.is_money or note.parts]
    fields = ("text", "currency", "scale", "parts")
    stated = {
        field: getattr(note, field)
        for note in units[::-1]
        for field in fields
        if getattr(note, field)
    }
    return Note(**stated)


def clauses(captions: list[str]) -> list[Note]:
    """A note for each clause of the titles and footnotes."""
    parts = (part for text in captions for part in re.split(r"[;,.](?=\s)|\band\b", text))
    return [_in_prose(part.strip()) for part in parts]


def _in_prose(text: str) -> Note:
    """In a sentence, one letter is a scale only beside a currency: "Table B" states no unit."""
    note = read_note(text)
    return note if note.currency else read_note(re.sub(r"(?i)\b([bkm]|\d+th)\b", "", text), text)
