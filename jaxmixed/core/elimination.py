"""Small-matrix algebra in elementwise operations, for one subject or for a trailing axis of them.

Batched LAPACK calls would be the obvious tool, but two of them at once deadlock jaxlib 0.10.2 on two
cores, and `jax.hessian` makes such pairs. At these sizes this is also faster.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array


def cross(left: Array, right: Array) -> Array:
    """leftᵀ right for (k, a, ...) and (k, b, ...). Unrolled, because XLA vectorizes that but not a reduce."""
    total = left[0][:, None] * right[0][None]
    for k in range(1, len(left)):
        total = total + left[k][:, None] * right[k][None]
    return total


def _trailing(array: np.ndarray, ndim: int) -> np.ndarray:
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """For M = L diag(pivots) Lᵀ with unit lower triangular L: the pivots and L⁻¹."""
    index = _trailing(np.arange(len(matrix)), matrix.ndim - 1)

    def eliminate(carry: tuple[Array, ...], j: Array) -> tuple[tuple, tuple[Array, Array]]:
        # Each update is applied one step late: XLA then sees a plain outer product, with no dynamic slice.
        work, keep, row, multipliers = carry
        work = work * keep[None] - multipliers[:, None] * row[None]
        row = lax.dynamic_index_in_dim(work, j, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, j, keepdims=True)
        unit = jnp.where(index == j, 1.0, 0.0)
        # Column j is spent, so it is cleared and reused to hold column j of L⁻¹.
        pending = 1 - unit, jnp.where(index == j, 1.0, row), jnp.where(index > j, row / pivot, 0.0)
        return (work, *pending), (pivot[0], jnp.where(index < j, row, unit))

    nothing = 0 * matrix[0]
    return lax.scan(eliminate, (matrix, jnp.ones(index.shape), nothing, nothing), np.arange(len(matrix)))[1]


def decorrelate(random: Array, relative_cov: Array, columns: Array) -> tuple[Array, Array]:
    """The pivots of M = I + R Λ Rᵀ and W = L⁻¹ columns, so that columnsᵀ M⁻¹ columns = Wᵀ (W / pivots).

    Args:
        random: (m, rows, ...), Rᵀ.
        relative_cov: (m, m), Λ = Γ / σ².
        columns: (rows, k, ...).
    """
    identity = _trailing(np.eye(random.shape[1]), random.ndim)
    pivots, inverse = inverse_factor(identity + cross(jnp.tensordot(relative_cov, random, 1), random))
    return pivots, cross(inverse.swapaxes(0, 1), columns)
