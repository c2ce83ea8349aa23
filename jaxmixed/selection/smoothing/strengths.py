"""How far the noise changes, and how far Γ leaves its structure: by the evidence of a quadratic model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import symmetric_inverse
from jaxmixed.core.vech import vech_multiplicity
from jaxmixed.selection.smoothing.ascent import posterior_mean
from jaxmixed.selection.smoothing.guess import FreeCov, Guess
from jaxmixed.selection.smoothing.hierarchy import NOISE_CHANGE, STRENGTH

CHANGE_GRID = np.geomspace(0.05, 5, 21)
STRENGTH_GRID = np.geomspace(4, 4096, 25)


class Doubt(NamedTuple):
    """What the posterior of all the hyperparameters says of them."""

    noise: float  # the variance of a typical row's log noise variance
    noise_dof: float
    structure_dofs: list[float]  # of each level


def with_noise_change(guess: Guess) -> tuple[Guess, float]:
    """The same noise under a prior of the likeliest size; and twice the log Bayes factor for a change."""
    if not guess.noise_change:
        return guess, 0.0
    (gradient, curvature), changes = guess.variance_slopes(), guess.noise[1:]
    own = np.arange(len(gradient))[-len(changes) :]
    gradient[own] -= 2 * changes
    curvature[own, own] -= 2
    precisions = (guess.noise_change / CHANGE_GRID) ** 2
    costs = _costs(gradient - curvature[:, own] @ changes, curvature, own, precisions)
    size, cost = posterior_mean(CHANGE_GRID, costs, NOISE_CHANGE)
    noise = np.append(guess.noise[0], changes * guess.noise_change / size)
    return replace(guess, noise=noise, noise_change=size), -cost


def with_free_cov(guess: Guess) -> tuple[Guess, Doubt]:
    """For a guess at the best structure. With strength ν, each entry of y is normal with variance 1 / ν."""
    unit = standard_entries(guess.layout.random.size)
    gradient, curvature = guess.through(np.hstack([unit, guess.tangents()]))
    own, structure = np.arange(len(unit)), len(unit) + np.arange(len(guess.structure))
    guess.add_cov_prior(gradient[len(unit) :], curvature[len(unit) :, len(unit) :])
    strength = likeliest_strength(gradient, curvature, own)

    curvature[own, own] += 2 * strength
    cov, k, layout = 2 * symmetric_inverse(curvature), len(guess.noise), guess.layout
    at_rows = layout.noise_design @ guess.log_noise[1]
    variance = layout.sketch.cluster.sum(np.sum(at_rows @ cov[-k:, -k:] * at_rows)) / layout.sketch.n_obs
    learnt = 1 - cov.diagonal()
    doubt = Doubt(float(variance), float(learnt[1 - k :].sum()), [float(learnt[structure].sum())])
    return replace(guess, free=FreeCov(guess.cov_factor, strength)), doubt


def standard_entries(m: int) -> np.ndarray:
    """From y to vech D."""
    return np.diag(np.sqrt(2 / vech_multiplicity(m)))


def likeliest_strength(gradient: np.ndarray, curvature: np.ndarray, own: np.ndarray) -> float:
    """`own` are the places of y."""
    return posterior_mean(STRENGTH_GRID, _costs(gradient, curvature, own, STRENGTH_GRID), STRENGTH)[0]


def _costs(
    gradient: np.ndarray, curvature: np.ndarray, own: np.ndarray, precisions: np.ndarray
) -> np.ndarray:
    """With `own` normal about zero at each precision, less the cost with it zero; the rest integrated out."""
    rest = np.setdiff1d(np.arange(len(gradient)), own)
    following = np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[np.ix_(rest, own)])
    sizes, axes = np.linalg.eigh(curvature[np.ix_(own, own)] - curvature[np.ix_(own, rest)] @ following)
    sizes, slopes = np.maximum(sizes, 0), (gradient[own] - gradient[rest] @ following) @ axes
    held = 2 * precisions[:, None]
    return np.sum(np.log1p(sizes / held) - slopes**2 / (sizes + held) / 2, axis=1)
