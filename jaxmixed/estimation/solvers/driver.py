"""Chooses start values and runs the method that was asked for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.sample import is_large
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.approximate import ERROR, solve_with_sites
from jaxmixed.estimation.solvers.common_grid import common_grid_start
from jaxmixed.estimation.solvers.em import em
from jaxmixed.estimation.solvers.newton import MAX_STEPS, TOLERANCE, climb, newton
from jaxmixed.estimation.solvers.objective import Objective, State
from jaxmixed.estimation.solvers.restarts import FOR_ONE_FIT, has_few_subjects, has_heavy_tails, restarted
from jaxmixed.estimation.solvers.solution import VANISHING_NOISE, Solution, has_no_noise
from jaxmixed.estimation.solvers.start import ECME_STEPS, ecme_steps, even_start
from jaxmixed.estimation.solvers.surrogate import jump
from jaxmixed.model.covariance import Unstructured

METHODS = ("auto", "em", "newton", "optax")


@dataclass(frozen=True)
class Method:
    name: str = "auto"
    tol: float = TOLERANCE
    max_steps: int | None = None
    optimizer: Any = None
    error: float = ERROR  # allowed in a log-likelihood that has no closed form

    @property
    def limits(self) -> dict[str, Any]:
        return {"tol": self.tol} | ({} if self.max_steps is None else {"max_steps": self.max_steps})

    @property
    def is_newton(self) -> bool:
        return self.name in ("auto", "newton")

    @property
    def is_exact(self) -> bool:
        """The maximum itself is asked for, so any path to it will do, within `max_steps`."""
        return self.is_newton and self.tol <= TOLERANCE

    def suited_to(self, objective: Objective) -> Method:
        """The automatic choice for the user's penalty is optax, which slides along kinks, if it can run."""
        problem = objective.problem
        one_level = len(problem.spaces) == 1 and not isinstance(problem, SiteProblem)
        if self.name == "auto" and objective.may_have_kinks and one_level and problem.sample.cluster.threads:
            return replace(self, name="optax") if isinstance(objective.covariances[0], Unstructured) else self
        return self


def solve(
    objective: Objective, method: Method, start: WhitenedPoint | None = None, *, restarts: bool = True
) -> Solution:
    """The maximum. Without a `start`, data that are apt to have several maxima get several starts."""
    problem = objective.problem
    if start is None and objective.rank < problem.m and method.name != "optax":
        return next(s for s in descend_ranks(objective, method) if s.objective.rank == objective.rank)
    if isinstance(problem, SiteProblem):
        found = solve_with_sites(objective, start, method.tol, method.max_steps, method.error)
        return replace(found, method=method.name)
    if method.name == "em":
        return em(objective, start or even_start(problem), **method.limits)
    if method.name == "optax":
        from jaxmixed.estimation.solvers.gradient import run_optax

        start = start or ecme_steps(problem, even_start(problem))[0]
        return run_optax(objective, start.truncated(objective.rank), method.optimizer, **method.limits)
    history: list[float] = []
    restarts = restarts and start is None
    if start is None:
        start, history = _cold_start(objective, method)
    start = objective.allowed(start)
    if objective.may_have_kinks:
        solution = climb(
            objective, start, method.tol, MAX_STEPS if method.max_steps is None else method.max_steps
        )
    else:
        begin: WhitenedPoint | State = start
        if method.is_exact and not history and len(problem.spaces) == 1 and is_large(problem.sample):
            begin, history = jump(objective, start, method.max_steps)
        solution = newton(objective, begin, history=history, **method.limits)
    solution = replace(solution, method=method.name)
    if restarts and (has_few_subjects(problem) or has_heavy_tails(problem.sample, problem.mean, FOR_ONE_FIT)):
        return restarted(solution, method.max_steps)
    return solution


def _cold_start(objective: Objective, method: Method) -> tuple[WhitenedPoint, list[float]]:
    problem = objective.problem
    if method.name == "newton":
        return even_start(problem), []
    if problem.common is not None and not objective.shrinks_cov:
        return common_grid_start(problem, problem.common), []
    if problem.thinned is not None and method.is_exact:
        # Roughly is enough: the thinned maximum differs from the real one by more than this tolerance.
        few = Objective(problem.thinned, (Unstructured(),) * len(problem.spaces))
        with suppress(np.linalg.LinAlgError):  # the thinned subjects may lack a group
            rough = newton(few, _cold_start(few, method)[0], tol=1.0, max_steps=30)
            if rough.gain <= 1.0 and not has_no_noise(rough.point, VANISHING_NOISE):
                return rough.point, []
    steps = ECME_STEPS if method.max_steps is None else min(ECME_STEPS, method.max_steps)
    start, history = ecme_steps(problem, even_start(problem), steps)
    return start, history if objective.is_unrestricted and not objective.terms else []


def descend_ranks(objective: Objective, method: Method, full: Solution | None = None) -> list[Solution]:
    """Solutions for every rank from m down to the objective's.

    At a fixed rank the likelihood has local maxima, so each rank is tried from several starts: the rank
    above without each of its two weakest directions, and the leading directions of the full-rank solution.
    """
    m = objective.problem.m
    solutions = [full or solve(objective.with_rank(m), method)]
    for rank in range(m - 1, objective.rank - 1, -1):
        above = solutions[-1].point
        starts = [above]
        if rank < above.fitted_rank:
            swapped = np.r_[: rank - 1, rank, rank - 1, rank + 1 : m]
            starts.append(above.each(partial(_reordered, order=swapped)))
            if rank + 1 < solutions[0].point.fitted_rank:
                starts.append(solutions[0].point)
        tried = [solve(objective.with_rank(rank), method, start) for start in starts]
        solutions.append(min(tried, key=lambda s: (s.unbounded, round(s.state.total.value, 6))))
    return solutions


def _reordered(point: WhitenedPoint, order: np.ndarray) -> WhitenedPoint:
    return replace(point, axes=point.axes[:, order], spread=point.spread[order])


def solve_mean(objective: Objective, point: WhitenedPoint) -> Solution:
    """The best β for the variances of `point`, which stay as they are."""
    model = objective.quadratic(objective.at(point).total)
    state = objective.at(replace(point, mean=point.mean + model.mean_step))
    return Solution(objective, state, "gls", 0.0, (state.total.value,))
