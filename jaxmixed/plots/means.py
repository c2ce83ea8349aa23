"""Mean curves and their differences, with pointwise intervals and simultaneous bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxmixed.fitted.record import Fitted
from jaxmixed.plots import canvas, text
from jaxmixed.plots.canvas import COLOURS
from jaxmixed.plots.groups import Setting, describe, held_fixed, settings_for
from jaxmixed.posterior.curves import difference, mean_curve
from jaxmixed.posterior.scales import Average

DASHES = ("-", "--", "-.")
OUTLINE: dict[str, Any] = {"linestyle": ":", "linewidth": 0.8}
INNER, OUTER = 0.22, 0.12  # the opacities of the pointwise interval and of the band beneath it


def plot_mean(fit: Fitted, by: Any, derivative: int, ax: Axes | None, level: float, average: Average) -> Axes:
    settings, times = settings_for(fit, by), canvas.grid(fit)
    curves = [mean_curve(fit, times, level, derivative, at=setting, average=average) for setting in settings]
    ax = canvas.one_axes(ax)
    one_column = len({tuple(setting) for setting in settings}) == 1 and len(settings[0]) == 1
    entries, crowded, name = [], len(curves) > 2, "mean" if average == "mean" else canvas.mean_name(fit)
    for number, (setting, curve) in enumerate(zip(settings, curves, strict=True)):
        turn, place = divmod(number, len(COLOURS))
        line = _draw(
            ax, canvas.placed(fit, times), curve, COLOURS[place], DASHES[turn % len(DASHES)], crowded
        )
        entries.append((line, name if by is None else describe(setting, with_columns=not one_column)))
    if derivative:
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    canvas.time_axis(fit, ax.xaxis)
    canvas.value_axis(fit, ax, derivative)
    said = {"median": "The typical subject (median).", "mean": "The population's average."}[average]
    text.remark(ax, said * (canvas.mean_name(fit) != "mean"), held_fixed(fit, settings))
    entries += _band_entries(COLOURS[0] if len(curves) == 1 else "0.3", level, crowded)
    title = text.name(next(iter(settings[0]))) if one_column else None
    text.legend(ax, entries, title, ncols=1 + len(entries) // 11)
    return ax


def plot_difference(
    fit: Fitted, first: Setting, second: Setting, ax: Axes | None, derivative: int, level: float
) -> Axes:
    times = canvas.grid(fit)
    curve = difference(fit, first, second, times, level, derivative)
    ax, x, measure = canvas.one_axes(ax), canvas.placed(fit, times), curve.attrs.get("measure", "difference")
    no_effect, name = float(measure != "difference"), canvas.value_name(fit, derivative)
    entries = [(_draw(ax, x, curve, COLOURS[0], "-"), measure), *_band_entries(COLOURS[0], level)]
    ax.axhline(no_effect, color="0.4", linewidth=0.8, zorder=1)
    apart = ((curve["band_lower"] > no_effect) | (curve["band_upper"] < no_effect)).to_numpy()
    if apart.any():
        (mark,) = ax.plot(
            x, np.where(apart, no_effect, np.nan), color=COLOURS[1], linewidth=3, solid_capstyle="butt"
        )
        entries.append((mark, f"band excludes {'one' if no_effect else 'zero'}"))
    canvas.time_axis(fit, ax.xaxis)
    if no_effect:
        canvas.logarithmic(ax)
    text.label(
        ax, y=f"{measure} of {name.removeprefix('probability of ')}" if no_effect else f"difference in {name}"
    )
    text.remark(ax, f"({describe(first)}) {'over' if no_effect else 'minus'} ({describe(second)})")
    text.legend(ax, entries)
    return ax


def _draw(
    ax: Axes, x: np.ndarray, curve: pd.DataFrame, colour: str, dashes: str, crowded: bool = False
) -> Line2D:
    """Among many curves the outer band is only an outline, since many fills blend into mud."""
    if crowded:
        ax.plot(x, curve[["band_lower", "band_upper"]].to_numpy(), color=colour, **OUTLINE)
    else:
        ax.fill_between(x, curve["band_lower"], curve["band_upper"], color=colour, alpha=OUTER, linewidth=0)
    ax.fill_between(
        x, curve["lower"], curve["upper"], color=colour, alpha=OUTER if crowded else INNER, linewidth=0
    )
    return ax.plot(x, curve["estimate"].to_numpy(), color=colour, linestyle=dashes, linewidth=2, zorder=3)[0]


def _band_entries(colour: str, level: float, crowded: bool = False) -> list[tuple[Any, str]]:
    faint = Patch(color=colour, alpha=OUTER, linewidth=0)
    inner = faint if crowded else Patch(color=colour, alpha=INNER + OUTER, linewidth=0)
    outer = Line2D([], [], color=colour, **OUTLINE) if crowded else faint
    return [(inner, f"{100 * level:g}% pointwise"), (outer, f"{100 * level:g}% simultaneous")]
