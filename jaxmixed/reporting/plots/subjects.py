"""The data with the fitted curves: all together, and a panel for each subject."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from jaxmixed import checks
from jaxmixed.data.labels import match_labels
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import has_sound_average
from jaxmixed.inference.curves.by_group import record_at
from jaxmixed.inference.curves.calibration import Limits
from jaxmixed.inference.curves.components import level_of
from jaxmixed.inference.curves.curves import mean_values
from jaxmixed.inference.curves.spans import time_spans
from jaxmixed.inference.curves.subject_curves import subject_curves, visits
from jaxmixed.inference.curves.tables import normal_quantile
from jaxmixed.inference.curves.times import before_the_seam
from jaxmixed.inference.summaries.groups import group_span, main_factor, settings_for
from jaxmixed.reporting.plots import canvas, text
from jaxmixed.reporting.plots.canvas import COLOURS, MAX_POINTS
from jaxmixed.reporting.plots.means import beyond_entries, draw_curve, grid_through
from jaxmixed.reporting.plots.measurements import censored_entries, draw_measurements, ring_outliers
from jaxmixed.reporting.wording import curves_name

MAX_CURVES, MAX_OWNERS, MAX_SIBLINGS = 400, 40, 30
MAX_PANELS = 100
PANELS = 12


def plot_overview(fit: Fitted, ax: Axes | None) -> Axes:
    factor, ax = main_factor(fit), canvas.one_axes(ax)
    settings = settings_for(fit, factor)
    entries: list[tuple[Any, str]] = []
    spans = [group_span(fit, setting) for setting in settings]
    with_average = fit.model.response.family is not None and has_sound_average(fit)
    for setting, span, colour in zip(settings, spans, COLOURS if factor else ("black",), strict=False):
        times, seen = grid_through(fit, span)
        x, mean = canvas.placed(fit, times), mean_values(fit, times, setting)
        outline = [withStroke(linewidth=4.5, foreground="white")]
        line = draw_curve(ax, x, mean, seen, color=colour, linewidth=2.5, zorder=4, path_effects=outline)
        entries.append((line, canvas.mean_name(fit) + f", {text.describe(setting)}" * bool(factor)))
        if with_average:
            average = mean_values(fit, times, setting, average="mean")
            ax.plot(x[seen], average[seen], "--", color=colour, linewidth=2, zorder=4, path_effects=outline)
        if fit.data is None:
            loadings = record_at(fit, setting).estimates.loadings(fit.model, before_the_seam(fit, times))
            half = normal_quantile(0.95) * np.linalg.norm(loadings, axis=1)
            centre = mean_values(fit, times, setting, scale="model")
            low, high = map(fit.model.response.link.inverse, (centre - half, centre + half))
            ax.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)
    if with_average:
        dashed = Line2D([], [], color="0.3" if factor else "black", linestyle="--")
        entries.append((dashed, "population's average"))
    entries += beyond_entries(fit, spans)
    if fit.data is None:
        said, shade = "", Patch(color="black", alpha=0.12, linewidth=0)
        entries.append((shade, "95% of curves" if fit.model.within else "95% of subjects' curves"))
    else:
        said = _draw_subjects(fit, ax, factor)
        thin = Line2D([], [], color="0.5" if factor else COLOURS[0], linewidth=0.8)
        dots = Line2D([], [], color="0.4", linestyle="", marker="o", markersize=2.5)
        if fit.model.within is not None:
            shown = canvas.sample(fit.description.n_subjects, MAX_OWNERS)
            key = _draw_thin_curves(fit, ax, shown, within=False, zorder=3, color="0.2", linewidth=1.0)
            entries.append((key, "subjects' curves"))
        entries += [(thin, _lowest_name(fit)), (dots, "measurements"), *censored_entries(fit)]
        entries += ring_outliers(fit, ax)
    canvas.time_axis(fit, ax.xaxis)
    canvas.value_axis(fit, ax)
    text.remark(ax, said, text.held_fixed(fit, settings))
    text.legend(ax, entries)
    return ax


def _lowest_name(fit: Fitted) -> str:
    within = fit.description.columns.within
    return "subjects' curves" if within is None else f"each {text.name(within)}"


def _draw_thin_curves(
    fit: Fitted, ax: Axes, codes: np.ndarray, within: bool, zorder: float, **style: Any
) -> Line2D:
    """Draws subjects' curves, or inner ones, each over its own times. Returns their key."""
    first, last = time_spans(fit, owners=not within)
    times = fit.model.mean.basis.grid(canvas.GRID_POINTS, first[codes], last[codes])
    style["alpha"] = canvas.faint(len(codes), 6)
    ax.add_collection(_lines(fit, codes, times, within, zorder=zorder, **style))
    return Line2D([], [], **style)


