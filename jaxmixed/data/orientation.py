"""What a wide table's headers stand for, and so which way round it is, or whether it is wide at all."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.convert import to_times
from jaxmixed.data.readers.date_text import is_date
from jaxmixed.data.readers.durations import UNIT_WORDS, is_duration
from jaxmixed.data.readers.frames import get_column, has_column
from jaxmixed.data.readers.layout import is_datum
from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.numbered_labels import UnclearLabel, numbers_in_labels
from jaxmixed.data.readers.source import ROW_NAMES, Source, by_position, show
from jaxmixed.data.time_axis import Times
from jaxmixed.errors import DataError

BY_COLUMNS = 'subjects_in="columns" (--subjects-in columns)'
BY_ROWS = 'subjects_in="rows" (--subjects-in rows)'
_REMEDY = (
    "Name the columns that are not times in subject= (--subject) or keep= (--keep), or give each header's "
    f"time in times= (--times). If each column is a subject, set {BY_COLUMNS}."
)

_TIME_WORDS = {"time", "times", "timepoint", "timestamp", "datetime", "elapsed", "zeit", "temps", "tiempo"}
_PERIOD_WORDS = {"date", "datum", "fecha", "age", "cycle", "visit", "tage", "jour", "jours", "woche"}
_PERIOD_WORDS |= {word for word in UNIT_WORDS if len(word) > 2}
_ID_WORDS = {"id", "subject", "patient", "participant"}
_SUBJECT_WORDS = (
    "subj(ect)?|patient|pat|participant|person|volunteer|donor|animal|mouse|rat|pig|dog|cow|fish|plant|well"
    "|sample|id|rep(licate)?|cell|roi|tumou?r"
)
_SUBJECT_HEADER = re.compile(rf"({_SUBJECT_WORDS})[\W_]*[a-z]?\d+", re.I)
_OF_INSTRUMENT = re.compile(r"t ?°.*|(temp\.?|temperature?|cycle( n[or]\.?)?|time)( ?[(\[°].*)?", re.I)
_WELL = re.compile(r"[A-P](0?[1-9]|1\d|2[0-4])")


def names_time(name: Any) -> bool:
    """Whether a header names times: "Time [s]", "Days after dose" and "t (h)"; not "day 7" or "visit_id"."""
    words = _words(name)
    if not words or _ID_WORDS & set(words):
        return False
    if re.search(r"\d\s*$" if words[0] in _TIME_WORDS else r"\d", str(name)):
        return False
    if words[0] in ("t", "x", "h"):
        return all(word in UNIT_WORDS for word in words[1:])
    return bool((_TIME_WORDS | _PERIOD_WORDS) & set(words))


def is_reading_of_instrument(name: Any) -> bool:
    """The temperature, the cycle or the time, which instruments write beside the subjects."""
    return isinstance(name, str) and bool(_OF_INSTRUMENT.fullmatch(name))


def time_column(frame: pd.DataFrame, names: Sequence[Any], source: Source) -> Any:
    """Among the first of `names`, the one that holds a table's times; None if none seems to."""
    leading = [name for name in names[:3] if list(frame.columns).count(name) <= 1]
    if leading and (_WELL.fullmatch(str(leading[0])) or _SUBJECT_HEADER.fullmatch(str(leading[0]))):
        leading = [name for name in names if names_time(name)] or leading
    if not leading or _ID_WORDS & set(_words(leading[0])) or not _holds_times(frame, leading[0], source):
        return None
    # Instruments put a cycle's number or the date before the time.
    named = (name for name in leading if names_time(name) and _TIME_WORDS & set(_words(name)))
    return next(named, leading[0])


def has_subjects_in_columns(frame: pd.DataFrame, names: Sequence[Any], subject: Any, source: Source) -> bool:
    """Whether each column is a subject; notes any doubt. `names`: a named index and the columns not kept."""
    down = time_column(frame, names, source)
    headers = [name for name in names if name != down and not names_time(name)]
    if len(headers) < 2:
        return False
    across = _kind_of_headers(headers if down is not None else headers[1:], source)
    told_rows = subject is not None and has_column(frame, subject)
    labelled_by_time = down is not None and (not told_rows or bool(matching_names([down], subject)))
    if across == "times" or not (across == "subjects" or labelled_by_time):
        return False
    if told_rows or down is None or _could_be_days(frame, down, headers, across):
        if across != "other":  # or else the error about the headers says it
            source.note(
                f"Each row was taken as a subject, and headers such as {show(headers[-1])} as times. If each "
                f"column is a subject, set {BY_COLUMNS}; if this is right, set {BY_ROWS}.",
                "doubtful_reading",
            )
        return False
    if across == "numbers" and not _TIME_WORDS & set(_words(down)):
        raise DataError(
            f"Both column {down!r} and the headers could be the times. Set {BY_COLUMNS} if each column is a "
            f"subject, or {BY_ROWS} if each row is."
        )
    return True


