"""A reference chart."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmixed.data.observations import Observations
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.by_group import named_values
from jaxmixed.inference.curves.profiles import typical_values
from jaxmixed.inference.curves.request import read_history
from jaxmixed.inference.summaries.centiles import centiles, checked_probabilities
from jaxmixed.inference.summaries.groups import Setting, group_rows, group_span
from jaxmixed.reporting.plots import canvas, text
from jaxmixed.reporting.plots.canvas import COLOURS, MAX_POINTS
from jaxmixed.reporting.plots.measurements import censored_entries, draw_measurements

MOST_FOLLOWED = 6


def plot_centiles(
    fit: Fitted, probabilities: Any, at: Setting | None, new: Any, size: Any, shape: str, ax: Axes | None
) -> Axes:
    given = None if new is None else read_history(fit, new, "new")
    setting, levels = _group(fit, at, given), np.sort(checked_probabilities(probabilities))
    times = fit.model.mean.basis.grid(canvas.GRID_POINTS, *group_span(fit, setting))
    if fit.model.noise_is_in_cov:  # between the visits a measurement's variance is not known
        times = np.intersect1d(times, fit.model.random.breaks())
    table = centiles(fit, times, levels, None, setting, size, shape, False)
    curves = table["estimate"].to_numpy().reshape(len(times), -1)
    ax, x, entries, said = canvas.one_axes(ax), canvas.placed(fit, times), [], ""
    for outer in range(len(levels) // 2):
        ax.fill_between(x, curves[:, outer], curves[:, -1 - outer], color=COLOURS[0], alpha=0.07, linewidth=0)
    for level, curve in zip(levels, curves.T, strict=True):
        ax.plot(x, curve, color=COLOURS[0], linewidth=2 if level == 0.5 else 1)
    if given is not None:
        entries += _follow(fit, ax, given)
    elif fit.data is not None and fit.data.size is None:
        rows = np.flatnonzero(group_rows(fit, setting))
        shown, trials = rows[canvas.sample(len(rows), MAX_POINTS)], fit.model.response.size
        if trials in (None, 1):
            opacity = 0.6 * canvas.faint(len(shown), 200)
            draw_measurements(fit, ax, shown, "0.3", s=5, alpha=opacity, zorder=0.5)
            entries = censored_entries(fit)
            said = canvas.said_of_sample(len(shown), len(rows), "measurements")
    canvas.time_axis(fit, ax.xaxis)
    canvas.value_axis(fit, ax)
    text.label(ax, y=text.name(fit.description.columns.value))
    _name_curves(ax, x[-1], curves[-1], levels)
    title = f"Centiles for {text.describe(setting)}." if setting else "Centiles."
    text.remark(ax, title, text.held_fixed(fit, [setting], "Held at"), said)
    if entries:
        text.legend(ax, entries)
    return ax


def _group(fit: Fitted, at: Setting | None, given: Observations | None) -> Setting:
    """What `at` leaves open is that of the new rows, and for a factor otherwise its first level."""
    named, encoding = named_values(fit, at, "at"), fit.model.mean.encoding
    factors, group = encoding.levels if encoding else {}, {}
    for column, values in () if given is None or given.covariates is None else given.covariates.items():
        if values.nunique() == 1:
            group[str(column)] = values.iloc[0]
        elif column in factors and column not in named:
            raise DataError(f"The rows of new differ in {column!r}, and a chart is for one group. Give at=.")
    typical = typical_values(fit, {name: value for name, value in (group | named).items() if name in factors})
    return {name: value for name, value in typical.items() if name in factors} | group | named


def _follow(fit: Fitted, ax: Axes, given: Observations) -> list[tuple[Any, str]]:
    entries = []
    for code, label in enumerate(given.labels):
        rows = np.flatnonzero(given.subject == code)
        rows = rows[np.argsort(fit.model.random.wrap(given.time[rows]))]
        colour = COLOURS[1 + code] if given.n_subjects <= MOST_FOLLOWED else COLOURS[1]
        x = canvas.placed_rows(fit, given.time[rows])
        (line,) = ax.plot(x, given.value[rows], "o-", color=colour, markersize=4)
        entries.append((line, text.name(given.columns.name_subject(label))))
    return entries if len(entries) <= MOST_FOLLOWED else []


def _name_curves(ax: Axes, end: float, values: np.ndarray, levels: np.ndarray) -> None:
    """Labels the curves at their right ends, the outer ones first, unless a label would cover another."""
    ax.autoscale_view()
    ends = np.column_stack([np.full(len(values), end), values])
    heights = (ax.transData + ax.transAxes.inverted()).transform(ends)[:, 1]
    named: list[int] = []
    for k in dict.fromkeys([0, len(levels) - 1, len(levels) // 2, *range(len(levels))]):
        if all(abs(heights[k] - heights[other]) > 0.05 for other in named):
            named.append(k)
            style: dict[str, Any] = {"color": COLOURS[0], "va": "center", "fontsize": "small"}
            ax.annotate(f"{100 * levels[k]:g}", (end, values[k]), (3, 0), textcoords="offset points", **style)
    left, right = ax.get_xlim()
    ax.set_xlim(left, right + 0.025 * (right - left))