def _lines(fit: Fitted, codes: np.ndarray, times: np.ndarray, within: bool, **style: Any) -> LineCollection:
    estimates = subject_curves(fit, codes, times, within, Limits(uncertainty="plugin"))["estimate"]
    return LineCollection(list(np.stack([canvas.placed(fit, times), estimates], axis=-1)), **style)


def _draw_subjects(fit: Fitted, ax: Axes, factor: str | None) -> str:
    """Each curve runs only over its subject's own times. Returns what to say about sampling."""
    data, encoding = fit.subject_data("plot"), fit.model.mean.encoding
    subjects = canvas.sample(data.n_subjects, MAX_CURVES)
    own = visits(fit, subjects)
    rows = np.concatenate(own)
    shown = rows[canvas.sample(len(rows), MAX_POINTS)]
    first, last = (np.array([positions[end] for positions in own]) for end in (0, -1))
    basis = fit.model.mean.basis
    times = basis.grid(max(60, 4 * basis.size), basis.wrap(data.time[first]), basis.wrap(data.time[last]))

    def colours(at: np.ndarray, plain: str) -> Any:
        if factor is None or encoding is None or data.covariates is None:
            return plain
        codes, found = pd.factorize(data.covariates[factor].iloc[at])
        places = match_labels(pd.Index(encoding.levels[factor], dtype=object), pd.Index(found, dtype=object))
        return np.array(COLOURS)[places[codes]].tolist()

    overlap = np.sum(times[:, -1] - times[:, 0]) / (fit.model.random.high - fit.model.random.low)
    style: dict[str, Any] = {"linewidths": 0.7, "alpha": canvas.faint(int(overlap), 12), "zorder": 2}
    ax.add_collection(_lines(fit, subjects, times, True, colors=colours(first, COLOURS[0]), **style))
    opacity = canvas.faint(len(shown), 200)
    draw_measurements(fit, ax, shown, colours(shown, "0.3"), s=6, alpha=opacity, zorder=1)
    of_curves = canvas.said_of_sample(len(subjects), data.n_subjects, f"{curves_name(fit)}s")
    of_rows = canvas.said_of_sample(len(shown), data.n_obs, "measurements") * (len(shown) < len(rows))
    return f"{of_curves} {of_rows}".strip()


