"""Damped Newton steps in a trust region, on a factor of Γ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmixed.core.theta import VARIANCES
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.solvers.objective import Objective, State
from jaxmixed.estimation.solvers.quadratic import Quadratic
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise

TOLERANCE = 1e-9
MAX_STEPS = 500
FIRST_RADIUS = 1.0
LARGEST_NOISE_STEP = 4.0  # in log σ²
# The model's gradient is right only to first order in the mean's step; past this gain, take that alone.
STALE_MEAN = 1.0


def newton(
    objective: Objective,
    start: WhitenedPoint | State,
    *,
    tol: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    history: Sequence[float] = (),
) -> Solution:
    """`history` is the objective before each step that led to `start`."""
    state = start if isinstance(start, State) else objective.at(start)
    model = Quadratic(state.total, objective.rank)
    trace, radius, stale = [*history, state.total.value], FIRST_RADIUS, STALE_MEAN
    while len(trace) <= max_steps and model.gain > tol and radius > 1e-12 and not has_no_noise(state.point):
        if model.mean_gain > stale:
            stale = STALE_MEAN
            settled_state, settled = _look(objective, model.moved(np.zeros_like(model.gradient)))
            if settled is None or settled.mean_gain > max(model.mean_gain / 2, STALE_MEAN):
                break
            state, model = settled_state, settled
            # In the trace this finishes the step before it, if there is one.
            trace[max(len(trace) - 1, len(history) + 1) :] = [state.total.value]
            continue
        step = model.step(radius)
        step *= LARGEST_NOISE_STEP / max(LARGEST_NOISE_STEP, abs(step[VARIANCES.noise]))
        trial_state, trial = _look(objective, model.moved(step))
        expected, length = model.decrease(step), float(np.sqrt(step @ step))
        achieved = -np.inf if trial is None else model.value - trial.value
        if trial is not None and expected < _rounding(objective, state):
            # The value cannot tell such a step from none, but the gradient still can.
            accept = achieved > -_rounding(objective, state) and trial.gain < model.gain
            radius = radius if accept else 0.0
        else:
            accept = achieved > 0
            if not achieved > 0.25 * expected:
                # A poor step may be the fault of a gradient taken at a slightly wrong mean.
                radius, stale = length / 2.5, min(STALE_MEAN, expected / 2)
            elif achieved > 0.7 * expected:
                radius = max(radius, 2 * length)
        if accept and trial is not None:
            state, model = trial_state, trial
            trace.append(state.total.value)
    return Solution(objective, state, "newton", model.gain, tuple(trace))


def polish(solution: Solution, max_steps: int | None = None) -> Solution:
    """Steps beyond the tolerance, after which the parameters no longer depend on the path taken."""
    # That leaves a relative error of about 1e-9, since the curvature grows with the number of subjects.
    tol = 1e-18 * solution.objective.problem.sample.n_subjects
    if solution.gain < tol or not solution.converged:
        return solution
    steps = len(solution.trace) + 2 if max_steps is None else min(len(solution.trace) + 2, max_steps)
    return newton(solution.objective, solution.state, tol=tol, max_steps=steps, history=solution.trace[:-1])


def _look(objective: Objective, point: WhitenedPoint) -> tuple[State, Quadratic | None]:
    state = objective.at(point)
    if not (np.isfinite(state.total.value) and np.isfinite(state.total.hessian).all()):
        return state, None
    return state, Quadratic(state.total, objective.rank)


def _rounding(objective: Objective, state: State) -> float:
    """A bound on the rounding error of the objective, which grows with Γ / σ²."""
    sample, point = objective.problem.sample, state.point
    ratio = point.largest_spread**2 / point.noise_var
    return 1e-14 * (abs(state.total.value) + sample.n_obs + np.sqrt(sample.n_curves) * ratio)
