"""How subjects differ: the principal components and the covariance surface."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmixed import checks
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.components import covariance, level_of, principal_components
from jaxmixed.inference.curves.shares import variance_shares
from jaxmixed.reporting.plots import canvas, text
from jaxmixed.reporting.plots.canvas import COLOURS

UNSPANNED = "No subject spans some pairs of times, so these shapes rest partly on assumption."


def _on_level(fit: Fitted, within: bool) -> str:
    varies = level_of(fit, within).rank > 0
    if within:
        inner = text.name(fit.description.columns.within)
        return f"From one {inner} to another." if varies else "A subject's curves do not differ."
    if not varies:
        return "The subjects' curves do not differ from the mean."
    return "Between subjects." if len(fit.model.levels) > 1 else ""


def plot_variance_shares(fit: Fitted, ax: Axes | None, level: float) -> Axes:
    times = canvas.grid(fit)
    shares, ax, x = variance_shares(fit, times, level), canvas.one_axes(ax), canvas.placed(fit, times)
    band = ax.fill_between(x, shares["lower"], shares["upper"], color=COLOURS[0], alpha=0.2, linewidth=0)
    (line,) = ax.plot(x, shares["share"].to_numpy(), color=COLOURS[0], linewidth=2)
    ax.set_ylim(0, 1)
    ax.yaxis.set_major_formatter("{x:.0%}")
    canvas.time_axis(fit, ax.xaxis)
    text.label(ax, y="share of the curves' variance")
    text.remark(ax, f"The rest is from one {text.name(fit.description.columns.within)} to another.")
    text.legend(ax, [(line, "between subjects"), (band, f"{100 * level:g}% interval")])
    return ax


def plot_components(fit: Fitted, ax: Axes | None, n: int | None, within: bool) -> Axes:
    times = canvas.grid(fit)
    components = principal_components(fit, n, times, within)
    shares = components.share
    # By default, as many as it takes to reach 99% of the variance, up to four.
    count = len(shares) if n is not None else min(4, len(shares), int(np.sum(np.cumsum(shares) < 0.99)) + 1)
    ax, x, entries = canvas.one_axes(ax), canvas.placed(fit, times), []
    ax.plot(x[[0, -1]], [0, 0], color="0.4", linewidth=0.8)
    for k, name in enumerate(components.functions.columns[:count]):
        # Scaled by its standard deviation, a component is in the value's units and as large as it matters.
        deviation = components.functions[name].to_numpy() * np.sqrt(components.eigenvalues[k])
        (line,) = ax.plot(x, deviation, color=COLOURS[k % len(COLOURS)], linewidth=2)
        entries.append((line, f"{name}: {shares[k]:.1%}" + " of the variance" * (k == 0)))
    canvas.time_axis(fit, ax.xaxis)
    text.label(ax, y=f"shift in {canvas.model_scale_name(fit)} at +1 sd")
    unspanned = not (covariance(fit, None, True).spanned if within else fit.description.spanned).all()
    text.remark(ax, _on_level(fit, within), UNSPANNED * (level_of(fit, within).rank > 0 and unspanned))
    if entries:
        text.legend(ax, entries)
    return ax


def plot_covariance(fit: Fitted, correlation: bool, ax: Axes | None, within: bool) -> Axes:
    checks.flag("correlation", correlation)
    times = canvas.grid(fit, 121)
    surface = covariance(fit, times, within)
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
        text.legend(ax, [(key, "no subject spans both times")])
    ax.set(xlim=x[[0, -1]], ylim=x[[0, -1]], aspect="equal")
    canvas.time_axis(fit, ax.xaxis, ticks=6)
    canvas.time_axis(fit, ax.yaxis, ticks=6)
    name = f"{'correlation' if correlation else 'covariance'} of {canvas.model_scale_name(fit)}"
    text.label(ax.figure.colorbar(mesh, ax=ax).ax, y=name)
    text.remark(ax, _on_level(fit, within), "Noise included." * fit.model.noise_is_in_cov)
    return ax
