"""Up the posterior density of the hyperparameters, by damped scoring steps."""

from __future__ import annotations

from functools import lru_cache
from math import lgamma
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxmixed.model.robustness import Robustness
from jaxmixed.selection.smoothing.guess import Guess, Scales
from jaxmixed.selection.smoothing.hierarchy import SCALE_DF

if TYPE_CHECKING:
    from jaxmixed.selection.smoothing.split import Split

LONGEST_STEP = 1.0  # in prior standard deviations, or in the logarithm of Γ
DF_GRID = np.geomspace(2, 512, 17)
STEPS_FOR_A_DF = 4  # the search over that grid costs as much as a step


Tuned = TypeVar("Tuned", Guess, "Split")


def ascend(guess: Tuned, tol: float, max_steps: int) -> Tuned:
    """Until a step takes less than `tol` off the cost. The scales follow by EM."""
    damping = 1.0
    for number in range(max_steps):
        robustness = guess.scales.robustness
        df = robustness.df if robustness and number % STEPS_FOR_A_DF else None
        blocks = [guess.variance_slopes(), *guess.curve_slopes()]
        scales = best_scales(guess, df) if isinstance(guess, Guess) else guess.scales
        for attempt in range(6):
            steps = [_step(*block, damping) for block in blocks]
            expected = -sum(gradient @ step for (gradient, _), step in zip(blocks, steps, strict=True)) / 2
            trial = guess.moved(steps[0], steps[1:], scales if attempt < 2 else guess.scales)
            fall = guess.cost - _cost(trial)
            if fall > 0 or expected < tol:
                break
            damping = max(1.0, 4 * damping)
        if not fall > 0:
            break
        guess = trial
        if fall < tol and expected < 3 * tol:
            break
        if fall < 0.3 * expected:
            damping = max(0.5, 2 * damping)
        elif fall > 0.6 * expected:
            damping /= 3
    return guess


def _step(gradient: np.ndarray, curvature: np.ndarray, damping: float) -> np.ndarray:
    step = -np.linalg.solve(curvature + np.diag(damping * (2 + curvature.diagonal() / 100)), gradient)
    return step / max(1.0, np.abs(step).max() / LONGEST_STEP)


def _cost(trial: Guess | Split) -> float:
    """Infinite for a step so far that a covariance is singular to rounding."""
    try:
        return trial.cost
    except np.linalg.LinAlgError:
        return np.inf


def best_scales(guess: Guess, df: float | None = None) -> Scales:
    """Given the subjects' distances, with the posterior mean of log df unless `df` is given.

    Their geometric mean is kept at 1 and their prior's level is fitted. With a fixed level, EM would take as
    many steps to change the size of Γ and σ² as a subject has rows.
    """
    if guess.scales.robustness is None:
        return guess.scales
    sketch, distance = guess.layout.sketch, guess.sweep.row_terms.expected_distance
    sizes, total = sketch.rows.index.sizes, sketch.cluster.sum
    logs, n_subjects = total([np.log((distance + 1) / (sizes + 1)).sum(), len(sizes)])

    def levels(dfs: np.ndarray) -> np.ndarray:
        found, both = np.full(len(dfs), logs / n_subjects), dfs[:, None] + sizes
        for _ in range(5):
            share = distance / (distance + (dfs * np.exp(found))[:, None])
            slope, bend = total(
                [np.sum(both * share - sizes, axis=1), np.sum(both * share * (1 - share), axis=1)]
            )
            found += np.clip(slope / (bend + 1e-9), -1, 1)
        return np.exp(found)

    if df is None:
        # −2 log of the multivariate t density, at each df with its best level.
        spreads = (DF_GRID * levels(DF_GRID))[:, None]
        own = (DF_GRID[:, None] + sizes) * np.log1p(distance / spreads) + sizes * np.log(spreads)
        costs = total(own.sum(axis=1) + _gamma_terms(tuple(np.bincount(sizes).tolist())))
        df = posterior_mean(DF_GRID, costs, SCALE_DF)[0]
    robustness, level = Robustness(df), float(levels(np.array([df]))[0])
    scales = level * robustness.scales(distance / level, sizes)
    typical = float(np.exp(total(np.log(scales).sum()) / n_subjects))
    return Scales(scales / typical, robustness, level / typical)


@lru_cache(maxsize=4)
def _gamma_terms(counts: tuple[int, ...]) -> np.ndarray:
    """Of that density on the grid, for so many subjects with 0, 1, 2, ... rows."""
    seen = [(size, count) for size, count in enumerate(counts) if count]
    return np.array([2 * sum(n * (lgamma(df / 2) - lgamma((df + k) / 2)) for k, n in seen) for df in DF_GRID])


def posterior_mean(grid: np.ndarray, costs: np.ndarray, prior: tuple[float, float]) -> tuple[float, float]:
    """Of the logarithm of a log-normal parameter, as a value of it; and the cost with it integrated out."""
    weights = np.exp(-(((np.log(grid) - prior[0]) / prior[1]) ** 2) / 2)
    posterior = weights / weights.sum() * np.exp((costs.min() - costs) / 2)
    mean = np.exp(posterior @ np.log(grid) / posterior.sum())
    return float(mean), float(costs.min() - 2 * np.log(posterior.sum()))
