"""The record of a fit's model and rows at parameters that were given, and not fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.making import make_record
from jaxmixed.estimation.fitted.means import Means
from jaxmixed.estimation.fitted.parts import GIVEN
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.sites.problem import sample_to_fit
from jaxmixed.estimation.solvers.approximate import restored
from jaxmixed.estimation.solvers.estimate import make_objective
from jaxmixed.estimation.solvers.solution import judge
from jaxmixed.model.params import COVARIANCE_NAMES, FactoredParams, Variances

# A prior has no density at a singular covariance, so this share of the noise's spread stands in for none.
LEAST_SPREAD = 1e-7


class Draws(NamedTuple):
    """One or more values of all parameters. A set of variances is the model's only one, or a free group's."""

    mean_coef: np.ndarray  # (draws, q)
    covs: tuple[np.ndarray, ...]  # of each level, (draws, sets, size, size)
    noise_vars: np.ndarray  # (draws, sets)
    family: np.ndarray  # (draws, parameters), with a probability as its odds

    def average(self, fit: Fitted) -> FactoredParams:
        """Their mean. That of a family's parameters is geometric, as befits odds and a dispersion."""
        sets = [
            Variances(tuple(_root(cov[:, code].mean(axis=0)) for cov in self.covs), float(noise_var))
            for code, noise_var in enumerate(self.noise_vars.mean(axis=0))
        ]
        spread, groups = fit.model.spread, tuple(sets) if fit.model.has_free_groups else ()
        overall = Variances.averaged(sets, spread.counts) if spread and groups else sets[0]
        family = tuple(np.exp(np.log(self.family).mean(axis=0)).tolist())
        return FactoredParams(self.mean_coef.mean(axis=0), *overall, groups=groups, family=family)


def _root(cov: np.ndarray) -> np.ndarray:
    """The symmetric square roots of covariances, whose eigenvalues rounding may have left below zero."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT


def record_at(fit: Fitted, draws: Draws) -> Fitted:
    """The record at the draws' mean, without `robust`. The rows keep their trust and scales."""
    fit.require_all_subjects("with_params")
    fit.require_penalty_function("with_params")
    model, params, data = fit.model, draws.average(fit), fit.subject_data("with_params")
    objective = make_objective(sample_to_fit(model, fit.rows.measured or fit.rows, fit.cluster), model)
    point = units.from_user(objective.problem, params)
    for name, level, own in zip(COVARIANCE_NAMES, model.levels, point.levels, strict=False):
        if own.fitted_rank > level.rank and len(draws.mean_coef) == 1:
            raise DataError(
                f"{name} has rank {own.fitted_rank}, and this model allows {level.rank}. "
                "Call with_params on a fit without rank=."
            )
    point = objective.allowed(point)
    if model.priors and min(own.local_spread.min() for own in point.levels) < LEAST_SPREAD:
        factors = [own.frame * np.maximum(own.local_spread, LEAST_SPREAD) for own in point.levels]
        point = point.moved(point.mean, factors, point.noise_vars).with_family(point.family)
    with np.errstate(all="ignore"):
        try:
            if model.response.approximate:
                solution = restored(objective, point, fit.is_held, fit.sampled)
            else:
                solution = judge(objective, point, GIVEN, ())
            total = solution.state.total
            if not (np.isfinite(total.value) and np.isfinite(total.hessian).all()):
                raise np.linalg.LinAlgError
            solution = replace(solution, method=GIVEN, trace=(total.value,))
            counts = {"unidentified": fit.description.unidentified, "n_dropped": fit.description.n_dropped}
            new = make_record(solution, model, data, **counts)
        except np.linalg.LinAlgError:
            raise DataError(
                "The likelihood cannot be evaluated at these parameters, which are too far from the data. "
                "Check that they are in the fit's units and bases, as those of to_core() are."
            ) from None
    # The subjects' own average, and β with the gross errors counted, are estimates that ignore `params`.
    with_errors = None if fit.weighing is None else params.mean_coef
    means = Means(fit.means.empirical, marginal=False, units=fit.means.units, with_errors=with_errors)
    return replace(new, estimates=replace(new.estimates, mean_coef=params.mean_coef), means=means)


def carried_to_robust(fit: Fitted, draws: Draws) -> Draws:
    """The parameters of `fit.robust` that go with these of `fit`. Its own estimates go with the fit's.

    Its covariances are stretched as the fit's are, and its noise is scaled as the fit's is. Its typical curve
    stays as far from the mean, in standard deviations of the subjects.
    """
    assert fit.robust is not None
    old, robust, covs, growth = fit.estimates, fit.robust.estimates, [], np.zeros((2, len(draws.mean_coef)))
    for basis, factor, own, cov in zip(fit.model.bases, old.factors, robust.factors, draws.covs, strict=True):
        # Given covariances may be singular. Where both of the old ones are, the new ones are alike.
        least = (1e-13 * (np.sum(factor**2) + cov.max()) + 1e-200) * np.eye(basis.size)
        factor, gram = np.linalg.cholesky(factor @ factor.T + least), basis.gram()
        inverse = np.linalg.inv(factor)
        stretch = factor @ _root(inverse @ cov @ inverse.T) @ inverse
        covs.append(stretch @ (own @ own.T + least) @ stretch.mT)
        growth[0] += np.sum(gram * cov[:, 0], axis=(1, 2))
        growth[1] += np.sum(gram @ factor * factor)
    apart = np.sqrt(growth[0] / growth[1])[:, None] * (robust.mean_coef - old.mean_coef)
    noise_vars = draws.noise_vars * (robust.noise_var / old.noise_var)
    return Draws(draws.mean_coef + apart, tuple(covs), noise_vars, draws.family)
