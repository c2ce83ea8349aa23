"""What the plots share: axes, the time axis, colours and seeded samples."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.links import IDENTITY, TRANSFORMS
from jaxmixed.reporting import wording
from jaxmixed.reporting.plots import text

# Okabe and Ito's palette, which stays distinct under colour blindness, with a grey for its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MAX_POINTS = 5000
GRID_POINTS = 201


def one_axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.9)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise DataError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def panels(ax: Any, count: int, size: tuple[float, float], shared: bool = False) -> np.ndarray:
    """An array of at least `count` axes. `size` is that of one panel."""
    if ax is not None:
        axes = np.atleast_1d(np.asarray(ax, dtype=object))
        if axes.size < count or not all(isinstance(entry, Axes) for entry in axes.flat):
            raise DataError(f"ax must hold {count} matplotlib Axes, such as plt.subplots(1, {count})[1].")
        return axes
    import matplotlib.pyplot as plt

    columns = count if count <= 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns + 0.6, size[1] * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared).ravel()
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    return axes[:count]


def grid(fit: Fitted, points: int = GRID_POINTS) -> np.ndarray:
    return fit.model.mean.basis.grid(points)


def placed(fit: Fitted, times: np.ndarray) -> np.ndarray:
    """Positions on the model's axis as the plot's coordinates."""
    if not fit.description.axis.shows_dates:
        return times
    instants = pd.DatetimeIndex(fit.description.axis.decode(times.ravel()))
    instants = instants if instants.tz is None else instants.tz_convert(None)
    return matplotlib.dates.date2num(instants.to_numpy()).reshape(times.shape)


def placed_rows(fit: Fitted, times: np.ndarray) -> np.ndarray:
    """Where the times of rows lie on the axis. A period folds them into one cycle."""
    return placed(fit, fit.model.random.wrap(times))


def time_axis(fit: Fitted, axis: Axis, ticks: int = 8) -> None:
    """Names the axis, and shows dates as dates."""
    description = fit.description
    if description.axis.shows_dates:
        zone = description.axis.timezone and pd.Timestamp(0, tz=description.axis.timezone).tz
        axis.axis_date(zone)
        locator = matplotlib.dates.AutoDateLocator(tz=zone, minticks=2, maxticks=ticks)
        axis.set_major_locator(locator)
        axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, tz=zone))
    elif description.axis.on_clock and description.axis.unit == "hours":
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 3, 6, 10], integer=True))
        axis.set_major_formatter(lambda hours, _: f"{hours % 24:02.0f}:00")
        text.write(axis.label, "time of day")
        return
    text.write(axis.label, description.axis.label(text.name(description.columns.time)))


def value_name(fit: Fitted, derivative: int = 0) -> str:
    description = fit.description
    value = wording.value_name(fit, text.name)
    unit = (description.axis.unit or "").removesuffix("s") or f"unit of {text.name(description.columns.time)}"
    return (value, f"change in {value} per {unit}", f"change in {value} per {unit}²")[derivative]


def model_scale_name(fit: Fitted) -> str:
    return fit.model.response.link.of(value_name(fit))


def value_axis(fit: Fitted, ax: Axes, derivative: int = 0) -> None:
    """Names the vertical axis. Values that are modelled as logarithms are spaced as such."""
    text.label(ax, y=value_name(fit, derivative))
    if fit.model.response.transform == TRANSFORMS["log"] and not derivative:
        logarithmic(ax)


def logarithmic(ax: Axes) -> None:
    ax.set_yscale("log")
    ax.autoscale_view()
    low, high = ax.get_ylim()
    if high / low < 300:
        ax.yaxis.set_major_locator(MaxNLocator(6) if high / low < 5 else LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:.8g}")
    ax.yaxis.set_minor_locator(NullLocator())


def mean_name(fit: Fitted) -> str:
    """What to call the mean curve, which on a curved scale is not the subjects' average."""
    return "mean" if fit.model.response.link == IDENTITY else "median"


def sample(total: int, most: int) -> np.ndarray:
    """Sorted positions: all of them, or the same random ones each time."""
    if total <= most:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, most, replace=False))


def said_of_sample(shown: int, total: int, noun: str) -> str:
    return f"A random {shown:,} of {total:,} {noun}." if shown < total else ""


def faint(count: int, full_at: int) -> float:
    """An opacity at which `count` overlapping marks still show their density."""
    return float(np.clip(np.sqrt(full_at / max(count, 1)), 0.18, 0.9))