def wide_advice(frame: pd.DataFrame) -> str:
    """Advice to end an error about a missing column with; empty if the table does not look wide."""
    source, names = Source.of(frame), list(frame.columns)
    measured = [
        name for name, dtype in frame.dtypes.items() if dtype.kind in "fiu" or name in source.number_text
    ]
    for headers in (measured, measured[1:], measured[-3:]):
        if len(headers) >= 3 and _kind_of_headers(headers, source) != "other":
            break
    else:
        down = time_column(frame, names, source) if len(measured) >= 4 else None
        if down is None or not frame[down].is_unique:
            return ""
    return " The table seems to have a column for each time or subject: read it with from_wide (--wide)."


def _words(name: Any) -> list[str]:
    if not isinstance(name, str):
        return []
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _holds_times(frame: pd.DataFrame, name: Any, source: Source) -> bool:
    column = get_column(frame, name, Source()).dropna()[:100]
    try:
        parsed = to_times(column, "", source, by_position, source.dayfirst or False)
    except DataError:  # a stray cell among times, or labels under a corner that names the headers
        return names_time(name) and 2 * sum(is_datum(str(cell)) for cell in column) > len(column)
    if names_time(name) and not (len(column) and _WELL.fullmatch(str(column.iloc[0]))):
        return True
    if isinstance(parsed.values, np.ndarray):  # without a header, only a rising scale that is no mere count
        numbers, steps = parsed.values, np.diff(parsed.values)
        if name != ROW_NAMES or len(steps) < 2 or not (steps > 0).all():
            return False
        return bool((numbers % 1 != 0).any() or (numbers[0] == 0 and steps.max() > 1))
    # D1, W-2 and 1h may be labels; Day 1 and 1 h are not.
    label = r"[A-Za-z]{1,2}[\W_]*\d+|\d+[A-Za-z]"
    return not (column.dtype.kind == "O" and column.astype(str).str.fullmatch(label).all())


def _could_be_days(frame: pd.DataFrame, name: Any, headers: Sequence[Any], across: str) -> bool:
    """A curve for each day is a common table, so dates or "Day 1" down the side settle nothing."""
    column = get_column(frame, name, Source()).dropna()
    if across not in ("numbers", "numbered") or not len(column):
        return False
    if column.dtype.kind == "M" or is_date(str(column.iloc[0])):
        return True
    return _words(column.iloc[0])[:1] == ["day"] and _words(headers[0]) in ([], ["h"], ["t"], ["x"])


def _kind_of_headers(headers: Sequence[Any], source: Source) -> str:
    """One of "times" or "subjects" beyond doubt; "numbers"; "numbered", as M1 and M2 are; "other"."""
    texts = [str(header).strip() for header in headers]
    if all(_SUBJECT_HEADER.fullmatch(text) for text in texts):
        return "subjects"
    if len(texts) >= 6 and all(_WELL.fullmatch(text) and text[0] in "ABC" for text in texts[:6]):
        return "subjects"
    try:
        times = header_times(headers, source)
    except DataError:
        return "other"
    words = set(_words(texts[0]))
    has_unit = words & (_TIME_WORDS | _PERIOD_WORDS | {"wk", "hr", "mo", "yr"})
    if not isinstance(times, np.ndarray) or has_unit or all(map(is_duration, texts)):
        return "times"
    return "numbered" if words else "numbers"


def header_times(headers: Sequence[Any], source: Source) -> Times:
    """Numbers, dates, durations, or one pattern round a number: "day 7", "X12", "hba1c_3"."""
    cells = [header.strip() if isinstance(header, str) else header for header in headers]
    if all(isinstance(cell, str) for cell in cells):
        cells = _without_words(cells)
    try:
        times = to_times(pd.Series(cells), "headers", source, lambda i: f"header {i + 1}", source.dayfirst)
    except DataError as error:
        raise DataError(f"The headers are not all times. {error} {_REMEDY}") from None
    if (unclear := pd.isna(times.values) | pd.Index(times.values).duplicated()).any():
        raise DataError(f"The header {show(headers[unclear.argmax()])} gives no time of its own. {_REMEDY}")
    return times.values


def _without_words(headers: list[str]) -> list[str]:
    undone = [header.removeprefix("X") for header in headers]  # R puts X before a digit
    if all(map(is_date, undone)):
        return undone
    if all(re.fullmatch(r"-?\d+(\.\d*)?([eE][+-]\d+)?", header) for header in headers):
        return headers
    durations = all(header == "0" or is_duration(header) for header in undone)
    if durations and any(re.search(r"\d[^\d.]+\d|[ap]\.?m", header, re.I) for header in undone):
        return undone  # 8:30, 1 h 15 min, 9 AM
    try:
        return numbers_in_labels(headers)[0]
    except UnclearLabel as unclear:
        if durations:
            return undone  # 30 min, 1 h
        raise DataError(f"The header {show(unclear.label)} {unclear.why}. {_REMEDY}") from None
