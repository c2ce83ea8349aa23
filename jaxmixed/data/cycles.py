"""Timestamps as a clock on the wall shows them, and the day or other cycle that each falls in.

So 08:00 is the same time of day all year, and in every zone. When clocks go back, an hour comes twice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.errors import DataError
from jaxmixed.stored import count, flag, text

DAY = pd.Timedelta(days=1)
_MONDAY = pd.Timestamp("1970-01-05")
_OFFSET = r"(\d:\d\d(?:[.,]\d+)?(?:\s?[AaPp][Mm])?) ?[+-]\d\d(?::?\d\d)?\s*$"


@dataclass(frozen=True)
class Cycles:
    length: pd.Timedelta
    start: pd.Timedelta = pd.Timedelta(0)  # after midnight; weeks count from Monday
    timezone: str | None = None  # whose clock to read; by default each timestamp's own
    labelled: bool = False  # the cycles are the inner curves, unless a table has a column for those
    home: str | None = None  # the zone of the fit's timestamps, if they had one

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"length": int(self.length.value), "start": int(self.start.value)}  # nanoseconds

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Cycles:
        length, start = count(stored, "length", 1, 2**62), count(stored, "start", 0, DAY.value)
        zone, home = (
            None if stored[key] is None else str(pd.Timestamp(0, tz=text(stored, key)).tz)
            for key in ("timezone", "home")
        )
        return cls(pd.Timedelta(length), pd.Timedelta(start), zone, flag(stored, "labelled"), home)

    def at_home_in(self, zone: str | None) -> Cycles:
        try:
            return replace(self, home=zone and str(pd.Timestamp(0, tz=zone).tz))
        except (ValueError, KeyError, OSError):  # a zone without a name could not be saved
            return self

    @property
    def keeps_step_with_days(self) -> bool:
        """Whether cycles follow the local clock. The tides do not: they ignore daylight saving."""
        return not (self.length % DAY and DAY % self.length)

    def without_offsets(self, column: pd.Series) -> pd.Series:
        """Offsets may differ from row to row, so text and objects lose theirs before they are read."""
        if self.timezone or self.home == "UTC" or not self.keeps_step_with_days or column.dtype.kind != "O":
            return column
        codes, cells = pd.factorize(column)
        if pd.api.types.infer_dtype(cells := pd.Index(np.asarray(cells))) in ("string", "datetime"):
            local = cells.astype(str).str.replace(_OFFSET, r"\1", regex=True)
            return pd.Series(local.array.take(codes, allow_fill=True), column.index)
        return column

    def local(self, times: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
        if times.tz is None:
            return times
        # UTC is nobody's own clock, so it is read as the fit's was; and so is everything, if that was UTC.
        own = self.home if self.home and "UTC" in (self.home, str(times.tz)) else times.tz
        try:
            zone = (self.timezone or own) if self.keeps_step_with_days else "UTC"
            return times.tz_convert(zone).tz_localize(None)
        except (ValueError, OverflowError) as error:
            raise DataError(f"{name!r} has a date that cannot be placed in time ({error}).") from None

    def first_days(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The start of each local time's cycle, less `start`: for days, the date."""
        return (times - self.start - _MONDAY).floor(self.length) + _MONDAY
