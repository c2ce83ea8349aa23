"""The map between the user's times (numbers, dates or durations) and the float64 axis of the model."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmixed.data.readers.convert import as_series, to_times
from jaxmixed.data.readers.durations import NANOSECONDS, UNIT_WORDS
from jaxmixed.data.readers.source import Source, by_position
from jaxmixed.errors import DataError
from jaxmixed.notes import Note

_KINDS = ("number", "date", "datetime", "duration")

Times: TypeAlias = np.ndarray | pd.Index  # float64, a DatetimeIndex or a TimedeltaIndex


@dataclass(frozen=True)
class TimeAxis:
    """Dates count `unit`s from `origin`; with `since_first`, from each subject's first visit."""

    kind: str = "number"
    unit: str | None = None
    origin: str | None = None  # ISO 8601; in UTC when there is a time zone
    timezone: str | None = None
    since_first: bool = False
    dayfirst: bool | None = None  # how the fitted data wrote dates such as 01/02/2024
    on_clock: bool = False  # results give the time into a cycle, as a number, and not a date

    @classmethod
    def for_times(
        cls, times: Times, unit: str | None, since_first: bool, dayfirst: bool | None, *, shared: bool = False
    ) -> TimeAxis:
        """The axis for these times. A `shared` one is the same for every part of a data set."""
        unit = None if unit is None else _unit_name(unit)
        if isinstance(times, np.ndarray):
            return cls("number", unit, since_first=since_first)
        unit = unit or ("days" if shared else _natural_unit(times.max() - times.min()))
        if isinstance(times, pd.TimedeltaIndex):
            return cls("duration", unit, since_first=since_first)
        zone = _zone_name(times.tz)
        instants = times if zone is None else times.tz_convert(None)
        origin = pd.Timestamp("1970-01-01") if shared else instants.min()
        kind = "date" if zone is None and not shared and times.is_normalized else "datetime"
        return cls(kind, unit, origin.isoformat(), zone, since_first, None if shared else dayfirst)

    @property
    def shows_dates(self) -> bool:
        return self.origin is not None and not (self.since_first or self.on_clock)

    def encode(self, values: Any, name: str = "time") -> np.ndarray:
        """Positions on the axis, NaN where missing. Plain numbers are already on it."""
        times = to_times(as_series(values, name), name, Source(), by_position, self.dayfirst).values
        if self.since_first and isinstance(times, pd.DatetimeIndex):
            raise DataError(
                f"{name!r} holds dates, but time counts from each subject's first visit. "
                "Give the time since then, as numbers or durations."
            )
        return self.measure(times, name)

    def measure(self, times: Times, name: str) -> np.ndarray:
        """Parsed times in the axis's unit, before any shift to the first visit. Always a new array."""
        if isinstance(times, np.ndarray):
            return times.copy()
        if isinstance(times, pd.DatetimeIndex):
            times = self._since_origin(times, name)
        elif self.unit is None:
            raise DataError(
                f"{name!r} holds durations, but the model's times are plain numbers. "
                "Give numbers, or fit with time_unit= (--time-unit)."
            )
        tick = pd.Timedelta(np.timedelta64(1, times.unit)).value
        whole, part = times.asi8, NANOSECONDS[str(self.unit)]
        measured = whole / (part // tick) if part >= tick else whole * float(tick // part)
        measured[times.isna()] = np.nan
        return measured

    def shift(self, measured: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Time since `origins`. Rounding to microseconds keeps equal intervals exactly equal."""
        elapsed = measured - origins
        if self.kind == "number" or NANOSECONDS[str(self.unit)] < NANOSECONDS["minutes"]:
            return elapsed
        microseconds = NANOSECONDS[str(self.unit)] // 1000
        return np.round(elapsed * microseconds) / microseconds

    def decode(self, positions: Any) -> Any:
        """Positions as the user's kind of time: a NumPy array, or a pandas one if there is a time zone."""
        positions = np.atleast_1d(np.asarray(positions, dtype=np.float64))
        if self.kind == "number" or self.since_first or self.on_clock:
            return positions
        size = NANOSECONDS[str(self.unit)]
        ticks, resolution = (size // 1000, "us") if size >= 10**9 else (size, "ns")
        spans = np.round(positions * ticks).astype(f"timedelta64[{resolution}]")
        if self.kind == "duration":
            return spans
        instants = pd.Timestamp(self.origin).to_datetime64() + spans
        if self.timezone is None:
            return instants
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(self.timezone).array

    def show(self, position: float, digits: int = 10) -> str:
        """A position as a message gives it: a number, a duration in the axis's unit, or a date."""
        if self.shows_dates:
            moment = pd.Timestamp(self.decode(position)[0])
            return str(moment.date() if self.kind == "date" else moment)
        return f"{position:.{digits}g}" + (f" {self.unit}" if self.kind != "number" else "")

    def label(self, column_name: str) -> str:
        """An axis title."""
        if self.since_first:
            return f"{column_name} ({self.unit + ' ' if self.unit else ''}since first visit)"
        if self.on_clock:
            return f"{column_name} ({self.unit} on the clock)"
        detail = self.unit if self.origin is None else self.timezone
        return f"{column_name} ({detail})" if detail else str(column_name)

    def describe(self, nested: bool = False) -> Note | None:
        """A sentence for the notes; None for plain numbers."""
        if self.since_first:
            unit, who = f"{self.unit} " if self.unit else "", "inner curve" if nested else "subject"
            return Note("reading", f"Time counts {unit}from each {who}'s first visit.")
        if self.on_clock:
            start = "midnight" if self.unit == "hours" else "the cycle's start"
            return Note("reading", f"Time counts {self.unit} from {start} on the local clock.")
        if self.origin is not None:
            start = self.origin.replace("T00:00:00", "") + (" UTC" if self.timezone else "")
            return Note("reading", f"Time counts {self.unit} from {start}.")
        return Note("reading", f"Durations are measured in {self.unit}.") if self.kind == "duration" else None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> TimeAxis:
        try:
            axis = cls(**stored)
            valid = (
                axis.kind in _KINDS
                and (axis.unit in NANOSECONDS or (axis.unit is None and axis.kind == "number"))
                and isinstance(axis.origin, str) == (axis.kind in ("date", "datetime"))
                and isinstance(axis.since_first, bool)
                and isinstance(axis.on_clock, bool)
                and isinstance(axis.dayfirst, bool | None)
                and not pd.isna(axis.decode(0.0)).any()
            )
        except (TypeError, ValueError, KeyError):
            valid = False
        if not valid:
            raise DataError("The stored time axis is damaged. Fit and save the model again.")
        return axis

    def _since_origin(self, times: pd.DatetimeIndex, name: str) -> pd.TimedeltaIndex:
        if self.origin is None:
            raise DataError(f"{name!r} holds dates, but the model was fitted to {self.kind}s. Give those.")
        if times.tz is not None and self.timezone is None:
            raise DataError(f"{name!r} has a time zone, but the fitted dates had none. Remove the zone.")
        try:
            if self.timezone is not None:
                times = (times.tz_localize(self.timezone) if times.tz is None else times).tz_convert(None)
            return times - pd.Timestamp(self.origin)
        except (ValueError, OverflowError) as error:
            raise DataError(
                f"{name!r} has a date that cannot be placed in time ({error}). Check it, or give its zone."
            ) from None


def _unit_name(unit: str) -> str:
    if name := UNIT_WORDS.get(str(unit).strip().lower()):
        return name
    raise DataError(f"time_unit (--time-unit) must be one of {', '.join(NANOSECONDS)}; got {unit!r}.")


def _natural_unit(span: pd.Timedelta) -> str:
    """Days, unless the data cover less than two of them."""
    nanoseconds = span.to_timedelta64() / np.timedelta64(1, "s") * 1e9
    fitting = [
        unit for unit, size in NANOSECONDS.items() if size <= NANOSECONDS["days"] and nanoseconds >= 2 * size
    ]
    return fitting[-1] if fitting else "days"


def _zone_name(zone: Any) -> str | None:
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (ValueError, KeyError, TypeError):
        return "UTC"  # a zone object with no name to store; the instants are unchanged
    return str(zone)
