"""From a sample and a model to a solution: the path that every fit and refit takes."""

from __future__ import annotations

from dataclasses import replace

from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.problem import units
from jaxmixed.problem.identification import count_unidentified
from jaxmixed.problem.sample import Sample
from jaxmixed.problem.spaces import Unsupported
from jaxmixed.solvers.driver import Method, solve, solve_mean
from jaxmixed.solvers.newton import polish
from jaxmixed.solvers.setup import make_objective
from jaxmixed.solvers.solution import Solution


def refuse_unbounded(solution: Solution) -> None:
    if solution.unbounded:
        raise Unsupported(
            f"with random_basis={solution.objective.problem.m} the curves pass through every value, so the "
            "likelihood grows without bound as σ² falls to zero. The model needs some noise in the data"
        )


def estimate(
    sample: Sample, model: Model, method: Method, start: FactoredParams | None = None
) -> tuple[Solution, int]:
    """The solution, and the number of unidentified directions in Γ. A start's `mean_coef` may be None."""
    objective = make_objective(sample, model)
    point = None if start is None else units.from_user(objective.problem, start)
    if model.known_variances and point is not None:
        return solve_mean(objective, point), 0
    unidentified = 0 if model.cov_prior else count_unidentified(objective.problem)
    solution = solve(objective, method, point)
    refuse_unbounded(solution)
    if method.is_exact:
        solution = replace(polish(solution, method.max_steps), method=solution.method)
    return solution, unidentified
