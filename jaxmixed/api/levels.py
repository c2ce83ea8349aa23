"""`within`, `day_start` and `timezone`: their checks, and how they read timestamps."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.api.responses import refuse_with
from jaxmixed.api.timeline import is_number, read_period
from jaxmixed.data.cycles import DAY, Cycles
from jaxmixed.data.observations import Observations
from jaxmixed.data.readers.frames import has_column, resolve_column, subject_names
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.errors import DataError
from jaxmixed.notes import Note

# Without a column of the name, these stand for the cycles of the period.
CYCLE_NAMES = ("date", "day", "night", "week", "cycle")


@dataclass(frozen=True)
class Levels:
    """The options that name the curves within a subject and say how to read the time of day."""

    within: Any = None
    day_start: Any = None
    timezone: str | None = None

    @classmethod
    def of(cls, within: Any, within_basis: Any, day_start: Any, timezone: Any, **others: bool) -> Levels:
        """The checked options. `others` says which of the options that need one level are in use."""
        if within is None:
            for name, given in (("within_basis", within_basis), ("day_start", day_start)):
                if given is not None:
                    raise DataError(f"{name}= belongs to within=, which names the curves in each subject.")
        else:
            refuse_with("within=", **others)
        if pd.api.types.is_list_like(within) and not isinstance(within, tuple):
            raise DataError("within must name one column. For the levels above it, list columns in subject=.")
        if timezone is not None:
            try:
                pd.Timestamp(0, tz=str(timezone))
            except (ValueError, KeyError, TypeError, OSError):
                raise DataError(
                    f"timezone must be a name such as 'Europe/Paris'; got {timezone!r}."
                ) from None
        return cls("date" if within is True else within, day_start, timezone and str(timezone))

    def roles(self, table: pd.DataFrame | None, period: Any, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `observe` that these options add to those `given`."""
        within = self.within
        length = _duration(period, given.get("time_unit"), nested=within is not None)
        if within is not None and table is None:
            raise DataError("within= needs a table as data. Make one with from_wide or from_lists.")
        time = "time" if given["time"] is None else given["time"]
        labelled = False
        if table is not None and within is not None:
            within = "date" if within == time else within
            labelled = within in CYCLE_NAMES and (self.within == time or not has_column(table, within))
            if labelled and (length is None or given["since_first"]):
                raise DataError(
                    f"There is no column {within!r}. To take the days from timestamps, give period='1 day', "
                    "and not since_first."
                )
            if not labelled:
                subject = subject_names("subject" if given["subject"] is None else given["subject"], table)
                if resolve_column(table, within) in subject:
                    raise DataError(
                        f"Column {within!r} is given as both the subject and within=. Give it one role."
                    )
        if length is None or given["since_first"]:
            if self.timezone is not None or (period is None and self.day_start is not None):
                name = "day_start" if self.timezone is None else "timezone"
                raise DataError(f"{name}= says how to read the time of day, so it needs period='1 day'.")
            return {"within": within}
        cycles = Cycles(length, self.start, self.timezone, labelled)
        return {
            "within": within,
            "cycles": cycles,
            "counts_hours": not is_number(period) and length <= 2 * DAY,
        }

    @property
    def start(self) -> pd.Timedelta:
        given = self.day_start or 0
        try:
            if is_number(given):
                start = pd.Timedelta(hours=float(given))
            elif isinstance(given, dt.time) or (isinstance(given, str) and ":" in given):
                start = pd.Timestamp(f"1970-01-01 {given}") - pd.Timestamp(0)
            else:
                start = pd.Timedelta(given)
            if pd.Timedelta(0) <= start < DAY:
                return start
        except (ValueError, TypeError, OverflowError):
            pass
        raise DataError(f"day_start must be a time of day, such as 4 or '04:00'; got {given!r}.")

    def domain(self, axis: TimeAxis, domain: Any, period: float | None) -> Any:
        """The domain: one cycle from the day's start where times are read by the clock, or else as given."""
        if period is None or not (axis.on_clock or self.day_start is not None):
            return domain
        if axis.unit is None:
            raise DataError("day_start= needs timestamps or durations. For plain numbers, give domain=.")
        if domain is not None:
            raise DataError(
                "With timestamps and within=, day_start= says where a cycle starts. Leave out domain=."
            )
        start = float(axis.measure(pd.TimedeltaIndex([self.start]), "day_start")[0])
        return start, start + period


ONE_LEVEL = Levels()


def _duration(period: Any, unit: str | None, nested: bool) -> pd.Timedelta | None:
    """The period, were the times timestamps. A number's unit is not known for a fit of one level."""
    if period is None or (is_number(period) and unit is None and not nested):
        return None
    axis = TimeAxis.for_times(pd.TimedeltaIndex([DAY]), unit or "days", False, None)
    length = read_period(axis, period)
    return pd.Timedelta(axis.decode(length)[0]) if length and 1e-6 < length < 1e4 else None


def note_on_overlap(data: Observations, period: float | None) -> list[Note]:
    """Inner curves that follow one another on the axis are more likely meant to lie on top of each other."""
    if data.owners is None or period is not None:
        return []
    first, last = np.full(data.n_subjects, np.inf), np.full(data.n_subjects, -np.inf)
    np.minimum.at(first, data.subject, data.time)
    np.maximum.at(last, data.subject, data.time)
    order = np.lexsort((first, data.owners))
    siblings = np.diff(data.owners[order]) == 0
    if np.any(siblings & (first[order][1:] < last[order][:-1])):
        return []
    text = (
        f"No two curves of a subject overlap in {data.columns.time!r}, so each {data.columns.within!r} is "
        "fitted as its own stretch of one long curve. To lay them on top of each other, give period= (as in "
        "'1 day') or since_first=True."
    )
    return [Note("no_overlap", text)]
