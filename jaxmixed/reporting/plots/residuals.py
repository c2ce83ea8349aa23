"""Residual diagnostics."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.predictive import Tails
from jaxmixed.reporting.plots import canvas, text
from jaxmixed.reporting.plots.canvas import COLOURS, MAX_POINTS

TAIL = 100  # the most extreme residuals of each sign are always on the quantile plot
ROWS_PER_BIN = 40


def left_out(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Each row's prediction from all the other rows, and its standardized error.

    The two are independent under the model. Against ordinary fitted values, which are shrunk toward the
    mean, even a true model's residuals would show a slope.
    """
    rows, (estimate, error) = fit.rows_for("plot_residuals"), fit.at_rows
    noise, residuals = fit.noise_variance(rows), rows.value - estimate
    variance = np.maximum(noise - error, 1e-8 * noise)
    predicted = rows.value - residuals * noise / variance
    if rows.measured is None:
        return predicted, residuals / np.sqrt(variance)
    tails = Tails.of(fit, rows.measured, predicted, error * noise / variance, "plot_residuals")
    return predicted, tails.random_z()


def plot_residuals(fit: Fitted, ax: Any) -> np.ndarray:
    data, (predicted, residuals) = fit.subject_data("plot_residuals"), left_out(fit.individual)
    axes = canvas.panels(ax, 3, (3.6, 3.2))
    by_time, by_prediction, quantiles = axes.flat[:3]
    _scatter(by_time, canvas.placed_rows(fit, data.time), residuals)
    canvas.time_axis(fit, by_time.xaxis, ticks=5)
    _scatter(by_prediction, predicted, residuals)
    text.label(by_prediction, x=f"predicted {canvas.model_scale_name(fit)}")
    _quantiles(quantiles, residuals)
    for panel in axes.flat[:3]:
        text.label(panel, y=f"{'quantile' if fit.model.response.approximate else 'standardized'} residual")
    return axes


def _scatter(ax: Axes, x: np.ndarray, residuals: np.ndarray) -> None:
    shown = canvas.sample(len(x), MAX_POINTS)
    opacity: Any = np.where(np.abs(residuals[shown]) > 3, 1.0, canvas.faint(len(shown), 150))
    ax.scatter(x[shown], residuals[shown], s=7, color=COLOURS[0], linewidths=0, alpha=opacity)
    ax.axhline(0, color="0.4", linewidth=0.8)
    # Bins of all the rows, not of the sample. Equal times share a bin.
    edges = np.quantile(x, np.linspace(0, 1, min(len(x) // ROWS_PER_BIN, 15) + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    sizes = np.bincount(bins)
    if len(sizes) > 1:
        centre, mean, square = (np.bincount(bins, terms) / sizes for terms in (x, residuals, residuals**2))
        spread = 2 * np.sqrt(np.maximum(square - mean**2, 0))
        (line,) = ax.plot(centre, mean, color=COLOURS[1], linewidth=1.5)
        limits = np.column_stack([mean - spread, mean + spread])
        dashed, _ = ax.plot(centre, limits, "--", color=COLOURS[1], linewidth=1)
        text.legend(ax, [(line, "local mean"), (dashed, "± 2 local sd")])
    text.remark(ax, canvas.said_of_sample(len(shown), len(x), "rows"))


def _quantiles(ax: Axes, residuals: np.ndarray) -> None:
    count = len(residuals)
    ranks = np.arange(count)
    if count > MAX_POINTS:
        ranks = np.unique(np.concatenate([ranks[:TAIL], ranks[:: count // (MAX_POINTS // 2)], ranks[-TAIL:]]))
    ax.scatter(ndtri((ranks + 0.5) / count), np.sort(residuals)[ranks], s=7, color=COLOURS[0], linewidths=0)
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    text.label(ax, "normal quantile")
