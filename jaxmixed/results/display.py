"""A fit's plots, its report and its display in a notebook. Matplotlib loads with the first plot."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmixed.results.curves import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmixed.results.fit import Fit
    from jaxmixed.results.selection import Selection


class Reporting:
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that works offline: the data, the model, the plots and what to watch for."""
        from jaxmixed.atomic import atomic_path
        from jaxmixed.report.findings import Findings
        from jaxmixed.report.page import render_report

        with atomic_path(path) as temporary:
            temporary.write_bytes(render_report(Findings(cast("Fit | Selection", self))))

    def _repr_html_(self) -> str:
        from jaxmixed.report.findings import Findings
        from jaxmixed.report.page import render_summary

        return render_summary(Findings(cast("Fit | Selection", self)))


class Display(Reporting, Curves):
    def plot(self, ax: Axes | None = None) -> Axes:
        """The measurements, the subjects' curves and the mean; a mean for each group if there is a factor."""
        from jaxmixed.plots.subjects import plot_overview

        return plot_overview(self, ax)

    def plot_subjects(
        self, subjects: Any = None, ax: Any = None, *, n: int | None = None, level: float = 0.95
    ) -> np.ndarray:
        """A panel for each subject, with its measurements, curve and pointwise interval.

        Args:
            subjects: Labels. By default a seeded random sample.
            ax: An array of axes, at least one for each subject.
            n: The size of that sample; by default 12, or one for each of `ax`.
            level: The intervals' coverage.
        """
        from jaxmixed.plots.subjects import plot_subjects

        return plot_subjects(self, subjects, ax, n, level)

    def plot_mean(
        self, by: Any = None, derivative: int = 0, ax: Axes | None = None, *, level: float = 0.95
    ) -> Axes:
        """The mean curve, or its derivative, with a pointwise interval and a simultaneous band.

        `by` draws several: it names a factor (a curve a level) or a numeric covariate (its 10th, 50th and
        90th percentiles), or is a list of mappings from covariates to values.
        """
        from jaxmixed.plots.means import plot_mean

        return plot_mean(self, by, derivative, ax, level)

    def plot_difference(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        ax: Axes | None = None,
        *,
        derivative: int = 0,
        level: float = 0.95,
    ) -> Axes:
        """`difference(first, second)` with both bands, marked where the simultaneous one excludes zero."""
        from jaxmixed.plots.means import plot_difference

        return plot_difference(self, first, second, ax, derivative, level)

    def plot_components(self, ax: Axes | None = None, *, n: int | None = None) -> Axes:
        """Principal components, each times its standard deviation; by default up to four, to reach 99%."""
        from jaxmixed.plots.variation import plot_components

        return plot_components(self, ax, n)

    def plot_covariance(self, correlation: bool = False, ax: Axes | None = None) -> Axes:
        """The covariance or correlation of subjects' curves, hatched where no subject spans both times."""
        from jaxmixed.plots.variation import plot_covariance

        return plot_covariance(self, correlation, ax)

    def plot_residuals(self, ax: Any = None) -> np.ndarray:
        """Three panels of standardized residuals: against time, predictions and normal quantiles."""
        from jaxmixed.plots.residuals import plot_residuals

        return plot_residuals(self, ax)


class SelectionDisplay(Reporting):
    def plot(self, criterion: str | None = None, ax: Axes | None = None) -> Axes:
        """A heat map of how far each candidate is behind the best, by default in the choosing criterion."""
        from jaxmixed.plots.criteria import plot_criterion

        return plot_criterion(cast("Selection", self), criterion, ax)
