"""The options that lay out time: `domain`, `period` and `knots`, checked and put on the model's axis."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.observations import Observations
from jaxmixed.data.readers.convert import as_series, to_times
from jaxmixed.data.readers.source import Source, by_position
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.errors import DataError
from jaxmixed.model.limits import MAX_SIZE
from jaxmixed.notes import Note

_SLACK = 1e-9  # of the domain


def check_timeline(basis: str, knots: Any, period: Any, auto_knots: bool) -> None:
    """Refuses the faults in these options that show before the data are read."""
    rules = ("auto", "equal", "visits") if auto_knots else ("equal", "visits")
    listed = (
        isinstance(knots, Collection)
        and not isinstance(knots, str | Mapping)
        and getattr(knots, "ndim", 1) == 1
    )
    if not (all(map(pd.api.types.is_scalar, knots)) if listed else isinstance(knots, str) and knots in rules):
        raise DataError(
            f"knots must be {', '.join(map(repr, rules))} or a list of the times of the interior knots; "
            f"got {knots!r}."
        )
    if basis != "bspline" and not (isinstance(knots, str) and knots == "equal"):
        raise DataError(f"knots places the knots of B-splines, and basis={basis!r} has none. Leave one out.")
    if basis == "gaussian" and period is not None:
        raise DataError("period needs basis='bspline' or 'fourier': basis='gaussian' does not repeat.")


def is_number(length: Any) -> bool:
    return isinstance(length, Real | np.ndarray) and not isinstance(length, np.timedelta64)


def read_period(axis: TimeAxis, period: Any) -> float | None:
    if period is None:
        return None
    if is_number(period):
        return checks.number("period", period)
    refusal = DataError(f"period must be a number above 0, or a duration such as '24h'; got {period!r}.")
    try:
        lengths = to_times(as_series([period], "period"), "period", Source(), by_position, None).values
    except DataError:
        raise refusal from None
    if (
        isinstance(lengths, pd.DatetimeIndex)
        or not 0 < (length := axis.measure(lengths, "period")[0]) < math.inf
    ):
        raise refusal
    return float(length)


def read_domain(
    data: Observations, domain: Any, period: float | None, first: float, last: float
) -> tuple[float, float]:
    """With a period, the domain is one cycle, and times outside it are taken modulo the period."""
    name = data.columns.time
    if domain is None:
        if not 1e-100 < last - first < 1e100:
            raise DataError(
                f"Column {name!r} spans {last - first:g}, which is too extreme. Change its units."
            )
        if period is None:
            return first, last
        start = _start_of_cycle(data.axis, first)
        return start, start + period
    ends = data.axis.encode(domain, "domain")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise DataError(f"domain must be two times, the earlier first; got {domain!r}.")
    slack = _SLACK * (ends[1] - ends[0])
    if period is not None:
        if abs(ends[1] - ends[0] - period) > slack:
            raise DataError(
                f"With period, domain says where the cycle starts and ends, so it must be {period:g} long; "
                f"got {domain!r}."
            )
    elif first < ends[0] - slack or last > ends[1] + slack:
        low, high = data.axis.show(first), data.axis.show(last)
        raise DataError(
            f"Column {name!r} runs from {low} to {high}, beyond domain={domain!r}. Widen the domain, or "
            "remove the rows outside it."
        )
    return float(ends[0]), float(ends[1])


def read_knots(
    axis: TimeAxis, knots: Any, domain: tuple[float, float], periodic: bool, degree: int
) -> str | tuple[float, ...]:
    """The name of a rule, or the interior knots in order."""
    if isinstance(knots, str):
        return knots
    low, high = domain
    slack = _SLACK * (high - low)
    places = axis.encode(list(knots), "knots") if len(knots) else np.empty(0)
    if not np.isfinite(places).all():
        raise DataError(f"knots must not hold missing or infinite times; got {knots!r}.")
    if periodic:
        places = np.where((low <= places) & (places < high), places, low + (places - low) % (high - low))
    if len(outside := places[(places < low - slack) | (places > high + slack)]):
        raise DataError(
            f"knots must lie between {axis.show(low)} and {axis.show(high)}, but one is at "
            f"{axis.show(outside[0])}. Leave it out, or widen domain."
        )
    places = np.sort(places[(places > low + slack) & (places < high - slack)])  # the ends are knots anyway
    if len(twice := places[1:][np.diff(places) <= slack]):
        modulo = ", modulo the period" if periodic else ""
        raise DataError(f"knots has {axis.show(twice[0])} twice{modulo}. Give each knot once.")
    if len(places) > (most := MAX_SIZE["mean_basis"] - (1 if periodic else degree + 1)):
        raise DataError(f"knots has {len(places):,} interior knots; the limit is {most}.")
    return tuple(places.tolist())


def note_on_implied_period(data: Observations, first: float, last: float) -> Note:
    return Note(
        "implied_period",
        f"basis='fourier' takes its period from the range of {data.columns.time!r}, so the curves are the "
        f"same at {data.axis.show(first)} as at {data.axis.show(last)}. Give the length of the cycle as "
        "period=.",
    )


def _start_of_cycle(axis: TimeAxis, first: float) -> float:
    """Zero, or for dates the midnight that begins the first day."""
    if not axis.shows_dates:
        return 0.0
    moment = pd.Timestamp(axis.decode(first)[0])
    midnight = moment - (moment.tz_localize(None) - moment.tz_localize(None).normalize())
    return float(axis.measure(pd.DatetimeIndex([midnight]), "time")[0])
