"""From a sample and a model to a solution: the path that every fit and refit takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.identification import count_unidentified
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.driver import Method, solve, solve_mean
from jaxmixed.estimation.solvers.newton import polish
from jaxmixed.estimation.solvers.setup import make_objective
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams


def refuse_unbounded(solution: Solution) -> None:
    if solution.unbounded:
        raise Unsupported(
            f"with random_basis={solution.objective.problem.m} the curves pass through every value, so the "
            "likelihood grows without bound as σ² falls to zero. The model needs some noise in the data"
        )


def unidentified_in(problem: Problem, model: Model) -> int:
    """The unidentified directions in Γ. Curves may pass through counts, whose noise has a known size."""
    measured, response = problem.sample.measured, model.response
    known_noise = not response.has_noise_parameter
    if known_noise and response.size_name == "trials" and measured is not None and measured.size is not None:
        # One yes or no says nothing of its noise.
        known_noise = bool(problem.sample.cluster.sum(np.sum(measured.size > 1)))
    return count_unidentified(problem.first if isinstance(problem, SiteProblem) else problem, known_noise)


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
