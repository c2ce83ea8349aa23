"""Newton's method: `newton` where the objective is quadratic in the mean, and `climb` where it is not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.core.trust_region import Trial, descend
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.sites.problem import FAIR, FINE, SiteProblem
from jaxmixed.estimation.solvers.objective import Objective, Quadratic, State
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise

TOLERANCE = 1e-9
MAX_STEPS = 500
# The model's gradient is right only to first order in the mean's step; past this gain, take that alone.
STALE_MEAN = 1.0
ROUGH_GAIN = 0.05
# Quadrature and unmatched sites put errors up to this size in the value, which the gradient does not have.
VALUE_ERROR = 0.01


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
    sample, ratio = objective.problem.sample, state.point.signal_to_noise
    return 1e-14 * (abs(state.total.value) + sample.n_obs + np.sqrt(sample.n_curves) * ratio)


def settling_to(objective: Objective, tol: float) -> Objective:
    """The objective with this tolerance for its sites, if it has any."""
    if not isinstance(objective.problem, SiteProblem):
        return objective
    return replace(objective, problem=replace(objective.problem, tol=tol))


def climb(
    objective: Objective,
    point: WhitenedPoint,
    tol: float,
    max_steps: int,
    history: tuple[float, ...] = (),
    give_up: Callable[[State], bool] = lambda state: False,
) -> Solution:
    """The maximum near `point`, under sites or the user's penalty. The mean's step is damped too.

    Far from the maximum sites may settle loosely: their tolerance follows the gain.
    """
    per_gain, share = 0.03 / np.sqrt(objective.problem.sample.n_obs), 1.0

    def done(at: Iterate) -> bool:
        if at.model is None or len(at.trace) > max_steps or has_no_noise(at.state.point) or give_up(at.state):
            return True
        problem = at.objective.problem
        loose = isinstance(problem, SiteProblem) and problem.tol > FINE and tol < ROUGH_GAIN
        return at.gain <= tol and not loose

    def attempt(at: Iterate, radius: float) -> tuple[Iterate, Trial]:
        nonlocal share
        assert at.model is not None
        if at.gain <= tol:  # so look again, with closely settled sites
            return Iterate.of(settling_to(at.objective, FINE), at.state.point, at.trace[:-1]), Trial(
                0, 0, 0, True
            )
        step = at.model.step(radius)
        settling = settling_to(at.objective, float(np.clip(per_gain * at.gain, FINE, FAIR)))
        new = Iterate.of(settling, at.model.moved(step, share), at.trace)
        achieved = -np.inf if new.model is None else at.trace[-1] - new.trace[-1]
        closer = new.gain < at.gain / 2 and achieved > -VALUE_ERROR
        # Where the mean is the hard part, the radius must follow its share and not the variances' short step.
        length = max(float(np.linalg.norm(step)), share * (objective.may_have_kinks or objective.is_known))
        trial = Trial(length, at.model.expected(step, share), achieved, closer)
        _, good, poor = trial.verdict()
        share = min(1.0, 2 * share) if good else share / 2 if poor else share
        # A poor step may be the mean's fault, so the radius does not fall at once to a short step's length.
        return new, trial._replace(length=np.clip(length, radius / 10, radius)) if poor else trial

    last = descend(Iterate.of(objective, point, history), attempt, done, smallest=1e-6)
    problem = last.objective.problem
    if isinstance(problem, SiteProblem) and not problem.propagated(last.state.point).converged:
        last = last._replace(model=None)
    return last.solution
