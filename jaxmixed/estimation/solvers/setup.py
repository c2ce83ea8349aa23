"""From a model in the user's units to the objective that solvers minimize."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from jaxmixed.estimation.problem.nested import nested_problems
from jaxmixed.estimation.problem.one_level import make_problems
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, mean_space, random_space
from jaxmixed.estimation.problem.units import cov_frame, noise_unit
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.objective import Objective
from jaxmixed.estimation.solvers.terms.custom import CustomPenalty
from jaxmixed.estimation.solvers.terms.restriction import Restriction
from jaxmixed.estimation.solvers.terms.ridge import Ridge, with_ridge
from jaxmixed.estimation.solvers.terms.shrinkage import NoiseShrinkage, Shrinkage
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


def problems_for(sample: Sample, model: Model, means: Sequence[MeanSpace]) -> Iterator[Problem]:
    """The model's levels on the sample, with each of the means in turn."""
    settled = bool(model.priors) or model.known_variances
    random, *inner = (
        random_space(sample, basis, penalized=settled, inner=j > 0) for j, basis in enumerate(model.bases)
    )
    return nested_problems(sample, means, random, *inner) if inner else make_problems(sample, means, random)


def make_objective(sample: Sample, model: Model) -> Objective:
    mean, ridge = penalized_space(sample, model.mean, model.mean_penalty)
    return objective_on(next(problems_for(sample, model, [mean])), model, ridge)