def plot_subjects(
    fit: Fitted, subjects: Any, ax: Any, n: int | None, level: float, within: bool
) -> np.ndarray:
    data, _ = fit.subject_data("plot_subjects"), level_of(fit, within)
    columns, labels = data.level(within)
    if subjects is None:
        n = (PANELS if ax is None else np.size(ax)) if n is None else n
        codes = canvas.sample(len(labels), checks.integer("n", n, 1, MAX_PANELS))
    else:
        is_one = columns.subject_parts and isinstance(subjects, tuple) and tuple not in map(type, subjects)
        codes = _codes(labels, [subjects] if is_one else subjects)
    times, (first, last) = canvas.grid(fit), time_spans(fit, owners=not within)
    # Each subject's ends join its grid, so that the solid line stops exactly at them.
    grids = np.sort(np.column_stack([np.tile(times, (len(codes), 1)), first[codes], last[codes]]))
    curves = subject_curves(fit, codes, grids, within, Limits(level))
    axes = canvas.panels(ax, len(codes), (2.4, 1.9), shared=True)
    mean = None if fit.model.mean.encoding else mean_values(fit, times, None)
    rings: list[tuple[Any, str]] = []
    for k, (code, at) in enumerate(zip(codes, grids, strict=True)):
        rows = np.flatnonzero((data.subject if within else fit.rows.owner) == code)
        panel, estimate = axes.flat[k], curves["estimate"][k]
        x, seen = canvas.placed(fit, at), (first[code] <= at) & (at <= last[code])
        shown = rows[canvas.sample(len(rows), MAX_POINTS)]
        limits = curves["lower"][k], curves["upper"][k]
        band = panel.fill_between(x, *limits, color=COLOURS[0], alpha=0.18, linewidth=0)
        (beyond,) = panel.plot(x, estimate, color=COLOURS[0], linewidth=1, linestyle=":")
        (curve,) = panel.plot(x, np.where(seen, estimate, np.nan), color=COLOURS[0], linewidth=1.8)
        siblings = _draw_siblings(fit, panel, code) if data.owners is not None and not within else []
        faint = {"s": 3, "alpha": canvas.faint(len(shown), 60 if siblings else 600)}
        style = {"s": 11} if len(shown) < 100 else faint
        draw_measurements(fit, panel, shown, "black", zorder=1 if siblings else 3, **style)
        rings = ring_outliers(fit, panel, rows) or rings
        entries = [
            (curve, _lowest_name(fit) if within else "subject's curve"),
            (beyond, "beyond its visits"),
            (band, f"{100 * level:g}% interval"),
            *siblings,
        ]
        if mean is not None:
            (dashed,) = panel.plot(canvas.placed(fit, times), mean, "--", color="0.45", linewidth=1)
            entries.append((dashed, canvas.mean_name(fit)))
        canvas.time_axis(fit, panel.xaxis, ticks=5)
        said = canvas.said_of_sample(len(shown), len(rows), "rows")
        title = text.name(columns.name_subject(labels[code])) + f"\n{said}" * bool(said)
        text.label(panel, title=title)
    for panel in axes.flat[: len(codes)]:
        canvas.value_axis(fit, panel)
    if ax is None:
        said = canvas.said_of_sample(len(codes), len(labels), "curves" if within else "subjects")
        _finish_figure(axes, entries + censored_entries(fit) + rings, said * (subjects is None))
    return axes


def _draw_siblings(fit: Fitted, ax: Axes, owner: int) -> list[tuple[Any, str]]:
    """Some of a subject's inner curves, each over its own times."""
    curves = np.flatnonzero(fit.subject_data("This").owners == owner)
    curves = curves[canvas.sample(len(curves), MAX_SIBLINGS)]
    key = _draw_thin_curves(fit, ax, curves, within=True, zorder=1.5, color=COLOURS[4], linewidth=0.8)
    return [(key, _lowest_name(fit))]


def _codes(labels: pd.Index, subjects: Any) -> np.ndarray:
    wanted = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
    if not 1 <= len(wanted) <= MAX_PANELS:
        raise DataError(f"subjects must hold 1 to {MAX_PANELS} labels; got {len(wanted):,}.")
    codes = match_labels(labels, pd.Index(wanted, dtype=object, tupleize_cols=False))
    if (codes < 0).any():
        raise DataError(
            f"The fit has no subject {wanted[codes.argmin()]!r}; its labels are like "
            f"{labels[:1].tolist()[0]!r}. For a number of panels, use n."
        )
    return codes


def _finish_figure(axes: np.ndarray, entries: list[tuple[Any, str]], said: str) -> None:
    """On a figure of our own, the panels share their axis titles and one legend."""
    figure = axes[0].figure
    text.write(figure.supxlabel("", fontsize="medium"), axes[0].get_xlabel())
    text.write(figure.supylabel("", fontsize="medium"), axes[0].get_ylabel())
    for panel in axes:
        panel.xaxis.label.set_visible(False)
        panel.yaxis.label.set_visible(False)
    style = {"frameon": False, "title_fontsize": "small", "ncols": min(len(axes), 4), "title": said or None}
    box = figure.legend(
        [key for key, _ in entries], ["x"] * len(entries), loc="outside upper center", **style
    )
    for artist, (_, words) in zip(box.get_texts(), entries, strict=True):
        text.write(artist, words)
