"""The table of β, with standard errors and intervals; and the information on all parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.estimation.fitted.making import local_information
from jaxmixed.estimation.fitted.parts import Information
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.curve import Correction, Curve
from jaxmixed.inference.curves.empirical import unit_rows
from jaxmixed.inference.curves.mean_errors import default_correction, within_units
from jaxmixed.inference.curves.tables import normal_quantile
from jaxmixed.inference.testing.estimable_terms import inestimable_coefficients
from jaxmixed.inference.testing.f_tests import satterthwaite_errors
from jaxmixed.inference.testing.linearized import Linearized
from jaxmixed.inference.testing.sandwich import robust_errors
from jaxmixed.model.families.family import log_slopes
from jaxmixed.runtime.threads import serial_blas


def correction_by(
    errors: Callable[[Linearized, np.ndarray], tuple[np.ndarray, np.ndarray]], linear: Linearized
) -> Correction:
    """A named method's `errors`, which take unit columns in the coordinates of `linear`, as a correction."""
    return lambda jacobian: errors(linear, unit_rows(jacobian @ linear.coef_root).T)


def coefficient_table(fit: Fitted, level: float, robust: bool) -> pd.DataFrame:
    from scipy.special import stdtr

    quantile = normal_quantile(level)
    checks.flag("robust", robust)
    fit.subject_data("coefficients")
    with serial_blas():
        # Under a family, the fit's own root also allows for the errors in the variances.
        root, correction = fit.estimates.mean_root, None
        if robust:
            fit.require_not_drawn("robust=True")
        if not fit.means.empirical and (robust or not fit.is_given):
            linear = Linearized.as_fitted(fit, "coefficients")
            root = linear.coef_root if robust else root
            correction = within_units(
                fit, correction_by(robust_errors if robust else satterthwaite_errors, linear)
            )
        curve = Curve(fit.estimates.mean_coef, root, np.eye(len(root)))
        values = curve.pointwise(correction or default_correction(fit))
    t = np.where(_shrunk(fit), np.nan, values.estimate / values.se)
    tests = {"df": values.df, "t": t, "p_value": 2 * stdtr(values.df, -np.abs(t))}
    table = pd.DataFrame(
        values.columns(values.half_width(quantile)) | tests,
        columns=["estimate", "se", "df", "t", "p_value", "lower", "upper"],
        index=pd.Index(fit.model.mean.names, name="coefficient"),
    )
    table.loc[inestimable_coefficients(fit)] = np.nan
    return table


def _shrunk(fit: Fitted) -> np.ndarray:
    """The coefficients that a penalty shrinks, or in the case of a user's function may shrink."""
    if fit.model.mean_penalty is None or fit.model.has_custom_penalty:
        return np.full(fit.model.mean.size, fit.model.has_custom_penalty)
    return np.asarray(fit.model.mean_penalty.root.any(axis=0))


def information_of(fit: Fitted) -> Information:
    """I(θ) in local coordinates. Where a file left it out, it is computed from the rows again."""
    if fit.information.local is not None:
        return fit.information
    # It is the likelihood's alone, so it does not need the code of a penalty.
    unpenalized = replace(fit, model=replace(fit.model, has_custom_penalty=False))
    with serial_blas():
        solution = unpenalized.exact_solution("The information")
    return local_information(solution).in_frames(fit.information.own_frames)


def information_matrix(fit: Fitted) -> np.ndarray:
    """I(θ) in the user's units."""
    information, response = information_of(fit), fit.model.response
    slopes = log_slopes(response.family, fit.estimates.family)
    noise_vars = np.array([own.noise_var for own in fit.estimates.groups or [fit.estimates]])
    matrix = information.in_user_units(slopes if len(slopes) else noise_vars)
    return matrix if response.has_noise_parameter else matrix[:-1, :-1]
