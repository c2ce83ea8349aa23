"""Newton's method where the objective is not quadratic in the mean: under sites, or the user's penalty.

The mean's step is damped along with the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmixed.core.trust_region import Trial, descend
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.sites.problem import FAIR, FINE, SiteProblem
from jaxmixed.estimation.solvers.newton import Iterate
from jaxmixed.estimation.solvers.objective import Objective, State
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise

ROUGH_GAIN = 0.05
# Quadrature and unmatched sites put errors up to this size in the value, which the gradient does not have.
VALUE_ERROR = 0.01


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
    """The maximum near `point`. Far from it sites may settle loosely: their tolerance follows the gain."""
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
