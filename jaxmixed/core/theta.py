"""Where the parts of θ = (β, Γ, σ²) lie in a gradient or a Hessian.

Every system of coordinates keeps this order, however many entries it spends on Γ. With two levels, Δ
counts as the second part of Γ.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np


class ThetaLayout(NamedTuple):
    """Indices into a vector; those that end in `_block` are into a matrix."""

    mean: slice
    cov: slice
    noise: int
    variances: slice  # Γ and σ² together
    mean_block: tuple[slice, slice]
    cov_block: tuple[slice, slice]
    noise_block: tuple[int, int]
    variance_block: tuple[slice, slice]

    def size(self, n_cov: int) -> int:
        return self.mean.stop + n_cov + 1

    def n_cov(self, size: int) -> int:
        return size - self.size(0)

    def join(self, mean: Any, cov: Any, noise: Any, xp: Any = np) -> Any:
        """One vector of the three parts. `xp` is numpy or jax.numpy."""
        return xp.concatenate([xp.asarray(mean), xp.asarray(cov), xp.reshape(noise, 1)])

    def from_variances(self, array: np.ndarray) -> np.ndarray:
        """A vector or matrix in Γ and σ², with zeros for β."""
        return np.pad(array, (self.mean.stop, 0))


@cache
def theta_layout(n_mean: int) -> ThetaLayout:
    mean, cov, noise, variances = slice(0, n_mean), slice(n_mean, -1), -1, slice(n_mean, None)
    return ThetaLayout(
        mean, cov, noise, variances, (mean, mean), (cov, cov), (noise, noise), (variances, variances)
    )


# For arrays from which β has been left out or eliminated.
VARIANCES = theta_layout(0)
