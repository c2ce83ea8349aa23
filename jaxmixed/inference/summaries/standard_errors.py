"""The corrections that a contrast can be asked for by name, in place of the fit's own."""

from __future__ import annotations

from dataclasses import replace

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import correction_for, marginal_of
from jaxmixed.inference.curves.correction import mean_correction
from jaxmixed.inference.curves.curve import Correction
from jaxmixed.inference.curves.mean_errors import default_correction, within_units
from jaxmixed.inference.curves.scales import View
from jaxmixed.inference.testing.coefficients import correction_by
from jaxmixed.inference.testing.f_tests import kenward_roger_errors, satterthwaite_errors
from jaxmixed.inference.testing.linearized import Linearized
from jaxmixed.inference.testing.sandwich import robust_errors
from jaxmixed.inference.testing.term_tests import TEST_METHODS, for_testing


def named_correction(
    fit: Fitted, method: str | None, robust: bool, view: View | None = None
) -> tuple[Fitted, Correction]:
    """The fit to take estimates from, which for Kenward and Roger is by REML; and the correction.

    A marginal average has only the subjects' own errors, which are robust.
    """
    if checks.flag("robust", robust) and method is not None:
        raise DataError("The robust errors have their own degrees of freedom. Give robust=True or method.")
    if method is not None:
        checks.choice("method", method, TEST_METHODS)
    if robust or method is not None:
        fit.require_not_drawn("robust=True" if robust else f"method={method!r}")
    if view is not None and view.mean and marginal_of(fit) is not None:
        return fit, correction_for(fit, view)
    if method is None and (fit.means.empirical or not robust):
        return fit, default_correction(fit)
    if method is None:
        correction = correction_by(robust_errors, Linearized.as_fitted(fit, "robust=True"))
        return fit, within_units(fit, correction)
    own, correction = _by_method(fit, method)
    return own, within_units(fit, correction)


def _by_method(fit: Fitted, method: str) -> tuple[Fitted, Correction]:
    model = fit.model
    if method == "kenward-roger":
        if model.penalized or model.known_variances or model.response.approximate:
            raise DataError(
                "method='kenward-roger' is for normal fits with no penalty or prior. Leave it out."
            )
        linear = for_testing(fit, reml=True)
        estimates = replace(fit.estimates, mean_coef=linear.coef, mean_root=linear.coef_root)
        return replace(fit, estimates=estimates), correction_by(kenward_roger_errors, linear)
    # lmerTest's version needs all rows, and the observed information of a normal likelihood alone.
    whole = fit.data is not None and len(fit.data.outer[1]) == fit.description.n_subjects
    if whole and not (model.priors or model.response.approximate or model.has_custom_penalty):
        return fit, correction_by(satterthwaite_errors, Linearized.as_fitted(fit, "method='satterthwaite'"))
    return fit, default_correction(fit) if fit.data is None else mean_correction(fit)
