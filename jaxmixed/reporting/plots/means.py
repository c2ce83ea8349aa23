"""Mean curves and their differences, with pointwise intervals and simultaneous bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.calibration import Limits
from jaxmixed.inference.curves.curves import curve_table, difference_contrast, mean_contrast
from jaxmixed.inference.curves.scales import Average
from jaxmixed.inference.summaries.groups import Setting, group_span, settings_for
from jaxmixed.reporting.plots import canvas, text
from jaxmixed.reporting.plots.canvas import COLOURS

DASHES = ("-", "--", "-.")
INNER, OUTER = 0.22, 0.12  # the opacities of the pointwise interval and of the band beneath it
THICK, THIN = 3.5, 1.0  # the same two as bars
BARS = 7


def plot_mean(fit: Fitted, by: Any, derivative: int, ax: Axes | None, level: float, average: Average) -> Axes:
    settings, ax = settings_for(fit, by), canvas.one_axes(ax)
    one_column = len({tuple(setting) for setting in settings}) == 1 and len(settings[0]) == 1
    entries, crowded, name = [], len(settings) > 2, "mean" if average == "mean" else canvas.mean_name(fit)
    spans, basis = [group_span(fit, setting) for setting in settings], fit.model.mean.basis
    for number, (setting, span) in enumerate(zip(settings, spans, strict=True)):
        (turn, place), (times, seen) = divmod(number, len(COLOURS)), grid_through(fit, span)
        contrast = mean_contrast(fit, setting, derivative, average=average)
        curve, x = curve_table(contrast, times, Limits(level)), canvas.placed(fit, times)
        if crowded:  # many fills blend into mud, so each group has bars at times of its own
            marks = (np.arange(BARS) + 0.1 + 0.8 * (number + 0.5) / len(settings)) / BARS
            marks = basis.low + marks * (basis.high - basis.low)
            marks = marks[(span[0] <= marks) & (marks <= span[1])]
            marks = marks if len(marks) else np.array([np.mean(span)])
            bars = curve_table(contrast, marks, Limits(level))
            for prefix, width in (("", THICK), ("band_", THIN)):
                ends = bars[f"{prefix}lower"], bars[f"{prefix}upper"]
                ax.vlines(canvas.placed(fit, marks), *ends, color=COLOURS[place], linewidth=width, alpha=0.75)
        else:
            _fill(ax, x[seen], curve[seen], COLOURS[place])
        style = {"color": COLOURS[place], "linestyle": DASHES[turn % len(DASHES)]}
        line = draw_curve(ax, x, curve["estimate"].to_numpy(), seen, **style)
        _mark_visits(fit, ax, times, curve, COLOURS[place])
        label = name if by is None else text.describe(setting, with_columns=not one_column)
        entries.append((line, label + _unknown(curve[seen])))
    if derivative:
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    canvas.time_axis(fit, ax.xaxis)
    canvas.value_axis(fit, ax, derivative)
    said = {"median": "The typical subject (median).", "mean": "The population's average."}[average]
    text.remark(ax, said * (canvas.mean_name(fit) != "mean"), text.held_fixed(fit, settings))
    entries += _band_entries(COLOURS[: len(settings)], level) + beyond_entries(fit, spans)
    text.legend(ax, entries, text.name(next(iter(settings[0]))) if one_column else None)
    return ax


def plot_difference(
    fit: Fitted, first: Setting, second: Setting, ax: Axes | None, derivative: int, level: float
) -> Axes:
    times, seen = grid_through(fit, span := group_span(fit, first, second))
    curve = curve_table(difference_contrast(fit, first, second, derivative), times, Limits(level))
    ax, x, measure = canvas.one_axes(ax), canvas.placed(fit, times), curve.attrs.get("measure", "difference")
    no_effect, name = float(measure != "difference"), canvas.value_name(fit, derivative)
    _fill(ax, x[seen], curve[seen], COLOURS[0])
    entries = [
        (
            draw_curve(ax, x, curve["estimate"].to_numpy(), seen, color=COLOURS[0]),
            measure + _unknown(curve[seen]),
        )
    ]
    _mark_visits(fit, ax, times, curve, COLOURS[0])
    entries += _band_entries(COLOURS[:1], level) + beyond_entries(fit, [span], "beyond their shared times")
    ax.axhline(no_effect, color="0.4", linewidth=0.8, zorder=1)
    apart = ((curve["band_lower"] > no_effect) | (curve["band_upper"] < no_effect)).to_numpy() & seen
    if apart.any():
        (mark,) = ax.plot(
            x, np.where(apart, no_effect, np.nan), color=COLOURS[1], linewidth=3, solid_capstyle="butt"
        )
        entries.append((mark, f"band excludes {'one' if no_effect else 'zero'}"))
    canvas.time_axis(fit, ax.xaxis)
    if no_effect:
        canvas.logarithmic(ax)
        text.label(ax, y=f"{measure} of {name.removeprefix('probability of ')}")
    else:
        text.label(ax, y=f"difference in {name}")
    text.remark(ax, f"({text.describe(first)}) {'over' if no_effect else 'minus'} ({text.describe(second)})")
    text.legend(ax, entries)
    return ax


def _mark_visits(fit: Fitted, ax: Axes, times: np.ndarray, curve: pd.DataFrame, colour: str) -> None:
    """Dots where a curve of straight lines has its estimates."""
    if (basis := fit.model.mean.basis).at_visits:
        at = np.isin(times, basis.breaks())
        ax.plot(
            canvas.placed(fit, times[at]), curve["estimate"][at], "o", color=colour, markersize=5, zorder=3
        )


def _unknown(curve: pd.DataFrame) -> str:
    """What a legend says of a curve that the design cannot estimate."""
    missing = curve["estimate"].isna()
    return " (not estimable)" if missing.all() else " (not estimable in the gaps)" * bool(missing.any())


def grid_through(fit: Fitted, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The plot's times with the span's ends, and which of them lie in it."""
    times = np.unique(np.append(canvas.grid(fit), span))
    return times, (span[0] <= times) & (times <= span[1])


