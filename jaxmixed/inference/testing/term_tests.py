"""F tests that a term of the formulas is zero."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.diagnostics.running import notes_on_test
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.independent import has_no_replicates, units_of
from jaxmixed.estimation.fitted.parts import Weighing
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.solvers.estimate import make_objective, refuse_unbounded
from jaxmixed.estimation.solvers.newton import newton
from jaxmixed.inference.curves.curve import Curve
from jaxmixed.inference.curves.gross_errors import MATTERS, coef_with_errors
from jaxmixed.inference.curves.mean_errors import default_correction
from jaxmixed.inference.testing.estimable_terms import term_contrasts
from jaxmixed.inference.testing.f_tests import FTest, kenward_roger, satterthwaite
from jaxmixed.inference.testing.hypotheses import all_zero, smooth_part_zero
from jaxmixed.inference.testing.linearized import Linearized
from jaxmixed.inference.testing.sandwich import anova_type, hotelling, sandwich
from jaxmixed.runtime.threads import serial_blas

TEST_METHODS = ("kenward-roger", "satterthwaite")
# The priors hold a small study's covariance by about this many subjects' weight, judged by null studies.
HELD = 8.0


def term_tests(fit: Fitted, term: str | None, robust: bool, method: str | None) -> pd.DataFrame:
    terms = _terms(fit, term)
    if method is not None:
        checks.choice("method", method, TEST_METHODS)
    if checks.flag("robust", robust) and method is not None:
        raise DataError("The robust test has its own degrees of freedom. Give robust=True or method.")
    tests = _tests(fit, terms, robust, method)
    if (moved := coef_with_errors(fit)) is not None and not fit.cluster.distributed:
        _warn_of_left_out(fit, moved, terms, tests, robust, method)
    encoding = fit.model.mean.encoding
    assert encoding is not None
    tested = {column for name in terms for column in encoding.columns_of(name)}
    for note in notes_on_test(
        fit, [column for column in encoding.columns if column in tested], robust or fit.means.empirical
    ):
        warn_user(note)
    if fit.is_held:
        warn_user(
            "The data set no bound on part of this model, as in a group with no events, and there this test "
            "can miss a large effect. Fit the model without the term too, and use compare."
        )
    table = pd.DataFrame(tests, index=pd.Index(list(terms), name="term"))
    return table.assign(p_value=[_upper_tail(test) for test in tests])


@serial_blas()
def _tests(fit: Fitted, terms: dict[str, np.ndarray], robust: bool, method: str | None) -> list[FTest]:
    empirical = fit.means.empirical and method is None and not fit.cluster.distributed
    adjusted = not (robust or empirical or method == "satterthwaite" or fit.model.known_variances)
    linear, units = for_testing(fit, reml=adjusted), units_of(fit)
    contrasts = {name: own for name in terms if len(own := term_contrasts(fit, name))}
    posed = [
        smooth_part_zero(linear, terms[name], own, name)
        if fit.model.mean_penalty
        else (all_zero(linear, own), linear)
        for name, own in contrasts.items()
    ]
    first_constant = fit.model.mean.basis.size * fit.model.mean.n_curves
    found = iter(kenward_roger(linear, [each for each, _ in posed]) if adjusted else ())
    tests = dict.fromkeys(terms, FTest(np.nan, 0, np.nan))
    for name in [name for name in terms if name not in contrasts]:
        warn_user(f"The design cannot tell {name!r} from the other terms, so its test is NaN.")
    for name, (hypothesis, smaller) in zip(contrasts, posed, strict=True):
        test, at = next(found, None), terms[name]
        if has_no_replicates(fit) and units.between[at].any():
            test = FTest(np.nan, len(hypothesis.estimate), np.nan)
        elif empirical and len(contrasts[name]) == 1 and at[0] >= first_constant:
            jacobian = contrasts[name]  # one coefficient, whose test is that of its contrast
            one = Curve(jacobian @ fit.estimates.mean_coef, jacobian @ fit.estimates.mean_root, jacobian)
            (estimate,), (se,), (df,) = np.broadcast_arrays(*one.pointwise(default_correction(fit)))
            test = FTest(float((estimate / se) ** 2), 1, float(df))
        elif robust or empirical:
            last = np.eye(smaller.root.shape[1])[:, -len(hypothesis.estimate) :]
            tested, directions = (smaller, last) if empirical else (linear, hypothesis.directions)
            (cov,), (df,) = sandwich(tested, directions[None], warn=robust)
            df = df if robust else float(np.clip(df, 1, max(units.df, 1)))
            test = hotelling(hypothesis, cov, df, name) if robust else anova_type(hypothesis, cov, df, HELD)
        elif test is None:
            test = satterthwaite(linear, hypothesis)
        elif method is None and fit.singular and units.between[at].all():
            # A variance between subjects that is estimated as zero is not known to be.
            is_curve = at[0] < first_constant
            test = test._replace(df_den=min(test.df_den, units.df * (test.df_num if is_curve else 1)))
        tests[name] = test
    return list(tests.values())


def _warn_of_left_out(
    fit: Fitted,
    moved: np.ndarray,
    terms: dict[str, np.ndarray],
    tests: list[FTest],
    robust: bool,
    method: str | None,
) -> None:
    """Gives both p-values of a term that the gross errors would move. `moved` is β with them."""
    estimates, weighing = fit.estimates, fit.weighing
    assert weighing is not None
    counted = replace(fit, weighing=Weighing(np.ones(len(weighing.trust)), np.ones(len(weighing.scales))))
    for (name, at), test in zip(terms.items(), tests, strict=True):
        move = np.linalg.lstsq(estimates.mean_root[at], (moved - estimates.mean_coef)[at])[0]
        if np.linalg.norm(move) > MATTERS and np.isfinite(test.statistic):
            (other,) = _tests(counted, {name: at}, robust, method)
            warn_user(
                f"Leaving out the measurements that look like gross errors moves {name!r} by over half a "
                f"standard error: p is {_upper_tail(test):.2g} without them, as given, and "
                f"{_upper_tail(other):.2g} with them. fit.notes names them. If they are right, use "
                "outliers='keep'."
            )


def warn_of_unequal_spread(fit: Fitted, columns: Collection[str]) -> None:
    for note in notes_on_test(fit, sorted(columns), robust=False):
        if note.code == "unequal_spread":
            warn_user(note)


def for_testing(fit: Fitted, *, reml: bool) -> Linearized:
    if fit.is_given:
        raise DataError(
            "A test, like Kenward and Roger's method, estimates the parameters again, and would ignore those "
            "given to with_params. Use contrast or difference as they are, or test the original fit."
        )
    solution, model = fit.solution("test"), fit.weighted_model
    if reml and not (model.reml or model.has_custom_penalty):
        model = replace(model, reml=True)
        objective = make_objective(solution.objective.problem.sample, model)
        solution = newton(objective, units.from_user(objective.problem, fit.estimates))
        refuse_unbounded(solution)
        if not solution.converged:
            message = "The test's REML estimates stopped short of a maximum. Try a smaller random_basis."
            warn_user(message)
    return Linearized.unpenalized(solution, model, fit.rows_for("test"))


def _terms(fit: Fitted, term: str | None) -> dict[str, np.ndarray]:
    terms = fit.model.mean.term_positions
    if not terms:
        raise DataError("This model has no term to test. Fit it with covariates= or varying=.")
    return terms if term is None else {term: terms[checks.choice("term", term, terms)]}


def _upper_tail(test: FTest) -> float:
    from scipy.special import chdtrc, fdtrc

    if test.df_den > 1e12:
        return float(chdtrc(test.df_num, test.df_num * test.statistic))
    return float(fdtrc(test.df_num, test.df_den, test.statistic))
