"""Units of time, and durations and clock times written as text."""

from __future__ import annotations

import re
from decimal import Decimal

_DAY = 86_400 * 10**9
NANOSECONDS = {
    "nanoseconds": 1,
    "microseconds": 10**3,
    "milliseconds": 10**6,
    "seconds": 10**9,
    "minutes": 60 * 10**9,
    "hours": 3_600 * 10**9,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 1_461 * _DAY // 48,  # a twelfth of a year
    "years": 1_461 * _DAY // 4,  # 365.25 days
}
# "m" is absent: it could be minutes or months.
_ABBREVIATIONS = {
    "nanoseconds": "ns",
    "microseconds": "us µs",
    "milliseconds": "ms",
    "seconds": "s sec secs",
    "minutes": "min mins",
    "hours": "h hr hrs",
    "days": "d",
    "weeks": "w wk wks",
    "months": "mo mos mth mths",
    "years": "y yr yrs",
}
UNIT_WORDS = {
    word: unit for unit, short in _ABBREVIATIONS.items() for word in (unit, unit[:-1], *short.split())
}

_AMOUNT = r"\d{1,20}(?:\.\d{1,20})?"
_PART = re.compile(rf"({_AMOUNT}) ?({'|'.join(sorted(UNIT_WORDS, key=len, reverse=True))})", re.I)
_WORDS = re.compile(rf"(?:{_PART.pattern}(?:,? (?=\d))?)+", re.I)
_SECONDS = r"(?P<seconds>[0-5]\d(?:[.,]\d{1,20})?)"
_CLOCK = rf"(?P<hours>\d{{1,20}}):(?P<minutes>[0-5]\d)(?::{_SECONDS})?"
_ISO_DATE, _ISO_TIME = (
    "".join(f"(?:(?P<{unit}>{_AMOUNT}){unit[0].upper()})?" for unit in units)
    for units in (("years", "months", "weeks", "days"), ("hours", "minutes", "seconds"))
)
_BY_POSITION = [
    re.compile(_CLOCK),
    re.compile(rf"(?P<days>\d{{1,9}})\.(?=\d\d:\d\d:){_CLOCK}"),  # as .NET, and so many instruments, write
    re.compile(rf"(?P<minutes>\d{{1,20}}):(?=\d\d[.,]){_SECONDS}"),  # only seconds have a fraction
    re.compile(rf"P(?=.*\d){_ISO_DATE}(?:T{_ISO_TIME})?"),  # ISO 8601
]
# As Python and pandas print it: the sign belongs to the days alone.
_DAYS_AND_CLOCK = re.compile(rf"(?P<days>-?\d{{1,20}}) days?,? \+?{_CLOCK}")
_TWELVE_HOUR = re.compile(
    rf"(?P<hours>0?\d|1[0-2])(?::(?P<minutes>[0-5]\d)(?::{_SECONDS})?)?\s?(?P<half>[ap])\.?m\.?", re.I
)

Amounts = list[tuple[str, Decimal]]  # how many of which unit


def amounts_in(cell: str) -> Amounts | None:
    """What a duration or a time of day adds up; None for any other text."""
    if match := _DAYS_AND_CLOCK.fullmatch(cell):
        return _named_amounts(match)
    if match := _TWELVE_HOUR.fullmatch(cell):
        (_, hours), *rest = _named_amounts(match)
        return [("hours", hours % 12 + 12 * (match["half"] in "pP")), *rest]
    sign, unsigned = -1 if cell.startswith(("-", "−")) else 1, re.sub("^[-−+]", "", cell)
    if match := next(filter(None, (pattern.fullmatch(unsigned) for pattern in _BY_POSITION)), None):
        return [(unit, sign * amount) for unit, amount in _named_amounts(match)]
    if _WORDS.fullmatch(unsigned):
        parts = [(UNIT_WORDS.get(word.lower()), amount) for amount, word in _PART.findall(unsigned)]
        return [(unit, sign * Decimal(amount)) for unit, amount in parts if unit] or None
    return None


def is_duration(cell: str) -> bool:
    return amounts_in(cell) is not None


def nanoseconds(amounts: Amounts) -> int:
    return round(sum(amount * NANOSECONDS[unit] for unit, amount in amounts))


def _named_amounts(match: re.Match[str]) -> Amounts:
    found = match.groupdict().items()
    return [(unit, Decimal(text.replace(",", "."))) for unit, text in found if text and unit in NANOSECONDS]
