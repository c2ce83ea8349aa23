"""What every solver returns, and the one judgement of whether it reached a maximum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.units import log_likelihood
from jaxmixed.estimation.solvers.objective import Objective, State

# `converged` means that less log-likelihood than this is left to gain, whatever tolerance was asked for.
CONVERGED_GAIN = 1e-5
# Once σ² is this small beside Γ, rounding in I + R Λ Rᵀ is as large as the changes being sought.
NO_NOISE = 1e-12
# A search that ends without a maximum below this ratio was on its way there.
VANISHING_NOISE = 1e-9


@dataclass(frozen=True)
class Solution:
    objective: Objective
    state: State
    method: str
    gain: float  # log-likelihood still to gain, by the quadratic model
    trace: tuple[float, ...]  # the objective at the start and after each step
    limit: float = CONVERGED_GAIN  # larger where the log-likelihood is known only to within an error

    @property
    def point(self) -> WhitenedPoint:
        return self.state.point

    @property
    def user_trace(self) -> np.ndarray:
        """The maximized objective before and after each step, as a log-likelihood in the user's units."""
        problem = self.objective.problem
        shift = sum(term.change_of_units(problem) for term in self.objective.terms)
        return np.asarray(log_likelihood(problem, np.array(self.trace))) + shift

    @property
    def converged(self) -> bool:
        return self.gain < self.limit

    @property
    def unbounded(self) -> bool:
        """The likelihood kept rising as σ² fell to nothing."""
        return not self.converged and has_no_noise(self.point, VANISHING_NOISE)


def has_no_noise(point: WhitenedPoint, ratio: float = NO_NOISE) -> bool:
    return bool(ratio * point.signal_to_noise > 1)


def judge(objective: Objective, point: WhitenedPoint, method: str, trace: Sequence[float]) -> Solution:
    """The solution at a point that another method found."""
    state = objective.at(point)
    return Solution(objective, state, method, objective.quadratic(state.total).gain, tuple(trace))
