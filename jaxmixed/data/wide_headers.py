"""The times that a wide table's headers stand for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.time_axis import Times
from jaxmixed.errors import DataError
from jaxmixed.io.convert import to_times
from jaxmixed.io.date_text import is_date
from jaxmixed.io.source import Source, show

_NUMBERED = re.compile(r"(?P<before>\D*?)(?P<minus>[-−]?)(?P<number>\d+(?:[.,]\d+)?)(?P<after>\D*)")
_REMEDY = "Name the columns that are not times in subject= or keep=, or give times={header: time}."


def header_times(headers: Sequence[Any], source: Source) -> Times:
    """Numbers, dates, clock times, or one pattern round a number: "day 7", "X12", "week_3"."""
    cells = [header.strip() if isinstance(header, str) else header for header in headers]
    if all(isinstance(cell, str) for cell in cells):
        undone = [cell.removeprefix("X") for cell in cells]  # R puts X before a digit
        if all(is_date(cell) or re.fullmatch(r"\d+:\d\d(:\d\d)?", cell) for cell in undone):
            cells = undone
        else:
            cells = _numbers_within(cells)
    try:
        times, _ = to_times(pd.Series(cells), "headers", source, lambda i: f"header {i + 1}", source.dayfirst)
    except DataError as error:
        raise DataError(f"The headers are not all times. {error} {_REMEDY}") from None
    if (unclear := pd.isna(times) | pd.Index(times).duplicated()).any():
        raise DataError(f"The header {show(headers[unclear.argmax()])} gives no time of its own. {_REMEDY}")
    return times


def _numbers_within(headers: list[str]) -> list[str]:
    matches = []
    for header in headers:
        if not (match := _NUMBERED.fullmatch(header)):
            raise DataError(f"The header {show(header)} does not give one clear time. {_REMEDY}")
        matches.append(match)
    patterns = [
        (m["before"].strip().casefold(), m["after"].strip().casefold().removesuffix("s")) for m in matches
    ]
    for header, pattern in zip(headers, patterns, strict=True):
        if pattern != patterns[0]:
            raise DataError(
                f"The headers {show(headers[0])} and {show(header)} follow different patterns, so they may "
                f"differ in unit or in what was measured. {_REMEDY}"
            )
    before = patterns[0][0]
    dashes = bool(before) and all(match["minus"] for match in matches)  # visit-1, visit-2
    sizes = [float(match["number"].replace(",", ".")) for match in matches]
    # R writes -1 as X.1; falling numbers after a dash may be negative too.
    if before in (".", "x.") or (dashes and (np.diff(sizes) < 0).any()):
        raise DataError(
            f"The header {show(headers[0])} could be a negative time or a positive one. {_REMEDY}"
        )
    return [("-" if match["minus"] and not dashes else "") + match["number"] for match in matches]
