"""From a model in the user's units to the objective that solvers minimize."""

from __future__ import annotations

from jaxmixed.estimation.nested.problem import nested_problems
from jaxmixed.estimation.problem.problem import Problem, make_problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, mean_space, random_space
from jaxmixed.estimation.problem.units import cov_frame, noise_unit
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.objective import Objective
from jaxmixed.estimation.solvers.terms.custom import CustomPenalty
from jaxmixed.estimation.solvers.terms.noise import NoiseShrinkage
from jaxmixed.estimation.solvers.terms.restriction import Restriction
from jaxmixed.estimation.solvers.terms.ridge import Ridge, with_ridge
from jaxmixed.estimation.solvers.terms.shrinkage import Shrinkage
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.model import MeanPenalty, Model


def penalized_space(
    sample: Sample, design: MeanDesign, penalty: MeanPenalty | None
) -> tuple[MeanSpace, Ridge | None]:
    if penalty is None:
        return mean_space(sample, design), None
    return with_ridge(sample, mean_space(sample, design, penalty.root), penalty.root)


def objective_on(problem: Problem, model: Model, ridge: Ridge | None) -> Objective:
    terms: list[Term] = [] if ridge is None else [ridge]
    if model.reml:
        terms.append(Restriction(ridge))
    terms += [
        Shrinkage.of(prior, cov_frame(problem, level), level) for level, prior in enumerate(model.priors)
    ]
    if model.noise_prior is not None:
        terms.append(
            NoiseShrinkage(model.noise_prior.strength, model.noise_prior.target / noise_unit(problem))
        )
    if model.custom_penalty is not None:
        terms.append(CustomPenalty(model.custom_penalty))
    if model.response.approximate:
        problem = SiteProblem.of(problem, model)
    return Objective(problem, model.covariances, tuple(terms))


def make_objective(sample: Sample, model: Model) -> Objective:
    mean, ridge = penalized_space(sample, model.mean, model.mean_penalty)
    settled = model.cov_prior is not None or model.known_variances
    random = random_space(sample, model.random, penalized=settled)
    if model.within is None:
        return objective_on(make_problem(sample, mean, random), model, ridge)
    within = random_space(sample, model.within, penalized=settled, inner=True)
    return objective_on(next(nested_problems(sample, [mean], random, within)), model, ridge)
