"""The times that a wide table's headers stand for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxmixed.data.readers.convert import to_times
from jaxmixed.data.readers.date_text import is_date
from jaxmixed.data.readers.durations import is_duration
from jaxmixed.data.readers.numbered_labels import UnclearLabel, numbers_in_labels
from jaxmixed.data.readers.source import Source, show
from jaxmixed.data.time_axis import Times
from jaxmixed.errors import DataError

_REMEDY = (
    "Name the columns that are not times in subject= (--subject) or keep= (--keep), or give each header's "
    "time in times= (--times). If each column is a subject, "
    'set subjects_in="columns" (--subjects-in columns).'
)


def header_times(headers: Sequence[Any], source: Source) -> Times:
    """Numbers, dates, durations, or one pattern round a number: "day 7", "X12", "hba1c_3"."""
    cells = [header.strip() if isinstance(header, str) else header for header in headers]
    if all(isinstance(cell, str) for cell in cells):
        cells = _without_words(cells)
    try:
        times = to_times(
            pd.Series(cells), "headers", source, lambda i: f"header {i + 1}", source.dayfirst
        ).values
    except DataError as error:
        raise DataError(f"The headers are not all times. {error} {_REMEDY}") from None
    if (unclear := pd.isna(times) | pd.Index(times).duplicated()).any():
        raise DataError(f"The header {show(headers[unclear.argmax()])} gives no time of its own. {_REMEDY}")
    return times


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
