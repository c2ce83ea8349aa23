"""Rings around the rows that `Fit.outliers` lists."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.outliers import find_outliers
from jaxmixed.inference.curves.predictive import has_distribution
from jaxmixed.reporting.plots import canvas
from jaxmixed.reporting.plots.measurements import plotted_values

MOST_RINGS = 200


def ring_outliers(fit: Fitted, ax: Axes, among: np.ndarray | None = None) -> list[tuple[Any, str]]:
    """Rings the outliers, or those `among` some rows. Returns the legend's entry if there is any."""
    if not has_distribution(fit):
        return []
    data, rows = fit.subject_data("plot"), find_outliers(fit).rows
    rows = (rows if among is None else rows[np.isin(rows, among)])[:MOST_RINGS]
    if not len(rows):
        return []
    x, values = canvas.placed_rows(fit, data.time[rows]), plotted_values(fit)[rows]
    (rings,) = ax.plot(x, values, "o", markersize=7, fillstyle="none", color="#C00000", zorder=5)
    ax.plot(x, values, "o", markersize=2, color="black", zorder=5)  # a sample of the rows may lack them
    return [(rings, "doubtful measurement")]
