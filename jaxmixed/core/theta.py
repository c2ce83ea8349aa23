"""θ as named blocks: where each part of the parameters lies in a gradient or a Hessian."""

from __future__ import annotations

from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from jaxmixed.core.vech import n_cov_params, vech_indices


class Theta:
    """The blocks in their order, as slices. A block that the model lacks is empty. Make it by `theta_blocks`.

    Attributes:
        mean: β.
        covs: The parameters of each level's covariance; `cov` spans them all.
        noise: σ².
        family: A family's parameters.
        response: `noise` and `family`, the positive parameters of the rows' distribution.
        variances: All but β.
    """

    def __init__(self, n_mean: int, n_covs: tuple[int, ...], n_noise: int, n_family: int) -> None:
        self.n_covs, self.n_noise, self.n_family = n_covs, n_noise, n_family
        ends = list(accumulate((0, n_mean, *n_covs, n_noise, n_family)))
        self.mean, *self.covs, self.noise, self.family = (slice(*pair) for pair in pairwise(ends))
        self.size, self.cov = ends[-1], slice(n_mean, self.noise.start)
        self.response, self.variances = slice(self.noise.start, self.size), slice(n_mean, self.size)
        self.mean_block, self.variance_block = (self.mean, self.mean), (self.variances, self.variances)

    @property
    def without_mean(self) -> Theta:
        """The blocks of arrays from which β has been left out or eliminated."""
        return theta_blocks(0, self.n_covs, self.n_noise, self.n_family)

    def join(self, mean: Any, cov: Any, response: Any, xp: Any = np) -> Any:
        """One vector of the three parts. One number serves for all of `response`, which may be empty."""
        return xp.concatenate([mean, cov, xp.broadcast_to(response, (self.n_noise + self.n_family,))])

    def embedded(self, block: slice, array: np.ndarray) -> np.ndarray:
        """A vector or a square matrix in one block, with zeros for the rest of θ."""
        whole = np.zeros((self.size,) * array.ndim)
        whole[(block,) * array.ndim] = array
        return whole

    def from_normal(self, array: np.ndarray) -> np.ndarray:
        """A vector or a square matrix in the normal model's (β, covariances, σ²), in these blocks."""
        shared = slice(0, self.noise.stop)
        return self.embedded(shared, array[(shared,) * array.ndim])


@cache
def theta_blocks(n_mean: int, n_covs: tuple[int, ...], n_noise: int = 1, n_family: int = 0) -> Theta:
    """θ with blocks of these lengths."""
    return Theta(n_mean, n_covs, n_noise, n_family)


def moved_factor(diagonal: Any, step: Any, rank: int, xp: Any = np) -> Any:
    """The first `rank` columns of diag(diagonal) + T, where `step` fills a lower triangular T by columns."""
    size = len(diagonal)
    return xp.concatenate([step, xp.zeros(1)])[_positions(size, rank)] + xp.diag(diagonal)[:, :rank]


@cache
def _positions(size: int, rank: int) -> np.ndarray:
    n_free = n_cov_params(size, rank)
    positions, (column, row) = np.full((size, rank), n_free), vech_indices(size)
    positions[row[:n_free], column[:n_free]] = np.arange(n_free)
    return positions
