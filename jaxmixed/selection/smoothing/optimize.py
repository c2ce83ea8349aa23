"""The minimum of the tuning objective, by damped Newton steps; and the subjects' scales, by EM."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.trust_region import QuadraticModel, Trial, descend
from jaxmixed.estimation.fitted.tails import Distances
from jaxmixed.model.robustness import Robustness
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.state import Scales, State

# In prior standard deviations. A free covariance has a narrow prior, which makes Newton's own step safe.
FIRST_RADIUS, FREE_RADIUS, SMALLEST_RADIUS = 2.5, 10.0, 1e-2
# The Hessian leaves out how the structure curves, so where data are weak its own step would overshoot.
RIDGE = 1.0
SHORT_STEP = 1.0  # after one that went as expected the Hessian is kept, as it is half the work of a step
STEPS_FOR_A_DF = 4  # the search for the scales' df costs as much as a step


@dataclass(frozen=True, eq=False)
class _Iterate:
    state: State
    steps: int = 0
    settled: bool = False
    earlier: np.ndarray | None = None  # the deviance's Hessian at an earlier state, if that still serves

    @property
    def deviance_hessian(self) -> np.ndarray:
        return self.state.deviance_hessian if self.earlier is None else self.earlier

    @lazy
    def model(self) -> QuadraticModel:
        hessian = self.state.hessian(self.deviance_hessian)
        return QuadraticModel(self.state.gradient(), hessian + RIDGE * np.eye(len(hessian)))

    @lazy
    def scales(self) -> Scales:
        robustness = self.state.scales.robustness
        return best_scales(self.state, robustness.df if robustness and self.steps % STEPS_FOR_A_DF else None)


def minimize(state: State, tol: float, max_steps: int) -> State:
    """Steps until one takes less than `tol` off the cost. Each renews the scales too."""
    failures = 0

    def attempt(at: _Iterate, radius: float) -> tuple[_Iterate, Trial]:
        nonlocal failures
        step = at.model.step(radius)
        # A new df need not lower the cost, so it cannot be allowed to block every step.
        reached = at.state.moved(step, at.scales if failures < 2 else at.state.scales)
        expected, achieved = at.model.decrease(step), at.state.cost - _cost(reached)
        failures = 0 if achieved > 0 else failures + 1
        trial = Trial(
            np.linalg.norm(step), expected, achieved, below_rounding=achieved <= 0 and expected < tol
        )
        kept = at.deviance_hessian if achieved > expected / 2 and trial.length < SHORT_STEP else None
        return _Iterate(reached, at.steps + 1, achieved < tol and expected < 3 * tol, kept), trial

    def done(at: _Iterate) -> bool:
        return at.settled or at.steps == max_steps

    radius = FIRST_RADIUS if state.levels[0].free is None else FREE_RADIUS
    return descend(_Iterate(state), attempt, done, radius, SMALLEST_RADIUS).state


def _cost(state: State) -> float:
    """The state's cost, which is infinite after a step so far that a covariance is singular to rounding."""
    try:
        return state.cost
    except np.linalg.LinAlgError:
        return np.inf


def best_scales(state: State, df: float | None = None) -> Scales:
    """The scales given the subjects' distances, with the posterior mean of log df unless `df` is given.

    Their geometric mean is kept at 1 and their prior's level is fitted. With a fixed level, EM would take as
    many steps to change the size of Γ and σ² as a subject has rows.
    """
    if state.scales.robustness is None or not state.pooled:
        return state.scales
    subsample, distance = state.layout.subsample, state.evidence.distances[1]
    sizes, total = subsample.sizes, subsample.cluster.sum
    power = state.scales.robustness.power
    distances = Distances(distance, sizes, subsample.cluster)
    df = distances.df() / power if df is None else df
    robustness, level = Robustness(df, power), float(distances.levels(np.array([df]))[0])
    scales = level * robustness.scales(distance / level, sizes)
    typical = float(np.exp(np.divide(*total([np.log(scales).sum(), len(sizes)]))))
    return Scales(scales / typical, robustness, level / typical)
