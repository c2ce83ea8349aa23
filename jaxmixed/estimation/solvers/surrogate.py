"""For large problems: jump to the minimum of the objective's quadratic model in Γ itself.

With many subjects the objective is nearly quadratic in Γ, and so quartic in a factor of it. Newton's method
then needs several steps, which are better spent on the model than on passes over the data. With 60,000
subjects and 8 random basis functions a fit takes 5 passes in place of 12.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.vech import congruence, vech_indices
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.solvers.newton import newton
from jaxmixed.estimation.solvers.objective import Objective, State

MAX_JUMPS = 8
CLOSE_ENOUGH = 1e-9  # in log-likelihood


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Objective):
    around: Expansion

    def at(self, point: WhitenedPoint) -> State:
        around, centre, layout = self.around, self.around.point, point.layout
        change = centre.axes.T @ point.frame / centre.units[:, None]
        jacobian = np.eye(len(around.gradient))
        noise_ratio = point.noise_var / centre.noise_var
        jacobian[layout.cov, layout.cov] = congruence(change)
        jacobian[layout.noise, layout.noise] = noise_ratio
        cov = (change * point.local_spread**2) @ change.T - np.diag(centre.local_spread**2)
        step = layout.join(point.mean - centre.mean, cov[vech_indices(len(cov))], noise_ratio - 1)
        rise = around.hessian @ step
        value, gradient = around.value + step @ (around.gradient + rise / 2), around.gradient + rise
        expansion = Expansion(
            point, float(value), gradient @ jacobian, jacobian.T @ around.hessian @ jacobian
        )
        return State(expansion, expansion)


def jump(objective: Objective, start: WhitenedPoint, max_steps: int | None) -> tuple[State, list[float]]:
    """The state after as many jumps as help, and the objective before each."""
    state = objective.at(start)
    history: list[float] = []
    most = MAX_JUMPS if max_steps is None else min(max_steps, MAX_JUMPS)
    while len(history) < most and objective.quadratic(state.total).gain > CLOSE_ENOUGH:
        if np.linalg.eigvalsh(state.total.hessian)[0] <= 0:
            break
        surrogate = Surrogate(objective.problem, objective.covariances, around=state.total)
        trial = objective.at(newton(surrogate, state.point, tol=1e-16, max_steps=30).point)
        if not trial.total.value < state.total.value:
            break
        history.append(state.total.value)
        state = trial
    return state, history
