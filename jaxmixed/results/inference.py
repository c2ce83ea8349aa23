"""Coefficient tables, tests and influence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError, warn_user
from jaxmixed.problem import units
from jaxmixed.results.f_tests import FTest, kenward_roger, satterthwaite, satterthwaite_df
from jaxmixed.results.hypotheses import all_zero, smooth_part_zero, term_positions
from jaxmixed.results.influence import influence_table
from jaxmixed.results.linearized import Linearized
from jaxmixed.results.prediction import Prediction
from jaxmixed.results.refit import parameters_of, refuse_unbounded
from jaxmixed.results.sandwich import hotelling, sandwich
from jaxmixed.solvers.newton import newton
from jaxmixed.solvers.setup import make_objective
from jaxmixed.threads import serial_blas

TEST_METHODS = ("kenward-roger", "satterthwaite")


class Inference(Prediction):
    def coefficients(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """A row for each entry of β: estimate, se, df, t, p_value, lower, upper.

        The degrees of freedom are Satterthwaite's, as in lmerTest. A penalized coefficient has a posterior
        standard error and interval, and NaN for t and p_value: use `test`.

        Args:
            level: Of the intervals.
            robust: Use cluster-robust errors, which hold even if the subjects' covariance is misspecified.
        """
        from scipy.special import stdtr, stdtrit

        level, robust = checks.level(level), checks.flag("robust", robust)
        with serial_blas():
            linear = self._linearized("coefficients")
            se = np.linalg.norm(linear.coef_root, axis=1)
            directions = linear.coef_root / se[:, None]
            if robust:
                ratio, df = sandwich(linear, directions[..., None])
                se = se * np.sqrt(ratio.ravel())
            else:
                df = satterthwaite_df(linear, directions.T)
        coef, margin = self.mean_coef, se * stdtrit(df, (1 + level) / 2)
        t = np.where(self._shrunk(), np.nan, coef / se)
        columns = {"estimate": coef, "se": se, "df": df, "t": t, "p_value": 2 * stdtr(df, -np.abs(t))}
        return pd.DataFrame(
            columns | {"lower": coef - margin, "upper": coef + margin},
            index=pd.Index(self._model.mean.names, name="coefficient"),
        )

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
        terms = self._terms(term)
        if method is not None:
            checks.choice("method", method, TEST_METHODS)
        if checks.flag("robust", robust) and method is not None:
            raise DataError("The robust test has its own degrees of freedom. Give robust=True or method.")
        adjusted = not (robust or method == "satterthwaite" or self._model.known_variances)
        with serial_blas():
            linear = self._for_testing(reml=adjusted)
            hypotheses = [
                smooth_part_zero(linear, at, name) if self._model.mean_penalty else all_zero(linear, at)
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
        table = pd.DataFrame(tests, index=pd.Index(list(terms), name="term"))
        return table.assign(p_value=[_upper_tail(test) for test in tests])

    def influence(self) -> pd.DataFrame:
        """A row a subject, the most unusual first.

        Columns:
            n_obs: The subject's rows.
            cook_mean, cook_variance: Cook's distances for β and for (Γ, σ²): the squared change from leaving
                the subject out, in standard errors, per parameter.
            outlier: The squared Mahalanobis distance of its rows from the other subjects' mean.
            p_value, p_adjusted: Of `outlier`, as χ² on n_obs; and that times the number of subjects.
        """
        labels = self._subject_data("influence").labels.rename(self._description.columns.subject)
        with serial_blas():
            return influence_table(self._linearized("influence"), labels)

    def _linearized(self, purpose: str) -> Linearized:
        return Linearized.as_fitted(self._solution(purpose), self._model, self._evidence(purpose))

    def _for_testing(self, *, reml: bool) -> Linearized:
        solution, model = self._solution("test"), self._model
        if reml and not (model.reml or model.has_custom_penalty):
            model = replace(model, reml=True)
            objective = make_objective(solution.objective.problem.sample, model)
            solution = newton(
                objective, units.from_user(objective.problem, *parameters_of(self)).truncated(model.rank)
            )
            refuse_unbounded(solution)
            if not solution.converged:
                message = "The test's REML estimates stopped short of a maximum. Try a smaller random_basis."
                warn_user(message)
        return Linearized.unpenalized(solution, model, self._evidence("test"))

    def _terms(self, term: str | None) -> dict[str, np.ndarray]:
        terms = term_positions(self._model.mean)
        if not terms:
            raise DataError("This model has no term to test. Fit it with covariates= or varying=.")
        return terms if term is None else {term: terms[checks.choice("term", term, terms)]}

    def _shrunk(self) -> np.ndarray:
        """The coefficients that a penalty pulls on, or in the case of a user's function may pull on."""
        if self._model.mean_penalty is None or self._model.has_custom_penalty:
            return np.full(self._model.mean.size, self._model.has_custom_penalty)
        return np.asarray(self._model.mean_penalty.root.any(axis=0))


def _upper_tail(test: FTest) -> float:
    from scipy.special import chdtrc, fdtrc

    if test.df_den > 1e12:
        return float(chdtrc(test.df_num, test.df_num * test.statistic))
    return float(fdtrc(test.df_num, test.df_den, test.statistic))
