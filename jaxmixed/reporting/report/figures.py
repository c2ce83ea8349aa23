"""The report's pictures. Each panel is an image of its own, so that a narrow screen can stack them."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from jaxmixed.api.fit import Fit, record_of
from jaxmixed.api.selection import choice_of
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import has_sound_average
from jaxmixed.inference.curves.curves import curve_table, difference_contrast
from jaxmixed.inference.curves.predictive import has_distribution
from jaxmixed.inference.curves.times import highest_derivative
from jaxmixed.inference.summaries.groups import Setting, main_factor, settings_for
from jaxmixed.reporting.plots.text import describe
from jaxmixed.reporting.report.findings import Findings, has_centiles

# A phone shows a picture about 3.6 inches wide, so only the first has a wider form for other screens.
WIDE, NARROW, HALF, SMALL = (8.4, 5.2), (4.2, 5.4), (4.4, 4.1), (3.5, 2.9)
DOTS_PER_INCH = 170
SUBJECT_PANELS = 9
MAX_COVARIATES = 4  # that get a plot each
MAX_DIFFERENCES = 6
MAX_LEVELS = 16


@dataclass(frozen=True)
class Picture:
    source: str  # a data URL
    description: str
    for_phones: str | None = None


def draw_pictures(findings: Findings) -> dict[str, list[Picture]]:
    """The pictures of each section; an empty list for one that does not apply."""
    fit, record, selection = findings.fit, findings.fitted, findings.selection
    pictures: dict[str, list[Picture]] = {"within": [], "subjects": [], "residuals": [], "criterion": []}
    # The page should look the same whatever style the caller has set; the context restores that style.
    with matplotlib.style.context("default"):
        caption = "Measurements, subjects' curves and the mean"
        wide, narrow = (_save(fit.plot(_axes(size)), caption) for size in (WIDE, NARROW))
        pictures["overview"] = [replace(wide, for_phones=narrow.source)]
        pictures["centiles"] = [
            _save(fit.plot_centiles(at=setting, ax=_axes()), "Centiles of the measurements")
            for setting in settings_for(record, main_factor(record))
            if has_centiles(record)
        ]
        pictures["mean"] = list(_means(fit))
        pictures["differences"] = [
            _save(fit.plot_difference(one, other, ax=_axes()), f"{describe(one)} against {describe(other)}")
            for one, other in _comparisons(record)[:MAX_DIFFERENCES]
        ]
        pictures["variation"] = [
            _save(fit.plot_components(_axes()), "The main ways in which subjects differ"),
            _save(fit.plot_covariance(True, _axes()), "The correlation between two times"),
        ]
        if record.model.within is not None:
            shares, components = fit.plot_variance_shares(_axes()), fit.plot_components(_axes(), within=True)
            pictures["within"] = [
                _save(shares, "The share of variation that is between subjects"),
                _save(components, "The main ways in which a subject's curves differ"),
            ]
        if record.data is not None:
            pictures["subjects"] = _subjects(fit, min(SUBJECT_PANELS, len(record.data.outer[1])))
        if record.data is not None and has_distribution(record):
            axes = fit.plot_residuals([_axes(SMALL) for _ in range(3)])
            against = ("time", "predictions", "normal quantiles")
            pictures["residuals"] = [
                _save(ax, f"Residuals against {x}") for ax, x in zip(axes, against, strict=True)
            ]
        if selection is not None and len(choice_of(selection).candidates) > 1:
            pictures["criterion"] = [_save(selection.plot(ax=_axes((5.0, 4.6))), "The candidates' scores")]
    return pictures


def _means(fit: Fit) -> Iterator[Picture]:
    record = record_of(fit)
    factor = main_factor(record)
    yield _save(fit.plot_mean(factor, ax=_axes()), "The mean curve")
    if has_sound_average(record):
        yield _save(fit.plot_mean(factor, average="mean", ax=_axes()), "The population's average")
    if highest_derivative(record) > 0 and record.model.mean.basis.size > 1:
        encoding = record.model.mean.encoding  # groups that differ by a constant change at the same rate
        by = factor if encoding and encoding.varying_names else None
        yield _save(fit.plot_mean(by, derivative=1, ax=_axes()), "The mean curve's rate of change")
    for column in _plotted_covariates(record):
        if column != factor:
            yield _save(fit.plot_mean(column, ax=_axes()), f"The mean curve by {column}")


def _plotted_covariates(fit: Fitted) -> list[str]:
    if (encoding := fit.model.mean.encoding) is None:
        return []
    levels = encoding.levels
    usable = [
        c for c in encoding.columns if (len(levels[c]) <= MAX_LEVELS if c in levels else fit.data is not None)
    ]
    return sorted(usable, key=lambda column: column not in encoding.varying_terms)[:MAX_COVARIATES]


def _comparisons(fit: Fitted) -> list[tuple[Setting, Setting]]:
    """The pairs to plot for effects that are curves: each level against the first, or high against low."""
    encoding, pairs = fit.model.mean.encoding, []
    for column in _plotted_covariates(fit):
        assert encoding is not None
        first, *others = settings_for(fit, column)
        for other in others if column in encoding.levels else others[-1:]:
            se = curve_table(difference_contrast(fit, other, first, scale="model"), None)["se"].dropna()
            if len(se) and np.ptp(se) > 1e-9 * se.max():  # constant effects are in the table
                pairs.append((other, first))
    return pairs


def _subjects(fit: Fit, count: int) -> list[Picture]:
    axes = fit.plot_subjects(ax=[_axes(SMALL) for _ in range(count)])
    limits = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())
    # Laying out takes longer than drawing, and panels with the same ticks and height of title can share it.
    positions: dict[tuple, Bbox] = {}
    pictures = []
    for ax in axes:
        margins = ax.get_xlim(), ax.title.get_window_extent().height
        if margins in positions:
            ax.figure.set_layout_engine("none")
            ax.set_position(positions[margins])
        pictures.append(_save(ax, f"The curve of {ax.get_title()}"))
        positions[margins] = ax.get_position()
    return pictures


def _axes(size: tuple[float, float] = HALF) -> Axes:
    figure = Figure(figsize=size, dpi=DOTS_PER_INCH, layout="constrained")
    FigureCanvasAgg(figure)  # without pyplot, so no window opens
    return figure.subplots()


def _save(ax: Any, description: str) -> Picture:
    content = io.BytesIO()
    ax.figure.canvas.print_png(content, metadata={"Software": None})  # `savefig` would draw twice
    return Picture("data:image/png;base64," + base64.b64encode(content.getvalue()).decode(), description)
