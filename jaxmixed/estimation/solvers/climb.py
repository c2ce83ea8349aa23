"""Damped Newton steps where sites stand in for the rows.

The deviance is not quadratic in the mean here, so the mean's step is damped along with the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmixed.core.theta import VARIANCES
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.sites.problem import FAIR, FINE, SiteProblem
from jaxmixed.estimation.solvers.newton import FIRST_RADIUS, LARGEST_NOISE_STEP
from jaxmixed.estimation.solvers.objective import Objective, State
from jaxmixed.estimation.solvers.quadratic import Quadratic
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise

ROUGH_GAIN = 0.05


def site_problem(objective: Objective) -> SiteProblem:
    assert isinstance(objective.problem, SiteProblem)
    return objective.problem


def settling_to(objective: Objective, tol: float) -> Objective:
    return replace(objective, problem=replace(site_problem(objective), tol=tol))


def climb(
    objective: Objective,
    point: WhitenedPoint,
    tol: float,
    max_steps: int,
    history: tuple[float, ...],
    give_up: Callable[[State], bool] = lambda state: False,
) -> Solution:
    """Far from the maximum the sites need not settle closely, so their tolerance follows the gain."""
    state, per_gain = objective.at(point), 0.03 / np.sqrt(objective.problem.sample.n_obs)
    trace, radius, share = [*history, state.total.value], FIRST_RADIUS, 1.0
    if not np.isfinite(state.total.value):
        return Solution(objective, state, "newton", np.inf, tuple(trace))
    model = Quadratic(state.total, objective.rank)
    while len(trace) <= max_steps and radius > 1e-6 and not (has_no_noise(state.point) or give_up(state)):
        if model.gain <= tol:
            if tol >= ROUGH_GAIN or site_problem(objective).tol <= FINE:
                break
            objective = settling_to(objective, FINE)
            state = objective.at(state.point)
            model = Quadratic(state.total, objective.rank)
            continue
        step = model.step(radius)
        step *= LARGEST_NOISE_STEP / max(LARGEST_NOISE_STEP, abs(step[VARIANCES.noise]))
        tried = settling_to(objective, float(np.clip(per_gain * model.gain, FINE, FAIR)))
        trial_state, length = tried.at(moved(objective, model, step, share)), float(np.linalg.norm(step))
        expected = model.decrease(step) + model.mean_gain * share * (2 - share)
        achieved = state.total.value - trial_state.total.value
        trial = Quadratic(trial_state.total, objective.rank) if np.isfinite(achieved) else None
        # Quadrature and unmatched sites put small errors in the value, which the gradient does not have.
        closer = trial is not None and trial.gain < model.gain / 2 and achieved > -0.01
        if achieved > 0.7 * expected or closer:
            radius, share = max(radius, 2 * length), min(1.0, 2 * share)
        elif not achieved > 0.25 * expected:
            radius, share = min(radius, max(length, radius / 10)) / 2.5, share / 2
        if trial is not None and (achieved > 0 or closer):
            objective, state, model = tried, trial_state, trial
            trace.append(state.total.value)
    gain = model.gain if site_problem(objective).propagated(state.point).converged else np.inf
    return Solution(objective, state, "newton", gain, tuple(trace))


def moved(objective: Objective, model: Quadratic, step: np.ndarray, share: float) -> WhitenedPoint:
    """With that share of the mean's step. Under a family, the step in σ² goes to the dispersion."""
    point, new = model.point, model.moved(step)
    new = replace(new, mean=new.mean - (1 - share) * model.mean_step)
    if site_problem(objective).propagation.model.response.family is None:
        return new
    return replace(
        new, noise_var=point.noise_var, dispersion=point.dispersion * new.noise_var / point.noise_var
    )
