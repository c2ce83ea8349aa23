"""How subjects differ: the principal components and the covariance surface."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmixed import checks
from jaxmixed.fitted.record import Fitted
from jaxmixed.plots import canvas, text
from jaxmixed.plots.canvas import COLOURS
from jaxmixed.posterior.components import covariance, principal_components

NO_VARIATION = "The subjects' curves do not differ from the mean."
UNSPANNED = "No subject spans some pairs of times, so these shapes rest partly on assumption."


def plot_components(fit: Fitted, ax: Axes | None, n: int | None) -> Axes:
    times = canvas.grid(fit)
    components = principal_components(fit, n, times)
    shares = components.share
    # By default, as many as it takes to reach 99% of the variance, up to four.
    count = len(shares) if n is not None else min(4, len(shares), int(np.sum(np.cumsum(shares) < 0.99)) + 1)
    ax, x, entries = canvas.one_axes(ax), canvas.placed(fit, times), []
    ax.plot(x[[0, -1]], [0, 0], color="0.4", linewidth=0.8)
    for k, name in enumerate(components.functions.columns[:count]):
        # Scaled by its standard deviation, a component is in the value's units and as large as it matters.
        deviation = components.functions[name].to_numpy() * np.sqrt(components.eigenvalues[k])
        (line,) = ax.plot(x, deviation, color=COLOURS[k % len(COLOURS)], linewidth=2)
        entries.append((line, f"{name}: {shares[k]:.1%}"))
    canvas.time_axis(fit, ax.xaxis)
    text.label(ax, y=f"shift in {canvas.model_scale_name(fit)} at +1 sd")
    text.remark(
        ax,
        NO_VARIATION * (fit.estimates.fitted_rank == 0),
        UNSPANNED * (fit.estimates.fitted_rank > 0 and not fit.description.spanned.all()),
    )
    if entries:
        text.legend(ax, entries, "share of variance")
    return ax


def plot_covariance(fit: Fitted, correlation: bool, ax: Axes | None) -> Axes:
    checks.flag("correlation", correlation)
    times = canvas.grid(fit, 121)
    surface = covariance(fit, times)
    values, unspanned = surface.correlation if correlation else surface.covariance, ~surface.spanned
    # The colours are scaled to where there are data: elsewhere the surface may be anything.
    known = values[surface.spanned & np.isfinite(values)]
    limit = 1.0 if correlation else float(np.abs(known).max(initial=0)) or 1.0
    colours, lowest = ("RdBu_r", -limit) if known.min(initial=0) < 0 else ("Reds", 0.0)
    ax, x = canvas.one_axes(ax, (6.0, 4.9)), canvas.placed(fit, times)
    mesh = ax.pcolormesh(
        x, x, values, cmap=colours, vmin=lowest, vmax=limit, shading="nearest", rasterized=True
    )
    if unspanned.any():
        region: dict[str, Any] = {"levels": [0.5, 1.5], "colors": [(1.0, 1.0, 1.0, 0.75)], "hatches": ["//"]}
        ax.contourf(x, x, unspanned.astype(float), **region).set(edgecolor="0.55", linewidth=0.6)
        key = Patch(facecolor="white", edgecolor="0.55", hatch="///")
        text.legend(ax, [(key, "no subject spans both times")], loc="upper left", framealpha=1)
    ax.set(xlim=x[[0, -1]], ylim=x[[0, -1]], aspect="equal")
    canvas.time_axis(fit, ax.xaxis, ticks=6)
    canvas.time_axis(fit, ax.yaxis, ticks=6)
    bar = ax.figure.colorbar(mesh, ax=ax)
    text.label(
        bar.ax, y=f"{'correlation' if correlation else 'covariance'} of {canvas.model_scale_name(fit)}"
    )
    text.remark(ax, NO_VARIATION * (fit.estimates.fitted_rank == 0))
    return ax
