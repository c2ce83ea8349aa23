"""Dates written as text. Day and month are never guessed."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable

import pandas as pd

from jaxmixed.data.readers.source import show
from jaxmixed.errors import DataError

_CLOCK = r"(?:(?:T|,? +|:)(?P<clock>\d{1,2}:\d\d.*))?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_WEEKDAY = r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?"
_EITHER_ORDER = re.compile(rf"(?P<a>\d{{1,2}})(?P<mark>[-/.]) ?(?P<b>\d{{1,2}})(?P=mark) ?{_YEAR}{_CLOCK}")
_ONE_ORDER = [
    re.compile(rf"(?P<year>\d{{4}})([-/.])(?P<month>\d{{1,2}})\2(?P<day>\d{{1,2}}){_CLOCK}"),
    re.compile(rf"{_WEEKDAY}{_DAY}[- /]?{_NAME}[- /,]*{_YEAR}{_CLOCK}"),
    re.compile(rf"{_WEEKDAY}{_NAME}[- ]{_DAY}[- ,]+{_YEAR}{_CLOCK}"),
    re.compile(r"(?P<year>\d{4})-(?P<month>\d\d)"),
    re.compile(rf"{_NAME}[- ](?P<year>\d{{4}})"),
]
_TIME = re.compile(
    r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s?([AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_ZONED = re.compile(r"T.*[Z+-]")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:size]: i + 1 for i, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}

Fail = Callable[[str, str], DataError]


def is_date(cell: str) -> bool:
    return bool(_EITHER_ORDER.fullmatch(cell)) or _fixed_order_to_iso(cell) is not None


def parse_dates(cells: pd.Index, dayfirst: bool | None, fail: Fail) -> tuple[pd.Index, bool | None]:
    """Distinct, trimmed text to dates, with the order of day and month where it mattered."""
    if cells.str.fullmatch(_ISO).all():
        parsed, order = pd.to_datetime(cells, format="ISO8601", errors="coerce"), None
    else:
        parsed, order = _dates(cells.tolist(), dayfirst, fail)
    if parsed.hasnans:
        read_as = "" if order is None else f" with the {'day' if order else 'month'} first"
        raise fail(cells[parsed.isna().argmax()], f"which is not a date{read_as}. Correct or empty it.")
    return parsed, order


def _dates(cells: list[str], dayfirst: bool | None, fail: Fail) -> tuple[pd.Index, bool | None]:
    either = {cell: match for cell in cells if (match := _EITHER_ORDER.fullmatch(cell))}
    order = _day_order(either, dayfirst, fail) if either else None
    iso = []
    for cell in cells:
        if match := either.get(cell):
            day, month = (match["a"], match["b"]) if order else (match["b"], match["a"])
            text = _iso(match["year"], int(month), int(day), match["clock"])
        else:
            text = _fixed_order_to_iso(cell)
        if text is None:
            raise fail(cell, "which is not a date such as 2024-03-31. Correct or empty it.")
        iso.append(text)
    zoned = [bool(_ZONED.search(text)) for text in iso]
    if any(zoned) and not all(zoned):
        raise fail(cells[zoned.index(False)], "which has no time zone while others have. Give all or none.")
    return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=zoned[0]), order


def _day_order(matches: dict[str, re.Match[str]], dayfirst: bool | None, fail: Fail) -> bool | None:
    if dayfirst is not None:
        return dayfirst
    remedy = "Set dayfirst=True (--dayfirst) or dayfirst=False (--no-dayfirst), or write dates as 2024-03-31."
    day_leads = next((cell for cell, match in matches.items() if int(match["a"]) > 12), None)
    month_leads = next((cell for cell, match in matches.items() if int(match["b"]) > 12), None)
    if day_leads and month_leads:
        raise fail(month_leads, f"with the month first, and {show(day_leads)}, with the day first. Use one.")
    if day_leads and all(m["mark"] != "." and _year_could_lead(m) for m in matches.values()):
        raise fail(day_leads, f"which could start with the day or with the year. {remedy}")
    if day_leads or month_leads:
        return bool(day_leads)
    for cell, match in matches.items():
        if int(match["a"]) != int(match["b"]):
            raise fail(cell, f"where day and month could be swapped, as in all its dates. {remedy}")
    return None


def _year_could_lead(match: re.Match[str]) -> bool:
    month, last = int(match["b"]), int(match["year"])
    return len(match["a"]) == 2 and 1 <= month <= 12 and 1 <= last <= calendar.monthrange(2000, month)[1]


def _fixed_order_to_iso(cell: str) -> str | None:
    for pattern in _ONE_ORDER:
        if match := pattern.fullmatch(cell):
            parts = match.groupdict()
            written = parts["month"].lower()
            month = int(written) if written.isdigit() else _MONTH_NUMBER.get(written)
            if month is not None:
                return _iso(parts["year"], month, int(parts.get("day", 1)), parts.get("clock"))
    return None


def _iso(year: str, month: int, day: int, clock: str | None) -> str | None:
    if len(year) == 2:  # the POSIX rule
        year = ("19" if year >= "69" else "20") + year
    date = f"{year}-{month:02}-{day:02}"
    if clock is None:
        return date
    if not (match := _TIME.fullmatch(clock)):
        return None
    hour, minute, second, half, zone = match.groups()
    if half:
        hour = int(hour) % 12 + (12 if half.lower() == "pm" else 0)
    zone = "Z" if zone in ("UTC", "GMT") else zone or ""
    return f"{date}T{int(hour):02}:{minute}:{(second or '00').replace(',', '.')}{zone}"
