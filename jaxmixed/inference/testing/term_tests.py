"""F tests that a term of the formulas is zero."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.diagnostics.running import notes_on_test
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.solvers.estimate import make_objective, refuse_unbounded
from jaxmixed.estimation.solvers.newton import newton
from jaxmixed.inference.testing.f_tests import FTest, kenward_roger, satterthwaite
from jaxmixed.inference.testing.hypotheses import all_zero, smooth_part_zero, term_positions
from jaxmixed.inference.testing.linearized import Linearized
from jaxmixed.inference.testing.sandwich import hotelling, sandwich
from jaxmixed.runtime.threads import serial_blas

TEST_METHODS = ("kenward-roger", "satterthwaite")


def term_tests(fit: Fitted, term: str | None, robust: bool, method: str | None) -> pd.DataFrame:
    terms = _terms(fit, term)
    if method is not None:
        checks.choice("method", method, TEST_METHODS)
    if checks.flag("robust", robust) and method is not None:
        raise DataError("The robust test has its own degrees of freedom. Give robust=True or method.")
    adjusted = not (robust or method == "satterthwaite" or fit.model.known_variances)
    with serial_blas():
        linear = for_testing(fit, reml=adjusted)
        hypotheses = [
            smooth_part_zero(linear, at, name) if fit.model.mean_penalty else all_zero(linear, at)
            for name, at in terms.items()
        ]
        if robust:
            tests = []
            for name, hypothesis in zip(terms, hypotheses, strict=True):
                cov, df = sandwich(linear, hypothesis.directions[None])
                tests.append(hotelling(hypothesis, cov[0], df[0], name))
        elif adjusted:
            tests = kenward_roger(linear, hypotheses)
        else:
            tests = [satterthwaite(linear, hypothesis) for hypothesis in hypotheses]
    encoding = fit.model.mean.encoding
    assert encoding is not None
    tested = {column for name in terms for column in encoding.columns_of(name)}
    for note in notes_on_test(fit, [column for column in encoding.columns if column in tested], robust):
        warn_user(note)
    if fit.is_held:
        warn_user(
            "The data set no bound on part of this model, as in a group with no events, and there this test "
            "can miss a large effect. Fit the model without the term too, and use compare."
        )
    table = pd.DataFrame(tests, index=pd.Index(list(terms), name="term"))
    return table.assign(p_value=[_upper_tail(test) for test in tests])


def warn_of_unequal_spread(fit: Fitted, columns: Collection[str]) -> None:
    for note in notes_on_test(fit, sorted(columns), robust=False):
        if note.code == "unequal_spread":
            warn_user(note.replace("test(robust=True)", "robust=True"))


def for_testing(fit: Fitted, *, reml: bool) -> Linearized:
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
    terms = term_positions(fit.model.mean)
    if not terms:
        raise DataError("This model has no term to test. Fit it with covariates= or varying=.")
    return terms if term is None else {term: terms[checks.choice("term", term, terms)]}


def _upper_tail(test: FTest) -> float:
    from scipy.special import chdtrc, fdtrc

    if test.df_den > 1e12:
        return float(chdtrc(test.df_num, test.df_num * test.statistic))
    return float(fdtrc(test.df_num, test.df_den, test.statistic))
