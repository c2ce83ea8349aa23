"""How far the noise changes, and how far Γ leaves its structure: by the evidence of a quadratic model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import block_diagonal, symmetric_inverse
from jaxmixed.core.vech import vech_multiplicity
from jaxmixed.estimation.fitted.tails import posterior_mean
from jaxmixed.selection.smoothing.covariances import LevelCov
from jaxmixed.selection.smoothing.priors import NOISE_CHANGE, STRENGTH
from jaxmixed.selection.smoothing.state import State

CHANGE_GRID = np.geomspace(0.05, 5, 21)
STRENGTH_GRID = np.geomspace(4, 4096, 25)


class Uncertainty(NamedTuple):
    """What the final fit must know of the hyperparameters' joint posterior."""

    log_noise_var: float  # the posterior variance of a typical row's log noise variance
    noise_dof: float  # the effective parameters of the noise's changes
    structure_dofs: list[float]  # the effective parameters of each level's process


def with_noise_change(state: State) -> tuple[State, float]:
    """The state with the likeliest size of the noise's prior; and twice the log Bayes factor for a change."""
    if state.n_noise == 1:
        return state, 0.0
    size, changes = state.levels[0].n_params + state.n_noise, state.noise[1:]
    gradient, hessian = state.gradient()[:size], state.hessian(state.deviance_hessian)[:size, :size]
    own = np.arange(size)[-len(changes) :]
    gradient[own] -= 2 * changes
    hessian[own, own] -= 2
    precisions = (state.noise_change / CHANGE_GRID) ** 2
    costs = _costs(gradient - hessian[:, own] @ changes, hessian, own, precisions)
    change, cost = posterior_mean(CHANGE_GRID, costs, NOISE_CHANGE)
    noise = np.append(state.noise[0], changes * state.noise_change / change)
    return replace(state, noise=noise, noise_change=change), -cost


def with_free_covs(state: State) -> tuple[State, Uncertainty]:
    """Frees the levels of a state at its best structure, each at the likeliest strength ν.

    A level leaves its structure by a vector y of standardized entries of D, each normal with variance 1 / ν.
    """
    entries = [np.diag(np.sqrt(2 / vech_multiplicity(len(level.factor)))) for level in state.levels]
    blocks = [np.hstack([unit, level.jacobian]) for unit, level in zip(entries, state.levels, strict=True)]
    chain, k = block_diagonal([*blocks, np.eye(state.n_noise)]), state.n_noise
    gradient, hessian = state.deviance_gradient @ chain, chain.T @ state.deviance_hessian @ chain
    sizes = [size for level in state.levels for size in level.jacobian.shape]
    *places, noise = np.split(np.arange(len(gradient)), np.cumsum(sizes))
    departures, structures, levels = places[::2], places[1::2], []
    normal = np.concatenate([*structures, noise])  # these are standard normal a priori
    gradient[normal] += 2 * np.concatenate(
        [*(level.process.standard for level in state.levels), state.noise[:k]]
    )
    hessian[normal, normal] += 2
    for level, own in zip(state.levels, departures, strict=True):
        kept = np.append(own, normal)  # the other levels keep to their structures
        costs = _costs(gradient[kept], hessian[np.ix_(kept, kept)], np.arange(len(own)), STRENGTH_GRID)
        levels.append(
            LevelCov(level.process, level.factor, posterior_mean(STRENGTH_GRID, costs, STRENGTH)[0])
        )

    for level, own in zip(levels, departures, strict=True):
        hessian[own, own] += 2 * level.strength
    cov, subsample = 2 * symmetric_inverse(hessian), state.layout.subsample
    at_rows, dofs = state.layout.noise_design @ state.log_noise[1][:, :k], 1 - cov.diagonal()
    variance = float(subsample.cluster.sum(np.sum(at_rows @ cov[-k:, -k:] * at_rows)) / subsample.n_obs)
    found = Uncertainty(
        variance, float(dofs[noise[1:]].sum()), [float(dofs[own].sum()) for own in structures]
    )
    freed = replace(state, levels=tuple(levels))
    for name in ("evidence", "deviance_gradient", "deviance_hessian"):  # only the prior has changed
        vars(freed)[name] = getattr(state, name)
    return freed, found


def _costs(gradient: np.ndarray, hessian: np.ndarray, own: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The cost with `own` normal about zero at each precision, less that with it zero; all integrated out."""
    rest = np.setdiff1d(np.arange(len(gradient)), own)
    following = np.linalg.solve(hessian[np.ix_(rest, rest)], hessian[np.ix_(rest, own)])
    sizes, axes = np.linalg.eigh(hessian[np.ix_(own, own)] - hessian[np.ix_(own, rest)] @ following)
    sizes, along = np.maximum(sizes, 0), (gradient[own] - gradient[rest] @ following) @ axes
    held = 2 * precisions[:, None]
    return np.sum(np.log1p(sizes / held) - along**2 / (sizes + held) / 2, axis=1)
