"""The result of `fit` and `smooth`. Each method hands the record to a function in a folder below.

Plots, the report, inference and saving load with their first use, so that a new process waits less.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxmixed.api.fit_answers import Answers, on_own_devices
from jaxmixed.api.fit_views import Views
from jaxmixed.api.summary import Text, on_findings, on_model
from jaxmixed.estimation.fitted.parts import Convergence, read_only
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves import curves, prediction
from jaxmixed.inference.curves.by_group import record_at
from jaxmixed.inference.curves.calibration import Limits, Uncertainty
from jaxmixed.inference.curves.components import (
    Components,
    Covariance,
    covariance,
    history_scores,
    principal_components,
)
from jaxmixed.inference.curves.outliers import outlier_table
from jaxmixed.inference.curves.scales import Average, Scale, curves_at_rows, values_at_rows
from jaxmixed.model.families.family import named
from jaxmixed.notes import texts_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmixed.inference.testing.bootstrap import Bootstrap


@on_own_devices
class Fit(Answers, Views):
    """A fitted model. It is immutable; arrays are float64, in the user's units and the bases of `basis()`."""

    @property
    def mean_basis(self) -> int:
        """The number of basis functions in the mean curve."""
        return self._record.model.mean.basis.size

    @property
    def random_basis(self) -> int:
        """The number of basis functions in a subject's deviation from the mean."""
        return self._record.model.random.size

    @property
    def within_basis(self) -> int | None:
        """The number of basis functions in an inner curve's deviation; None without `within`."""
        within = self._record.model.within
        return None if within is None else within.size

    @property
    def domain(self) -> tuple[Any, Any]:
        """The ends of the bases, in the user's kind of time."""
        return self._record.domain

    @property
    def n_subjects(self) -> int:
        return self._record.description.n_subjects

    @property
    def n_within(self) -> int | None:
        """The inner curves of all subjects; None without `within`."""
        return self._record.description.n_within

    @property
    def n_obs(self) -> int:
        return self._record.description.n_obs

    @property
    def n_dropped(self) -> int:
        """Rows of the input left out for a missing entry or a zero weight."""
        return self._record.description.n_dropped

    @property
    def mean_coef(self) -> np.ndarray:
        """β: the mean curve's coefficients, then those of each varying effect, then the constant effects."""
        return read_only(self._record.estimates.mean_coef)

    @property
    def mean_cov(self) -> np.ndarray:
        """The covariance of β, given Γ and σ²."""
        return read_only(self._record.estimates.mean_root @ self._record.estimates.mean_root.T)

    @property
    def random_cov(self) -> np.ndarray:
        """Γ, the covariance of the subjects' coefficients. With `spread_by`, that of all groups together."""
        return read_only(self._record.estimates.covariances[0])

    @property
    def within_cov(self) -> np.ndarray | None:
        """Δ, the covariance of the inner curves' coefficients; None without `within`."""
        return next(map(read_only, self._record.estimates.covariances[1:]), None)

    @property
    def noise_var(self) -> float:
        """σ². Where the noise changes with time, its geometric mean over the rows. Under a family, 1."""
        return self._record.estimates.noise_var

    @property
    def transform(self) -> str | float | None:
        """The transform of the values: "log", "sqrt" or a Box-Cox power; None for none."""
        transform = self._record.model.response.transform
        return None if transform is None else transform.key

    @property
    def family(self) -> str:
        """The family's name, or "normal"."""
        family = self._record.model.response.family
        return "normal" if family is None else family.name

    @property
    def dispersion(self) -> float | None:
        """The family's dispersion, if any. A negative binomial's variance is mean + dispersion × mean²."""
        return self.family_params.get("dispersion")

    @property
    def family_params(self) -> dict[str, float]:
        """The family's estimated parameters by name, such as `dispersion` and `zero_probability`."""
        return named(self._record.model.response.family, self._record.estimates.family)

    @property
    def random_coef(self) -> pd.DataFrame:
        """The γ_i: a row for each subject, indexed by its label."""
        labels = self._record.labels("random_coef")
        return pd.DataFrame(self._record.effects, index=labels, copy=True)

    @property
    def within_coef(self) -> pd.DataFrame | None:
        """The δ_ij: a row for each inner curve, by its subject's label and its own. None without `within`."""
        if self._record.model.within is None:
            return None
        labels = self._record.labels("within_coef", within=True)
        return pd.DataFrame(self._record.within_effects, index=labels, copy=True)

    @property
    def rank(self) -> int:
        """The rank of the fitted Γ."""
        return self._record.estimates.ranks[0]

    @property
    def singular(self) -> bool:
        """Γ or Δ has a lower rank than it was allowed. That is a valid result, and a common one."""
        return self._record.singular

    @property
    def convergence(self) -> Convergence:
        """How the optimization went."""
        return self._record.convergence

    @property
    def converged(self) -> bool:
        """The result is a maximum, by the first- and second-order conditions."""
        return self.convergence.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """How the input was read, and what to know about the result."""
        return texts_of(self._record.notes)

    @property
    def mean_penalty(self) -> float:
        """ζ; 0 without a penalty on the mean."""
        return self._record.model.mean_strength

    @property
    def reml(self) -> bool:
        return self._record.model.reml

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood, without any penalty; the restricted one with `reml=True`."""
        return self._record.criteria.loglik

    @property
    def n_params(self) -> float:
        """The number of parameters; an effective number under penalties."""
        return self._record.criteria.n_params

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the mean model."""
        return self._record.criteria.edf

    @property
    def aic(self) -> float:
        return self._record.criteria.aic

    @property
    def bic(self) -> float:
        """The BIC, with n the number of subjects."""
        return self._record.criteria.bic

    @property
    def bic_i(self) -> float:
        """The paper's BIC_I, NaN where I(θ) is not positive definite. Under a penalty, the BIC of Konishi,
        Ando and Imoto for penalized estimates, of which BIC_I is the unpenalized case."""
        return self._record.criteria.bic_i

    @property
    def bic_i_scaled(self) -> float:
        """BIC_I made independent of the units and defined at singular fits."""
        return self._record.criteria.bic_i_scaled

    @property
    def gic(self) -> float:
        """Konishi and Kitagawa's generalized information criterion; NaN for REML."""
        return self._record.gic

    @property
    def caic(self) -> float:
        """Vaida and Blanchard's conditional AIC, which judges the subjects' curves."""
        return self._record.caic

    def information(self) -> np.ndarray:
        """The paper's I(θ) for θ = (β, vech Γ, σ²), with vech in `np.triu_indices` order.

        Under a family its `family_params` stand in place of σ². With `within`, vech Δ follows vech Γ.
        After `fit` with `spread_by`, the covariances of each group follow β in turn, and then each one's σ².
        """
        from jaxmixed.inference.testing.coefficients import information_matrix

        return information_matrix(self._record)

    @property
    def fitted(self) -> np.ndarray:
        """Each subject's curve at its rows, in the input's row order; NaN for a dropped row."""
        self._record.subject_data("fitted")
        return self._record.in_input_order(curves_at_rows(self._record))

    @property
    def residuals(self) -> np.ndarray:
        """The values less `fitted`; successes count as a share of their trials."""
        self._record.subject_data("residuals")
        return self._record.in_input_order(values_at_rows(self._record) - curves_at_rows(self._record))

    def predict(
        self,
        new: Any,
        history: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        *,
        interval: Literal["curve", "observation"] = "curve",
        extrapolate: bool = False,
        uncertainty: Uncertainty = "corrected",
        replicates: int = 200,
        seed: Any = 0,
        scale: Scale = "data",
        average: Average = "median",
        within: bool = True,
    ) -> pd.DataFrame:
        """Subjects' curves at the rows of `new`, with intervals.

        Args:
            new: A table with the fit's subject and time columns, and its covariates. With the column of
                `within` it gives inner curves, and without it the subjects' own.
            history: Measurements, in the fit's columns, of subjects to predict without refitting. They
                replace the fit's own rows for a subject that has both; with `within`, for an inner curve.
            level: The intervals' coverage.
            derivative: 1 for velocity and 2 for acceleration, in the fit's time unit.
            interval: "curve", or "observation" to add the noise of a new measurement.
            extrapolate: Allow times outside the domain, where the bases continue their end pieces.
            uncertainty: How the limits allow for Γ and σ² being estimates: "corrected" by a formula, "full"
                also by a parametric bootstrap, or "plugin" not at all, which is estimate ± z × se.
            replicates, seed: Of that bootstrap.
            scale: Under a transform or a family: "data" for the data's units, or "model" for the logarithm,
                the root or the logit. A rate is multiplied by the exposure, if `new` has that column.
            average: In the data's units, the "median" or the "mean" of what the value may be.
            within: False for the subjects' own curves, even if `new` names inner ones.

        Returns:
            A row for each row of `new`, with its index: subject, time, `estimate`, `se`, `lower`, `upper`
            and `source`. That is "fit", "history", or "mean" for a subject with no data, whose estimate is
            the mean curve and whose interval covers the differences between subjects; or "subject" for a
            new inner curve of a known one. `se` includes the uncertainty in β, and takes Γ and σ² as known.
        """
        limits = Limits(level, uncertainty, replicates, seed)
        return prediction.predict(
            self._record, new, history, limits, derivative, interval, extrapolate, scale, average, within
        )

    def noise_variance(self, times: Any, *, at: Mapping[str, Any] | None = None) -> np.ndarray:
        """The variance of a measurement of weight 1 at these times. `at` names a group of `spread_by`."""
        return prediction.noise_variance(record_at(self._record, at), times)

    def mean_curve(
        self,
        times: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        *,
        at: Mapping[str, Any] | None = None,
        extrapolate: bool = False,
        uncertainty: Uncertainty = "corrected",
        replicates: int = 200,
        seed: Any = 0,
        scale: Scale = "data",
        average: Average = "median",
    ) -> pd.DataFrame:
        """The mean curve with a pointwise interval and a simultaneous band.

        Args:
            times: By default an even grid over the domain.
            level: The coverage of the interval at each time, and of the band over the whole domain.
            derivative: 1 for velocity and 2 for acceleration, in the fit's time unit.
            at: Covariate values by column. Others are at their first level or their mean.
            extrapolate: Allow times outside the domain. The band's guarantee does not reach there.
            uncertainty, replicates, seed, scale: As in `predict`.
            average: Under a transform or a family: "median" for the typical subject's curve, or "mean" for
                the population's average.

        Returns:
            A row a time: the time, `estimate`, `se`, `lower`, `upper`, `band_lower` and `band_upper`. Unless
            `uncertainty="plugin"`, `se` allows for the variances being estimates, as in `group_means`.
        """
        contrast = curves.mean_contrast(self._record, at, derivative, scale, average)
        limits = Limits(level, uncertainty, replicates, seed)
        return curves.curve_table(contrast, times, limits, extrapolate, asked=True)

    def difference(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        times: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        *,
        extrapolate: bool = False,
        uncertainty: Uncertainty = "corrected",
        replicates: int = 200,
        seed: Any = 0,
        scale: Scale = "data",
        average: Average = "median",
        ratio: bool | None = None,
    ) -> pd.DataFrame:
        """The mean curve at the covariate values `first` less that at `second`. See `mean_curve`.

        Curves that are modelled as logarithms are compared by their ratio, and probabilities by their odds
        ratio, unless `ratio=False`. Under a transform or a family, `attrs["measure"]` says which it is.
        """
        contrast = curves.difference_contrast(self._record, first, second, derivative, scale, average, ratio)
        limits = Limits(level, uncertainty, replicates, seed)
        return curves.curve_table(contrast, times, limits, extrapolate, asked=True)

    def covariance(
        self, times: Any = None, *, within: bool = False, at: Mapping[str, Any] | None = None
    ) -> Covariance:
        """The covariance and correlation of the subjects' curves, by default on an even grid.

        Here and for components, scores and their plots, `within=True` asks for the inner curves. `at` names a
        group of `spread_by`, as in {"arm": "drug"}; by default the groups are averaged by their sizes.
        """
        return covariance(record_at(self._record, at), times, within)

    def variance_shares(self, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """For a fit with `within`: how much of the curves' variation at each time is between subjects.

        Returns:
            A row a time: the variances `between` subjects, `within` them and of the `noise`; `share`, or
            between / (between + within); and its interval, `lower` and `upper`.
        """
        from jaxmixed.inference.curves.shares import variance_shares

        return variance_shares(self._record, times, level)

    def components(self, n: int | None = None, times: Any = None, *, within: bool = False) -> Components:
        """The first `n` principal components of the subjects' curves, in L² over the domain.

        By default `n` is the rank of Γ; components beyond it have no variance. Each function's integral is
        positive, or if that is zero, its first Legendre coefficient that is not.
        """
        return principal_components(self._record, n, times, within)

    def scores(
        self, history: Any, n: int | None = None, *, extrapolate: bool = False, within: bool = False
    ) -> pd.DataFrame:
        """The component scores of the subjects measured in `history`, a row each, without refitting."""
        return history_scores(self._record, history, n, extrapolate, within)

    def coefficients(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """A row for each entry of β: estimate, se, df, t, p_value, lower, upper.

        The degrees of freedom are Satterthwaite's, as in lmerTest. A penalized coefficient has a posterior
        standard error and interval, and NaN for t and p_value: use `test`.

        Args:
            level: Of the intervals.
            robust: Use cluster-robust errors, which hold even if the subjects' covariance is misspecified.
        """
        from jaxmixed.inference.testing.coefficients import coefficient_table

        return coefficient_table(self._record, level, robust)

    def test(
        self, term: str | None = None, *, robust: bool = False, method: str | None = None
    ) -> pd.DataFrame:
        """F tests that a term is zero, given all others: statistic, df_num, df_den, p_value.

        For a `varying` term the null is that its curves are zero at all times. In a penalized fit the test
        uses the unpenalized estimate of each curve's smoothest shapes.

        Args:
            term: A term of `covariates` or `varying`. By default there is a row for each.
            robust: Use the cluster-robust covariance, with a small-sample correction.
            method: "kenward-roger", the default, tests at REML estimates of the variances even if the fit is
                by maximum likelihood. "satterthwaite" tests at the fit's own, as lmerTest does.
        """
        from jaxmixed.inference.testing.term_tests import term_tests

        return term_tests(self._record, term, robust, method)

    def outliers(self) -> pd.DataFrame:
        """A row for each doubtful measurement, under its index in the input; the most doubtful first.

        Columns:
            The subject, the time and the value.
            expected: What the subject's other rows predict.
            z: The value's distance from that, in standard deviations. Rows beyond 4 are listed.
            weight: The share of its usual weight that the row had in the fit. Only `smooth` lowers it.
        """
        return outlier_table(self._record)

    def influence(self) -> pd.DataFrame:
        """A row a subject, the most unusual first.

        Columns:
            n_obs: The subject's rows.
            cook_mean, cook_variance: Cook's distances for β and for (Γ, σ²): the squared change from leaving
                the subject out, in standard errors, per parameter.
            outlier: The squared Mahalanobis distance of its rows from the other subjects' mean.
            p_value, p_adjusted: Of `outlier`, as χ² on n_obs; and that times the number of subjects.
        """
        from jaxmixed.inference.testing.influence import influence_table

        return influence_table(self._record)

    def simulate(
        self, design: Any = None, *, seed: Any = None, n_subjects: int | None = None
    ) -> pd.DataFrame:
        """Draw new subjects from the fitted model.

        Args:
            design: A table with the fit's subject and time columns, its covariates and optionally weights.
                Without a subject column it is the schedule of each of `n_subjects`. By default, the
                fit's own rows.
            seed: A whole number or a NumPy generator. Without one, every call differs.
            n_subjects: How many, labelled from 1. Without `design`, each has the schedule and covariates of
                one of the fit's subjects, picked at random.

        Returns:
            A long table in the fit's columns, and `truth`: the subject's curve without noise.
        """
        from jaxmixed.inference.curves.simulated_table import simulated_table

        return simulated_table(self._record, design, seed, n_subjects)

    def bootstrap(
        self,
        statistic: Callable[[Any], Any],
        n: int = 500,
        *,
        kind: Literal["parametric", "subject"] = "parametric",
        seed: Any = 0,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> Bootstrap:
        """The sampling distribution of any statistic of the fit, from `n` refits.

        Args:
            statistic: Takes a Fit; returns a number, or an array, Series, DataFrame or dict of numbers.
            kind: "parametric" draws new values from the fitted model at the same rows. "subject" draws whole
                subjects with replacement, and so does not assume normal curves or noise.
            progress: Show a bar; by default on a terminal or in a notebook.

        The bases, the strengths of penalties and the shape of the noise stay as they are in the fit.
        """
        from jaxmixed.inference.testing.bootstrap import bootstrap

        def wrap(record: Fitted) -> Fit:
            return self if record is self._record else Fit(record)

        return bootstrap(self._record, wrap, statistic, n, kind, seed, level, progress)

    def save(self, path: str | os.PathLike[str], *, subjects: bool = True) -> None:
        """Write the fit to one file, which holds no code and which every later release opens.

        With `subjects=False` the file has no label, row or note about any subject. Such a model still gives
        the mean curve and the components, and predicts subjects from their `history`.
        """
        from jaxmixed.storage.file import write_file

        write_file(self._record, path, subjects)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The measurements, the subjects' curves and the mean; a mean for each group if there is a factor."""
        from jaxmixed.reporting.plots.subjects import plot_overview

        return plot_overview(self._record, ax)

    def plot_subjects(
        self,
        subjects: Any = None,
        ax: Any = None,
        *,
        n: int | None = None,
        level: float = 0.95,
        within: bool = False,
    ) -> np.ndarray:
        """A panel for each subject, with its measurements, curve and pointwise interval.

        Args:
            subjects: Labels. By default a seeded random sample.
            ax: An array of axes, at least one for each subject.
            n: The size of that sample; by default 12, or one for each of `ax`.
            level: The intervals' coverage.
            within: A panel for each inner curve, labelled as in (subject, day).
        """
        from jaxmixed.reporting.plots.subjects import plot_subjects

        return plot_subjects(self._record, subjects, ax, n, level, within)

    def plot_mean(
        self,
        by: Any = None,
        derivative: int = 0,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        average: Average = "median",
    ) -> Axes:
        """The mean curve, or its derivative, with a pointwise interval and a simultaneous band.

        `by` draws several: it names a factor (a curve a level) or a numeric covariate (its 10th, 50th and
        90th percentiles), or is a list of mappings from covariates to values.
        `average` is as in `mean_curve`.
        """
        from jaxmixed.reporting.plots.means import plot_mean

        return plot_mean(self._record, by, derivative, ax, level, average)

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
        from jaxmixed.reporting.plots.means import plot_difference

        return plot_difference(self._record, first, second, ax, derivative, level)

    def plot_centiles(
        self,
        probabilities: Any = None,
        ax: Axes | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        new: Any = None,
        size: Any = None,
        shape: str = "auto",
    ) -> Axes:
        """A chart of `centiles` for the covariates `at`, with that group's measurements or those in `new`."""
        from jaxmixed.reporting.plots.centiles import plot_centiles

        return plot_centiles(self._record, probabilities, at, new, size, shape, ax)

    def plot_components(self, ax: Axes | None = None, *, n: int | None = None, within: bool = False) -> Axes:
        """Principal components, each times its standard deviation; by default up to four, to reach 99%."""
        from jaxmixed.reporting.plots.variation import plot_components

        return plot_components(self._record, ax, n, within)

    def plot_covariance(
        self, correlation: bool = False, ax: Axes | None = None, *, within: bool = False
    ) -> Axes:
        """The covariance or correlation of subjects' curves, hatched where no subject spans both times."""
        from jaxmixed.reporting.plots.variation import plot_covariance

        return plot_covariance(self._record, correlation, ax, within)

    def plot_variance_shares(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """`variance_shares` over time, with its interval."""
        from jaxmixed.reporting.plots.variation import plot_variance_shares

        return plot_variance_shares(self._record, ax, level)

    def plot_residuals(self, ax: Any = None) -> np.ndarray:
        """Three panels of standardized residuals: against time, predictions and normal quantiles."""
        from jaxmixed.reporting.plots.residuals import plot_residuals

        return plot_residuals(self._record, ax)

    def summary(self) -> Text:
        """The findings in plain words, and then the model."""
        return Text("\n".join([*on_findings(self._record), "Model", *on_model(self._record)]))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that works offline: the data, the model, the plots and what to watch for."""
        from jaxmixed.reporting.report.page import write_report

        write_report(self, path)

    def _repr_html_(self) -> str:
        from jaxmixed.reporting.report.page import render_summary

        return render_summary(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Fit is immutable; cannot set {name!r}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A Fit is immutable; cannot delete {name!r}.")

    def __repr__(self) -> str:
        within = f"within_basis={self.within_basis}, " * bool(self.within_basis)
        return (
            f"Fit(mean_basis={self.mean_basis}, random_basis={self.random_basis}, {within}"
            f"loglik={self.loglik:.4f}, converged={self.converged}, singular={self.singular})"
        )


def record_of(fit: Fit) -> Fitted:
    """The one way into a Fit, for the folders above this one."""
    return fit._record
