"""Elapsed times in Excel's clock formats.

A cell holds a number of days, and its format says how to show them. Under h:mm the reader gives 30 hours as
6:00 on the first day of Excel's calendar, and -30 minutes as 23:30.
"""

from __future__ import annotations

import datetime as dt
import io
import re
import shutil
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

Cells = list[list[Any]]

# Day 0 of Excel's two calendars. Elapsed times are looked for in the two years that follow.
_DAY_ZERO = {1900: dt.datetime(1899, 12, 31), 1904: dt.datetime(1904, 1, 1)}
_HEADER_ROWS = 300


def restore_elapsed(rows: Cells, serial_numbers: Callable[[], Cells] | None) -> None:
    """Turns elapsed times into durations, in place. `serial_numbers`, if given, reads the stored days."""
    places = {(i, j) for j, column in enumerate(zip(*rows, strict=True)) for i in _elapsed(column)}
    places |= {(i, j) for i, row in enumerate(rows[:_HEADER_ROWS]) for j in _elapsed(row) if _is_header(row)}
    stored = serial_numbers() if places and serial_numbers else None
    for i, j in places:
        cell, days = rows[i][j], stored[i][j] if stored else None
        if isinstance(cell, dt.time) and not (isinstance(days, float) and days < 0):
            continue
        if not isinstance(days, float):
            rows[i][j] = _since_day_zero(cell)
        elif abs(days) < dt.timedelta.max.days:
            rows[i][j] = dt.timedelta(milliseconds=round(days * 86_400_000))
        else:
            rows[i][j] = days


def restyled(workbook: bytes, edit: Callable[[bytes], bytes] | None) -> bytes:
    """An Excel workbook with its cell formats edited, or with none."""
    copy = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook)) as old,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in dict.fromkeys(old.namelist()):
            if not name.lower().startswith("xl/styles."):
                with old.open(name) as origin, new.open(name, "w", force_zip64=True) as target:
                    shutil.copyfileobj(origin, target)
            elif edit is not None:
                new.writestr(name, edit(old.read(name)))
    return copy.getvalue()


def durations_as_clocks(styles: bytes) -> bytes:
    """Turns formats of durations into clocks: at a duration too large, the reader gives up the sheet."""
    styles = re.sub(rb"\[(h+|m+|s+)\]", rb"\1", styles, flags=re.I)
    return styles.replace(b'numFmtId="46"', b'numFmtId="21"')


def _elapsed(line: Sequence[Any]) -> list[int]:
    """The positions of a column's or a row's times, if they are elapsed times and not dates."""
    dates = [cell for cell in line if isinstance(cell, dt.date)]
    clocks = any(isinstance(cell, dt.time | dt.timedelta) for cell in line)
    if not all(cell.year in (1900, 1901, 1904, 1905) for cell in dates):
        return []
    has_time_of_day = any(isinstance(cell, dt.datetime) for cell in dates)
    if not clocks and not (has_time_of_day and min(map(_since_day_zero, dates)).days < 3):
        return []
    return [k for k, cell in enumerate(line) if isinstance(cell, dt.date | dt.time)]


def _is_header(row: Sequence[Any]) -> bool:
    """Whether a row is the header of a wide table, whose times run across."""
    times = sum(isinstance(cell, dt.date | dt.time | dt.timedelta) for cell in row)
    return times > 2 and not any(isinstance(cell, float) for cell in row)


def _since_day_zero(date: dt.date) -> dt.timedelta:
    moment = date if isinstance(date, dt.datetime) else dt.datetime.combine(date, dt.time())
    if moment.year >= 1904:
        return moment - _DAY_ZERO[1904]
    # Excel counts a 29 February 1900.
    return moment - _DAY_ZERO[1900] + dt.timedelta(days=moment >= dt.datetime(1900, 3, 1))
