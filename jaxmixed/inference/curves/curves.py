"""Mean curves and their differences, with intervals and bands. `Fit` documents the arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.vech import vech_indices
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.marginal_design import marginal_design
from jaxmixed.estimation.fitted.parts import single_if_large
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.averages import correction_for, marginal_of, warn_of_stray_average
from jaxmixed.inference.curves.by_group import variance_about
from jaxmixed.inference.curves.calibration import USUAL_LIMITS, Limits
from jaxmixed.inference.curves.curve import Curve, uncorrected
from jaxmixed.inference.curves.gross_errors import warn_of_left_out
from jaxmixed.inference.curves.profiles import Profile, estimable, warn_of_inestimable
from jaxmixed.inference.curves.scales import View, chain_rule
from jaxmixed.inference.curves.tables import normal_quantile, table_with_keys
from jaxmixed.inference.curves.times import check_derivative, grid_or_positions
from jaxmixed.model.links import IDENTITY, Link
from jaxmixed.model.model import Model

TIMES_AT_ONCE = 1 << 14
BAND_POINTS_PER_FUNCTION = 40  # on the grid that stands for the whole domain


@dataclass(frozen=True, eq=False)
class Contrast:
    """The mean curve at one row of encoded covariates, or its difference between two.

    On a curved scale its `Curve` is linearized, by the delta method.
    """

    fit: Fitted
    rows: list[np.ndarray | None]
    derivative: int
    view: View
    # From the scale on which the curves are subtracted to the user's. With the identity they are one scale.
    back: Link
    profiles: Sequence[Profile] = ()  # those of the rows

    @classmethod
    def of(
        cls, fit: Fitted, profiles: Sequence[Profile], derivative: int, view: View, back: Link
    ) -> Contrast:
        return cls(fit, [profile.row for profile in profiles], derivative, view, back, profiles)

    def estimable(self, times: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Whether the design determines the curve at each time, or that weighted sum of its values."""
        linear = self.view.link == IDENTITY or self.back != IDENTITY
        return estimable(self.fit, self.profiles, times, self.derivative, weights, linear)

    def at(self, times: np.ndarray) -> Curve:
        first, *second = (self._curve(*pair, times) for pair in zip_longest(self.rows, self.profiles))
        return first - second[0] if second else first

    def band_quantile(self, curve: Curve, level: float) -> float:
        """That of one of its curves on a fine grid. The subjects' own errors vary from time to time."""
        if not (self.fit.means.empirical or (self.view.mean and marginal_of(self.fit))):
            return curve.band_quantile(level)
        df = curve[:: len(curve.estimate) // 20 + 1].pointwise(correction_for(self.fit, self.view)).df
        return curve.band_quantile(level, float(np.median(df)))

    def _curve(self, row: np.ndarray | None, profile: Profile | None, times: np.ndarray) -> Curve:
        covariates = None if row is None else np.broadcast_to(row, (len(times), row.shape[1]))
        mean, estimates, link = self.fit.model.mean, self.fit.estimates, self.view.link
        if self.view.mean:
            if (average := marginal_of(self.fit)) is None:
                return self._normal_average(mean(times, covariates), profile, times)
            jacobian = marginal_design(self.fit)(times, covariates)
            estimate = jacobian @ average.coef
            if self.back == IDENTITY:
                estimate, jacobian = link.inverse(estimate), link.inverse(estimate, 1)[:, None] * jacobian
            return Curve(estimate, jacobian @ average.root, jacobian)
        if link == IDENTITY or self.back != IDENTITY:
            jacobian = mean(times, covariates, self.derivative)
            estimate = jacobian @ estimates.mean_coef
        else:
            designs = np.array([mean(times, covariates, order) for order in range(self.derivative + 1)])
            estimate, gradient = chain_rule(link, list(designs @ estimates.mean_coef))
            jacobian = np.einsum("rd,drq->rq", gradient, designs)
        return Curve(estimate, jacobian @ estimates.mean_root, jacobian)

    def _normal_average(self, design: np.ndarray, profile: Profile | None, times: np.ndarray) -> Curve:
        """The average over normal subjects, and under a transform over the noise too."""
        fit, estimates, link = self.fit, self.fit.estimates, self.view.link
        variance, of_variance = variance_about(fit, profile, times)
        estimate, first, second = (link.average(design @ estimates.mean_coef, variance, k) for k in range(3))
        if self.back != IDENTITY:
            estimate = link.forward(estimate)
            steepness = np.maximum(link.inverse(estimate, 1), 1e-300)
            first, second = first / steepness, second / steepness
        jacobian = first[:, None] * design
        if fit.model.has_free_groups:
            of_groups = second[:, None] / 2 * of_variance
            return Curve(estimate, np.hstack([jacobian @ estimates.mean_root, of_groups]), jacobian)
        if (root := root_for_averages(fit)) is None:
            return Curve(estimate, jacobian @ estimates.mean_root, jacobian)
        in_theta = np.hstack([jacobian, second[:, None] / 2 * of_variance])
        return Curve(estimate, in_theta @ root, jacobian)


def used_by_averages(model: Model) -> np.ndarray:
    """Which entries of θ an average depends on: of a covariance, only those whose basis functions overlap."""
    supports = [np.abs(basis(basis.quadrature()[0])) for basis in model.bases]
    overlaps = [(support.T @ support)[vech_indices(support.shape[1])] > 0 for support in supports]
    return np.concatenate([np.ones(model.mean.size, dtype=bool), *overlaps, [True]])


@remembered
def root_for_averages(fit: Fitted) -> np.ndarray | None:
    """`joint_root` with zeros in the rows that no average uses, and with no more columns than it needs."""
    if (root := fit.estimates.joint_root) is None:
        return None
    used, q = used_by_averages(fit.model), fit.model.mean.size
    triangle = single_if_large(triangular_factor(root[used, q:].T).T)
    compact = np.zeros((len(root), q + triangle.shape[1]))
    compact[:, :q], compact[used, q:] = root[:, :q], triangle
    return compact


def mean_contrast(
    fit: Fitted,
    at: Mapping[str, Any] | None,
    derivative: int = 0,
    scale: str = "data",
    average: str = "median",
) -> Contrast:
    """The mean curve at some covariate values, with typical ones for the rest."""
    view = View.of(fit, scale, average, derivative)
    profile = Profile.of(fit, at, "first", "at")
    return Contrast.of(fit, [profile], derivative, view, IDENTITY if derivative else view.link)


def mean_values(fit: Fitted, times: np.ndarray, at: Mapping[str, Any] | None, **view: Any) -> np.ndarray:
    """The estimates of `mean_contrast` alone, at positions on the model's axis."""
    contrast = mean_contrast(fit, at, **view)
    return np.where(contrast.estimable(times), contrast.back.inverse(contrast.at(times).estimate), np.nan)


def difference_contrast(
    fit: Fitted,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    derivative: int = 0,
    scale: str = "data",
    average: str = "median",
    ratio: bool | None = None,
) -> Contrast:
    if fit.model.mean.encoding is None:
        raise DataError("This fit has no groups to compare. Fit with varying= or covariates=.")
    view = View.of(fit, scale, average, derivative)
    profiles = Profile.of(fit, first, "first", "first"), Profile.of(fit, second, "first", "second")
    return Contrast.of(fit, profiles, derivative, view, view.measure(ratio, derivative=bool(derivative))[0])


def averaged_row(fit: Fitted, values: Mapping[str, Any]) -> np.ndarray | None:
    """One row of covariates, averaged over the factors that are not given."""
    return Profile.of(fit, values, "equal").row


def averaged_contrast(
    fit: Fitted, groups: Sequence[Mapping[str, Any]], view: View, back: Link, derivative: int = 0
) -> Contrast:
    """One group's curve, or the first's less the second's."""
    return Contrast.of(fit, [Profile.of(fit, group, "equal") for group in groups], derivative, view, back)


def _estimates_from(contrast: Contrast, times: np.ndarray, fit: Fitted) -> np.ndarray:
    return replace(contrast, fit=fit).at(times).estimate


def curve_table(
    contrast: Contrast,
    times: Any,
    limits: Limits = USUAL_LIMITS,
    extrapolate: bool = False,
    asked: bool = False,
) -> pd.DataFrame:
    """The curve with its intervals and band. If the user `asked`, gross errors that matter are told."""
    fit, back, quantile = contrast.fit, contrast.back, normal_quantile(limits.level)
    check_derivative(fit, contrast.derivative)
    positions = grid_or_positions(fit, times, checks.flag("extrapolate", extrapolate))
    if contrast.view.mean:
        warn_of_stray_average(fit)
    basis = fit.model.mean.basis
    whole = contrast.at(basis.grid(BAND_POINTS_PER_FUNCTION * basis.size + 1))
    correction = correction_for(fit, contrast.view) if limits.corrected else uncorrected
    # The bootstrap draws normal subjects, on which a marginal average does not rest.
    calibration = None if contrast.view.mean and marginal_of(fit) else limits.calibration(fit)
    band = (
        contrast.band_quantile(whole, limits.level) if limits.corrected else whole.band_quantile(limits.level)
    )
    calibrated_band = 0.0 if calibration is None else calibration.of_band(whole)
    pieces = []
    for some in np.split(positions, range(TIMES_AT_ONCE, len(positions), TIMES_AT_ONCE)):
        curve = contrast.at(some)
        values = curve.pointwise(correction)
        if asked:
            warn_of_left_out(fit, contrast.view, back, values, partial(_estimates_from, contrast, some))
        half_width, band_width = values.half_width(quantile), values.half_width(band)
        if calibration is not None:
            half_width = np.maximum(half_width, curve.plugin_se * calibration.of_mean(curve))
        of_band = values.columns(
            np.max([band_width, calibrated_band * curve.plugin_se, half_width], axis=0), back
        )
        pieces.append(
            values.columns(half_width, back) | {f"band_{end}": of_band[end] for end in ("lower", "upper")}
        )
    results = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    if not (known := contrast.estimable(positions)).all():
        results = {name: np.where(known, column, np.nan) for name, column in results.items()}
        if asked:
            warn_of_inestimable(fit, contrast.profiles)
    keys = {fit.description.columns.time: fit.description.axis.decode(positions)}
    table = table_with_keys(keys, results)
    if len(contrast.rows) > 1 and not fit.model.response.plain:
        table.attrs["measure"] = "difference" if back == IDENTITY else contrast.view.link.ratio
    return table
