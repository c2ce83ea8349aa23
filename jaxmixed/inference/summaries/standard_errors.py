"""The standard errors and degrees of freedom of functions of β."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.correction import MAX_SUBJECTS, mean_variances, variance_errors
from jaxmixed.inference.testing.f_tests import kenward_roger_errors, satterthwaite_df
from jaxmixed.inference.testing.linearized import Linearized
from jaxmixed.inference.testing.sandwich import sandwich
from jaxmixed.inference.testing.term_tests import TEST_METHODS, for_testing

# From rows of slopes in β, to factors on their variances and their degrees of freedom.
Errors = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def errors_for(fit: Fitted, method: str | None, robust: bool) -> tuple[Fitted, Errors]:
    """Also the fit to take estimates from, which under Kenward and Roger's method is by REML."""
    model = fit.model
    if checks.flag("robust", robust):
        if method is not None:
            raise DataError(
                "The robust errors have their own degrees of freedom. Give robust=True or method."
            )
        return fit, _in_directions(_linearized(fit), _robust)
    if checks.choice("method", method or "satterthwaite", TEST_METHODS) == "kenward-roger":
        if (
            model.mean_penalty
            or model.has_custom_penalty
            or model.known_variances
            or model.response.approximate
        ):
            raise DataError(
                "method='kenward-roger' is for normal fits with no penalty or prior. Leave it out."
            )
        linear = for_testing(fit, reml=True)
        estimates = replace(fit.estimates, mean_coef=linear.coef, mean_root=linear.coef_root)
        return replace(fit, estimates=estimates), _in_directions(linear, kenward_roger_errors)
    widened = bool(model.cov_prior or model.response.approximate)
    whole = fit.data is not None and len(fit.data.outer[1]) == fit.description.n_subjects <= MAX_SUBJECTS
    if whole and not (widened or model.has_custom_penalty):
        return fit, _in_directions(
            _linearized(fit), lambda linear, at: (np.ones(at.shape[1]), satterthwaite_df(linear, at))
        )

    def from_expected_information(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance, wobble = mean_variances(variance_errors(fit), _unit(design @ fit.estimates.mean_root))
        with np.errstate(divide="ignore", invalid="ignore"):
            df = np.where(wobble > 0, np.maximum(2 * variance**2 / wobble, 2), np.inf)
        return variance if widened else np.ones(len(design)), df

    return fit, from_expected_information


@remembered
def _linearized(fit: Fitted) -> Linearized:
    return Linearized.as_fitted(fit, "robust=True")


def _robust(linear: Linearized, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio, df = sandwich(linear, directions.T[..., None])
    return ratio.ravel(), df


def _in_directions(
    linear: Linearized, of: Callable[[Linearized, np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> Errors:
    return lambda design: of(linear, _unit(design @ linear.coef_root).T)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
