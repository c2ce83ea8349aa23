"""From a sample and a model to the objective and its solution: the path that every fit and refit takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.grouped import grouped_problems
from jaxmixed.estimation.problem.identification import count_unidentified
from jaxmixed.estimation.problem.nested import nested_problems
from jaxmixed.estimation.problem.one_level import make_problems
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace, Unsupported, mean_space, random_space
from jaxmixed.estimation.problem.units import cov_frame, noise_unit
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.driver import Method, solve, solve_mean
from jaxmixed.estimation.solvers.newton import polish
from jaxmixed.estimation.solvers.objective import Objective
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.estimation.solvers.terms.custom import CustomPenalty
from jaxmixed.estimation.solvers.terms.restriction import Restriction
from jaxmixed.estimation.solvers.terms.ridge import Ridge, aliased_root, with_ridge
from jaxmixed.estimation.solvers.terms.shrinkage import NoiseShrinkage, Shrinkage
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.model import MeanPenalty, Model
from jaxmixed.model.params import FactoredParams


def penalized_space(
    sample: Sample, design: MeanDesign, penalty: MeanPenalty | None
) -> tuple[MeanSpace, Ridge | None]:
    if penalty is None and not design.aliases:
        return mean_space(sample, design), None
    root = aliased_root(sample, design) if penalty is None else penalty.root
    return with_ridge(sample, mean_space(sample, design, root), root)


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
    return Objective(problem, model.covariances * model.n_sets, tuple(terms))


def problems_for(sample: Sample, model: Model, means: Sequence[MeanSpace]) -> Iterator[Problem]:
    """The model's levels on the sample, with each of the means in turn."""
    settled = bool(model.priors) or model.known_variances
    spaces = [
        random_space(sample, basis, penalized=settled, inner=j > 0) for j, basis in enumerate(model.bases)
    ]
    if model.spread is None:
        return _ordinary_problems(sample, means, spaces)
    return grouped_problems(sample, means, spaces, model, _ordinary_problems)


def _ordinary_problems(
    sample: Sample, means: Sequence[MeanSpace], spaces: Sequence[RandomSpace]
) -> Iterator[Problem]:
    random, *inner = spaces
    return nested_problems(sample, means, random, *inner) if inner else make_problems(sample, means, random)


def make_objective(sample: Sample, model: Model) -> Objective:
    mean, ridge = penalized_space(sample, model.mean, model.mean_penalty)
    return objective_on(next(problems_for(sample, model, [mean])), model, ridge)


def refuse_unbounded(solution: Solution) -> None:
    if solution.unbounded:
        raise Unsupported(
            f"with random_basis={solution.objective.problem.m} the curves pass through every value, so the "
            "likelihood grows without bound as σ² falls to zero. The model needs some noise in the data"
        )


def unidentified_in(problem: Problem, model: Model) -> int:
    """The unidentified directions in Γ. Curves may pass through counts, whose noise has a known size."""
    measured, response = problem.sample.measured, model.response
    known_noise = model.noise_is_in_cov or not response.has_noise_parameter
    if known_noise and response.size_name == "trials" and measured is not None and measured.size is not None:
        # One yes or no says nothing of its noise.
        known_noise = bool(problem.sample.cluster.sum(np.sum(measured.size > 1)))
    problem = problem.first if isinstance(problem, SiteProblem) else problem
    if model.spread is None or not model.spread.is_free:
        return count_unidentified(problem, known_noise)
    total = 0
    for name, part in zip(model.spread.names, problem.parts, strict=True):
        try:
            # The shortcut of a common design assumes that it supports the basis, as only all rows must.
            total += count_unidentified(replace(part, common=None), known_noise)
        except Unsupported as error:
            raise Unsupported(f"in the group {name}, {error}") from None
    return total


def estimate(
    sample: Sample, model: Model, method: Method, start: FactoredParams | None = None
) -> tuple[Solution, int]:
    """The solution, and the number of unidentified directions in Γ. A start's `mean_coef` may be None."""
    objective = make_objective(sample, model)
    point = None if start is None else units.from_user(objective.problem, start)
    if model.known_variances and not model.response.approximate and point is not None:
        return solve_mean(objective, point), 0
    method = method.suited_to(objective)
    unidentified = 0 if model.priors or model.known_variances else unidentified_in(objective.problem, model)
    solution = solve(objective, method, point)
    refuse_unbounded(solution)
    if method.is_exact and not model.response.approximate:
        solution = replace(polish(solution, method.max_steps), method=solution.method)
    return solution, unidentified
