"""A column of text as times: dates, durations, or visits such as "Week 8"."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.readers.date_text import Fail, is_date, parse_dates
from jaxmixed.data.readers.durations import NANOSECONDS, Amounts, amounts_in, is_duration, nanoseconds
from jaxmixed.data.readers.numbered_labels import UnclearLabel, numbers_in_labels
from jaxmixed.data.readers.source import Locate, show
from jaxmixed.errors import DataError
from jaxmixed.notes import Note

_NUMBERED = re.compile(r"[^\W\d].*\d.*|[-−]?[\d.,]+[ _]?[^\W\d]\D*")
_SAMPLE = 25


class ParsedTimes(NamedTuple):
    values: np.ndarray | pd.Index  # float64, a DatetimeIndex or a TimedeltaIndex
    dayfirst: bool | None = None  # the order of day and month, where it mattered
    unit: str | None = None  # the unit that the text was written in, where days would not serve
    counted: bool = False  # durations that the user thinks of as plain numbers of `unit`
    note: Note | None = None


def parse_times(text: pd.Series, name: str, dayfirst: bool | None, locate: Locate) -> ParsedTimes | None:
    """The times in trimmed text. None if most of it is not times, and so may be plain numbers."""
    sample = text.dropna()[:_SAMPLE].tolist()
    sample = [cell for cell in sample if not _is_baseline(cell)] or text.dropna().unique()[:_SAMPLE].tolist()
    kinds, needed = (is_date, is_duration, _NUMBERED.fullmatch), max(len(sample), 1) / 2
    kind = next((test for test in kinds if sum(bool(test(cell)) for cell in sample) >= needed), None)
    if kind is None:
        return None
    codes, distinct = pd.factorize(text)

    def fail(cell: str, why: str) -> DataError:
        row = int(np.argmax(codes == distinct.get_loc(cell)))
        return DataError(f"Column {name!r} has {show(cell)} at {locate(row)}, {why}")

    if kind is is_date:
        parsed = ParsedTimes(*parse_dates(distinct, dayfirst, fail))
    else:
        parsed = (_durations if kind is is_duration else _visits)(distinct.tolist(), name, fail)
    if isinstance(parsed.values, np.ndarray):
        return parsed._replace(values=np.append(parsed.values, np.nan)[codes])
    return parsed._replace(values=parsed.values.take(codes, allow_fill=True, fill_value=pd.NaT))


def _is_baseline(cell: str) -> bool:
    return cell.casefold() == "baseline"


def _durations(cells: list[str], name: str, fail: Fail) -> ParsedTimes:
    amounts: dict[str, Amounts] = {}
    for cell in cells:
        if (found := [] if cell == "0" else amounts_in(cell)) is not None:
            amounts[cell] = found
        elif not _is_baseline(cell):
            raise fail(cell, "which is not a duration such as 3 days or 01:30:00. Correct it.")
    units = {unit for found in amounts.values() for unit, amount in found if amount}
    shortest = min(units, key=NANOSECONDS.__getitem__, default="days")
    unit = shortest if NANOSECONDS[shortest] > NANOSECONDS["days"] else None
    values, remark = _lengths(cells, amounts, fail)
    return ParsedTimes(values, unit=unit, note=Note("reading", f"In {name!r},{remark}") if remark else None)


def _visits(cells: list[str], name: str, fail: Fail) -> ParsedTimes:
    labels = [cell for cell in cells if not _is_baseline(cell)]
    try:
        texts, unit = numbers_in_labels(labels)
        units = [unit] * len(labels)
    except UnclearLabel as unclear:
        texts, units = _each_with_its_unit(labels, unclear, fail)
    if grouped := next((text for text in texts if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text)), None):
        raise fail(
            labels[texts.index(grouped)], "where the comma could mark decimals or thousands. Remove it."
        )
    amounts = {
        label: [(unit or "seconds", Decimal(text.replace(",", ".")))]  # any unit serves for plain numbers
        for label, text, unit in zip(labels, texts, units, strict=True)
    }
    values, remark = _lengths(cells, amounts, fail)
    read_as = f"In {name!r}, {show(labels[-1])} was read as {texts[-1]}"
    if units[0] is None:
        numbers = np.array([float(amounts[cell][0][1]) if cell in amounts else 0.0 for cell in cells])
        return ParsedTimes(numbers, note=Note("reading", f"{read_as}, and so on.{remark}"))
    shortest = min(map(str, units), key=NANOSECONDS.__getitem__)
    if len(set(units)) == 1:
        note = Note("reading", f"{read_as} {shortest}, and so on.{remark}")
    else:
        note = Note(
            "doubtful_reading",
            f"{read_as} {units[-1]}. Its visits are named in several units, and all were counted from the "
            f"same zero.{remark} If day 1 or week 1 is the start, give the times as numbers.",
        )
    return ParsedTimes(values, unit=shortest, counted=True, note=note)


def _each_with_its_unit(
    labels: list[str], unclear: UnclearLabel, fail: Fail
) -> tuple[list[str], list[str | None]]:
    """The numbers and units of labels that differ in unit, such as Day 3 beside Week 2."""
    texts, units = [], []
    for label in labels:
        try:
            (text,), unit = numbers_in_labels([label])
        except UnclearLabel as own:
            text, unit, unclear = "", None, unclear if len(re.findall(r"\d+", label)) else own
        if unit is None:
            raise fail(unclear.label, f"which {unclear.why}. Give each visit's time, as in 'Week 8' or 8.")
        texts.append(text)
        units.append(unit)
    return texts, list(units)


def _lengths(cells: list[str], amounts: dict[str, Amounts], fail: Fail) -> tuple[pd.Index, str]:
    """A cell with no amounts is the baseline, which is time 0 unless another visit has that time."""
    lengths, remark = {cell: nanoseconds(found) for cell, found in amounts.items()}, ""
    if baseline := next((cell for cell in cells if cell not in amounts), None):
        if zero := next((cell for cell, length in lengths.items() if length == 0), None):
            raise fail(baseline, f"which may or may not be the same time as {show(zero)}. Give its time.")
        remark = f" {show(baseline)} was taken as time 0."
    try:
        return _as_durations([lengths.get(cell, 0) for cell in cells]), remark
    except OverflowError:
        longest = max(lengths, key=lambda cell: abs(lengths[cell]))
        raise fail(longest, "which is too long for a duration. Correct it.") from None


def _as_durations(lengths: list[int]) -> pd.TimedeltaIndex:
    """Durations from nanoseconds, which 64 bits hold for only 292 years. OverflowError past microseconds."""
    if any(length % 1000 for length in lengths) and max(map(abs, lengths)) < 2**63:
        return pd.TimedeltaIndex(np.array(lengths, dtype=np.int64).view("m8[ns]"))
    return pd.TimedeltaIndex(np.array([length // 1000 for length in lengths], dtype=np.int64).view("m8[us]"))
