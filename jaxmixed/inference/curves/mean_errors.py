"""The default errors of a fit's means and contrasts: the subjects' own after `smooth`, else the model's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.estimation.fitted.independent import has_all_rows, has_no_replicates, units_of
from jaxmixed.estimation.fitted.making import joint_root
from jaxmixed.estimation.fitted.means import EmpiricalErrors
from jaxmixed.estimation.fitted.parts import single_if_large
from jaxmixed.estimation.fitted.population import prior_rows
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.correction import mean_correction, weights_excess
from jaxmixed.inference.curves.curve import Correction
from jaxmixed.inference.curves.empirical import empirical_correction, empirical_errors
from jaxmixed.inference.curves.student import student_quantile
from jaxmixed.runtime.threads import serial_blas

USUAL_Z = 1.96
MOST_FOR_EXCESS = 1000  # subjects; it falls as one over their number


@serial_blas()
def errors_from_rows(fit: Fitted) -> EmpiricalErrors:
    """The subjects' own errors of the fit's β. All processes must call it."""
    estimates, q = fit.estimates, fit.model.mean.size
    root = estimates.mean_root if estimates.joint_root is None else estimates.joint_root[:q, :q]
    prior = prior_rows(fit.model, fit.description.n_subjects)
    errors = empirical_errors(fit.conditioner, fit.rows, root, prior, fit.cluster)
    # Weights that were fitted to the same rows add to the errors: as observed, since under drop-out that is
    # more than expected. Under a family `mean_root` has that part. They also hide some in the residuals.
    excess = np.zeros((q, q))
    if not fit.model.response.approximate:
        joint = joint_root(fit.solution("This"))
        moved = np.linalg.solve(estimates.mean_root, joint[:q, q:])
        excess += moved @ moved.T
    if fit.description.n_subjects <= MOST_FOR_EXCESS and not fit.cluster.distributed:
        excess += weights_excess(fit)
    excess = errors.axes.T @ excess @ errors.axes
    return replace(errors, excess=single_if_large((excess + excess.T) / 2))


@remembered
def subjects_errors(fit: Fitted) -> EmpiricalErrors | None:
    """Those errors, if they are the fit's default."""
    if fit.means.empirical and fit.means.errors is None and has_all_rows(fit):
        return errors_from_rows(fit)
    return fit.means.errors


def default_correction(fit: Fitted) -> Correction:
    """The correction of estimates that are functions of the fit's β."""
    if (errors := subjects_errors(fit)) is None:
        return within_units(fit, mean_correction(fit))
    own = by_subjects(fit, errors, fit.estimates.mean_root)

    def at_least_the_models(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor, df = own(jacobian)
        return np.maximum(factor, 1), df

    # Subjects without events, or with all values censored, agree without showing where the curve is.
    return at_least_the_models if fit.model.response.approximate else own


def by_subjects(fit: Fitted, errors: EmpiricalErrors, root: np.ndarray) -> Correction:
    """The correction by these errors, of coefficients with this model-based root.

    Two or three sites may agree by chance far better than their patients allow. So with two levels, the usual
    interval is at least 0.7 of the model's with known variances.
    """
    own = empirical_correction(errors, root, units_of(fit).df)

    def floored(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor, df = own(jacobian)
        return np.maximum(factor, (USUAL_Z / student_quantile(USUAL_Z, df)) ** 2 / 2), df

    return within_units(fit, own if fit.model.within is None else floored)


def within_units(fit: Fitted, correction: Correction) -> Correction:
    """The correction, with no degrees of freedom for a comparison that has one subject on each side."""
    if not has_no_replicates(fit):
        return correction
    between = np.flatnonzero(units_of(fit).between)

    def limited(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (factor, df), untestable = correction(jacobian), jacobian[:, between].any(axis=1)
        return np.where(untestable, np.nan, factor), np.where(untestable, np.nan, df)

    return limited