def draw_curve(ax: Axes, x: np.ndarray, values: np.ndarray, seen: np.ndarray, **style: Any) -> Line2D:
    """Draws a curve, dotted where the group was not seen. That part may be anything, so it sets no axis."""
    if not seen.all():
        ax.add_artist(Line2D(x, values, color=style["color"], linestyle=":", linewidth=1.2, zorder=3))
        ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
    style = {"linewidth": 2, "zorder": 3, **style}
    return ax.plot(x, np.where(seen, values, np.nan), **style)[0]


def beyond_entries(
    fit: Fitted, spans: list[tuple[float, float]], words: str = "beyond the group's own times"
) -> list[tuple[Any, str]]:
    is_short = any(span != (fit.model.random.low, fit.model.random.high) for span in spans)
    return [(Line2D([], [], color="0.3", linestyle=":", linewidth=1.2), words)] * is_short


def _fill(ax: Axes, x: np.ndarray, curve: pd.DataFrame, colour: str) -> None:
    ax.fill_between(x, curve["band_lower"], curve["band_upper"], color=colour, alpha=OUTER, linewidth=0)
    ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=INNER, linewidth=0)


def _band_entries(colours: Sequence[str], level: float) -> list[tuple[Any, str]]:
    """The legend's entries for the bands: fills in the groups' colours, or bars."""
    if len(colours) > 2:
        keys: list[Any] = [
            Line2D([], [], color="0.3", linestyle="", marker="|", markersize=size, markeredgewidth=width)
            for size, width in ((7, THICK), (12, THIN))
        ]
    else:
        opacities = INNER + OUTER - INNER * OUTER, OUTER
        keys = [
            tuple(Patch(color=colour, alpha=alpha, linewidth=0) for colour in colours) for alpha in opacities
        ]
    return list(zip(keys, (f"{100 * level:g}% pointwise", f"{100 * level:g}% simultaneous"), strict=True))
