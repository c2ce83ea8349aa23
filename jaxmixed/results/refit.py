"""Fitting a given model: the path that entry points, the bootstrap and tests by simulation share."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from jaxmixed.data.observations import Observations
from jaxmixed.errors import DataError
from jaxmixed.model.model import Model, Parameters
from jaxmixed.problem import units
from jaxmixed.problem.identification import count_unidentified
from jaxmixed.problem.sample import Sample
from jaxmixed.problem.spaces import Unsupported
from jaxmixed.results.base import FitBase, rows_of
from jaxmixed.solvers.driver import Method, solve, solve_mean
from jaxmixed.solvers.newton import polish
from jaxmixed.solvers.setup import make_objective, sample_for
from jaxmixed.solvers.solution import Solution
from jaxmixed.threads import serial_blas

if TYPE_CHECKING:
    from jaxmixed.results.fit import Fit


def refuse_unbounded(solution: Solution) -> None:
    if solution.unbounded:
        raise Unsupported(
            f"with random_basis={solution.objective.problem.m} the curves pass through every value, so the "
            "likelihood grows without bound as σ² falls to zero. The model needs some noise in the data"
        )


def estimate(
    sample: Sample, model: Model, method: Method, start: Parameters | None = None
) -> tuple[Solution, int]:
    """The solution, and the number of unidentified directions in Γ. A start's `mean_coef` may be None."""
    objective = make_objective(sample, model)
    point = None if start is None else units.from_user(objective.problem, *start)
    if model.known_variances and point is not None:
        return solve_mean(objective, point), 0
    unidentified = 0 if model.cov_prior else count_unidentified(objective.problem)
    solution = solve(objective, method, point)
    refuse_unbounded(solution)
    return replace(polish(solution), method=solution.method) if method.is_exact else solution, unidentified


def parameters_of(fit: FitBase) -> Parameters:
    return Parameters(fit._estimates.mean_coef, fit._estimates.cov_factor, fit.noise_var)


def refit(fit: FitBase, data: Observations) -> Fit:
    """The same model, knots and penalty strengths on other data. DataError if they cannot support it."""
    from jaxmixed.results.fit import make_fit

    model = fit._model
    if model.has_custom_penalty and model.custom_penalty is None:
        raise DataError("Refitting needs the penalty function, which is not saved. Fit the model again.")
    method = Method("optax" if model.has_custom_penalty else "auto")
    with serial_blas():
        sample = sample_for(model, rows_of(data, model.mean.encoding), fit._cluster)
        # On a common grid the closed-form start is better than any neighbour.
        plain = model.rank == model.random.size and not (
            model.cov_prior or model.known_variances or model.has_custom_penalty
        )
        solution, unidentified = estimate(
            sample, model, method, None if sample.is_common and plain else parameters_of(fit)
        )
        return make_fit(solution, model, data, unidentified=unidentified)
