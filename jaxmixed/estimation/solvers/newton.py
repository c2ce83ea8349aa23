"""Newton's method for an objective that is quadratic in the mean, as that of normal rows is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmixed.core.trust_region import Trial, descend
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.solvers.objective import Objective, State
from jaxmixed.estimation.solvers.quadratic import Quadratic
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise

TOLERANCE = 1e-9
MAX_STEPS = 500
# The model's gradient is right only to first order in the mean's step; past this gain, take that alone.
STALE_MEAN = 1.0


class Iterate(NamedTuple):
    """A point that Newton's method has reached."""

    objective: Objective
    state: State
    model: Quadratic | None  # None where the objective is not finite
    trace: tuple[float, ...]  # the objective at the start and after each step

    @classmethod
    def of(cls, objective: Objective, at: WhitenedPoint | State, history: Sequence[float]) -> Iterate:
        state = at if isinstance(at, State) else objective.at(at)
        finite = np.isfinite(state.total.value) and np.isfinite(state.total.hessian).all()
        model = objective.quadratic(state.total) if finite else None
        return cls(objective, state, model, (*history, state.total.value))

    @property
    def gain(self) -> float:
        return np.inf if self.model is None else self.model.gain

    @property
    def solution(self) -> Solution:
        return Solution(self.objective, self.state, "newton", self.gain, self.trace)


def newton(
    objective: Objective,
    start: WhitenedPoint | State,
    *,
    tol: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    history: Sequence[float] = (),
) -> Solution:
    """The maximum near `start`. `history` is the objective before each step that led there."""
    stale = STALE_MEAN

    def done(at: Iterate) -> bool:
        return not tol < at.gain < np.inf or len(at.trace) > max_steps or has_no_noise(at.state.point)

    def attempt(at: Iterate, radius: float) -> tuple[Iterate, Trial]:
        nonlocal stale
        model = at.model
        assert model is not None
        if model.mean_gain > stale:
            # In the trace the mean's step finishes the step before it, if there is one.
            before, stale = at.trace[: max(len(at.trace) - 1, len(history) + 1)], STALE_MEAN
            new = Iterate.of(objective, model.moved(np.zeros_like(model.gradient)), before)
            settled = new.model is not None and new.model.mean_gain <= max(model.mean_gain / 2, STALE_MEAN)
            return new, Trial(0, 0, 0, closer=settled, below_rounding=True)
        step, rounding = model.step(radius), _rounding(objective, at.state)
        new, expected = Iterate.of(objective, model.moved(step), at.trace), model.decrease(step)
        achieved = -np.inf if new.model is None else model.value - new.model.value
        tiny = new.model is not None and expected < rounding
        closer = tiny and achieved > -rounding and new.gain < at.gain
        trial = Trial(float(np.sqrt(step @ step)), expected, achieved, closer, tiny)
        if trial.verdict()[2]:  # a poor step may be the fault of a gradient taken at a slightly wrong mean
            stale = min(STALE_MEAN, expected / 2)
        return new, trial

    begin = start if isinstance(start, State) else objective.allowed(start)
    return descend(Iterate.of(objective, begin, history), attempt, done).solution


def polish(solution: Solution, max_steps: int | None = None) -> Solution:
    """Steps beyond the tolerance, after which the parameters no longer depend on the path taken."""
    # That leaves a relative error of about 1e-9, since the curvature grows with the number of subjects.
    tol = 1e-18 * solution.objective.problem.sample.n_subjects
    if solution.gain < tol or not solution.converged:
        return solution
    steps = len(solution.trace) + 2 if max_steps is None else min(len(solution.trace) + 2, max_steps)
    return newton(solution.objective, solution.state, tol=tol, max_steps=steps, history=solution.trace[:-1])


def _rounding(objective: Objective, state: State) -> float:
    """A bound on the rounding error of the objective, which grows with Γ / σ²."""
    sample, point = objective.problem.sample, state.point
    ratio = point.largest_spread**2 / point.noise_var
    return 1e-14 * (abs(state.total.value) + sample.n_obs + np.sqrt(sample.n_curves) * ratio)
