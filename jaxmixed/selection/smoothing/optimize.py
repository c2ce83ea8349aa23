"""The minimum of the tuning objective, by damped Newton steps; and the subjects' scales, by EM."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from math import lgamma

import numpy as np

from jaxmixed.core.trust_region import QuadraticModel, Trial, descend
from jaxmixed.model.robustness import Robustness
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.priors import SCALE_DF
from jaxmixed.selection.smoothing.state import Scales, State

# In prior standard deviations. A free covariance has a narrow prior, which makes Newton's own step safe.
FIRST_RADIUS, FREE_RADIUS, SMALLEST_RADIUS = 2.5, 10.0, 1e-2
# The Hessian leaves out how the structure curves, so where data are weak its own step would overshoot.
RIDGE = 1.0
SHORT_STEP = 1.0  # after one that went as expected the Hessian is kept, as it is half the work of a step
DF_GRID = np.geomspace(2, 512, 17)
STEPS_FOR_A_DF = 4  # the search over that grid costs as much as a step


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
    logs, n_subjects = total([np.log((distance + 1) / (sizes + 1)).sum(), len(sizes)])

    def levels(dfs: np.ndarray) -> np.ndarray:
        found, both = np.full(len(dfs), logs / n_subjects), dfs[:, None] + sizes
        for _ in range(5):
            share = distance / (distance + (dfs * np.exp(found))[:, None])
            gradient, hessian = total(
                [np.sum(both * share - sizes, axis=1), np.sum(both * share * (1 - share), axis=1)]
            )
            found += np.clip(gradient / (hessian + 1e-9), -1, 1)
        return np.exp(found)

    if df is None:
        # −2 log of the multivariate t density, at each df with its best level.
        spreads = (DF_GRID * levels(DF_GRID))[:, None]
        own = (DF_GRID[:, None] + sizes) * np.log1p(distance / spreads) + sizes * np.log(spreads)
        costs = total(
            own.sum(axis=1) + _gamma_terms(*(tuple(each.tolist()) for each in np.unique_counts(sizes)))
        )
        df = posterior_mean(DF_GRID, costs, SCALE_DF)[0] / power
    robustness, level = Robustness(df, power), float(levels(np.array([df]))[0])
    scales = level * robustness.scales(distance / level, sizes)
    typical = float(np.exp(total(np.log(scales).sum()) / n_subjects))
    return Scales(scales / typical, robustness, level / typical)


@lru_cache(maxsize=4)
def _gamma_terms(sizes: tuple[float, ...], counts: tuple[int, ...]) -> np.ndarray:
    """The t density's constants at each df of the grid, for so many subjects with so many rows."""
    seen = list(zip(sizes, counts, strict=True))
    return np.array([2 * sum(n * (lgamma(df / 2) - lgamma((df + k) / 2)) for k, n in seen) for df in DF_GRID])


def posterior_mean(grid: np.ndarray, costs: np.ndarray, prior: tuple[float, float]) -> tuple[float, float]:
    """A log-normal parameter at the posterior mean of its logarithm, and the cost with it integrated out."""
    weights = np.exp(-(((np.log(grid) - prior[0]) / prior[1]) ** 2) / 2)
    posterior = weights / weights.sum() * np.exp((costs.min() - costs) / 2)
    mean = np.exp(posterior @ np.log(grid) / posterior.sum())
    return float(mean), float(costs.min() - 2 * np.log(posterior.sum()))
