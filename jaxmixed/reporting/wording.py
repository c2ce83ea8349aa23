"""Numbers, times and groups as a sentence gives them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.summaries.groups import Setting


def figure(value: float, error: float | None = None) -> str:
    """A number to the second digit of its error, or to three digits."""
    if not math.isfinite(value):
        return str(value)
    size = error if error and math.isfinite(error) and error > 1e-7 * abs(value) else abs(value) / 10
    places = 1 - math.floor(math.log10(size)) if size > 0 else 0
    if places > 8 or abs(value) >= 1e15:
        return f"{value:.3g}"
    return f"{round(value, places) + 0:{',' if abs(value) >= 1e4 else ''}.{max(places, 0)}f}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    error = (upper - lower) / 2
    return f"{figure(estimate, error)} ({figure(lower, error)} to {figure(upper, error)})"


def moment(fit: Fitted, time: float, named: bool = True) -> str:
    """A time in words, such as "age 11.5", "08:30" or "2024-03-01"."""
    axis, basis = fit.description.axis, fit.model.random
    if axis.on_clock and axis.unit == "hours":
        return "{:02}:{:02}".format(*divmod(round(time * 12) * 5 % 1440, 60))
    if axis.shows_dates:
        instant = pd.Timestamp(axis.decode(time)[0])
        length = instant - pd.Timestamp(axis.decode(time - basis.high + basis.low)[0])
        if basis.periodic and pd.Timedelta(hours=1) < length <= pd.Timedelta(days=1):
            return f"{instant:%H:%M}"
        is_long = length > pd.Timedelta(days=10) or axis.kind == "date"
        return f"{instant:%Y-%m-%d}" if is_long else f"{instant:%Y-%m-%d %H:%M:%S}"
    number = figure(time, (basis.high - basis.low) / 5)
    number = number.rstrip("0").rstrip(".") if "." in number and "e" not in number else number
    if axis.kind != "number":
        return f"{number} {axis.unit}"
    return f"{fit.description.columns.time} " * named + number


def group_name(setting: Setting) -> str:
    def spelt(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{column} {spelt(value)}" for column, value in setting.items())


def value_name(fit: Fitted, spelt: Callable[[Any], str] = str) -> str:
    columns, response = fit.description.columns, fit.model.response
    if response.size_name == "trials":
        return f"probability of {spelt(columns.value)}"
    if columns.size is not None:
        return f"{spelt(columns.value)} per {spelt(columns.size)}"
    return spelt(columns.value) + " per unit of exposure" * bool(response.size)


def curves_name(fit: Fitted) -> str:
    """What to call a unit of the lowest level."""
    return ("subject", "curve")[len(fit.model.levels) - 1]
