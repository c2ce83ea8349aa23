"""The measurements as marks, in the units of the curves, and rings around the outliers among them."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.outliers import find_outliers
from jaxmixed.inference.curves.predictive import has_distribution
from jaxmixed.inference.curves.scales import values_at_rows
from jaxmixed.reporting.plots import canvas

MARKS = {0: ("o", None), -1: ("v", "below its limit"), 1: ("^", "above its limit")}
MOST_RINGS = 200


@remembered
def _plotted_values(fit: Fitted) -> np.ndarray:
    return values_at_rows(fit, per_exposure=True)


def draw_measurements(fit: Fitted, ax: Axes, rows: np.ndarray, colours: Any, **style: Any) -> None:
    """A censored value is a triangle at its limit, pointing to the truth. `colours` is one, or one a row."""
    data = fit.subject_data("plot")
    sides = np.zeros(len(rows)) if data.censored is None else data.censored[rows]
    for side, (marker, _) in MARKS.items():
        if (own := sides == side).any():
            colour = colours if isinstance(colours, str) else np.array(colours)[own].tolist()
            x, values = canvas.placed_rows(fit, data.time[rows[own]]), _plotted_values(fit)[rows[own]]
            size = style["s"] * (3 if side else 1)
            ax.scatter(x, values, c=colour, marker=marker, linewidths=0, **style | {"s": size})


def censored_entries(fit: Fitted) -> list[tuple[Any, str]]:
    """The legend's entries for censored rows."""
    sides = fit.subject_data("plot").censored
    return [
        (Line2D([], [], color="0.3", linestyle="", marker=marker, markersize=4), words)
        for side, (marker, words) in MARKS.items()
        if words and sides is not None and np.any(sides == side)
    ]


def ring_outliers(fit: Fitted, ax: Axes, among: np.ndarray | None = None) -> list[tuple[Any, str]]:
    """Rings the outliers, or those `among` some rows. Returns the legend's entry if there is any."""
    if not has_distribution(fit):
        return []
    data, rows = fit.subject_data("plot"), find_outliers(fit).rows
    rows = (rows if among is None else rows[np.isin(rows, among)])[:MOST_RINGS]
    if not len(rows):
        return []
    x, values = canvas.placed_rows(fit, data.time[rows]), _plotted_values(fit)[rows]
    (rings,) = ax.plot(x, values, "o", markersize=7, fillstyle="none", color="#C00000", zorder=5)
    ax.plot(x, values, "o", markersize=2, color="black", zorder=5)  # a sample of the rows may lack them
    return [(rings, "doubtful measurement")]
