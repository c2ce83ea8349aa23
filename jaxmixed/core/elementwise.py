"""Small-matrix algebra in elementwise operations, for one subject or for a trailing axis of them.

Batched LAPACK calls would be the obvious tool, but two of them at once deadlock jaxlib 0.10.2 on two
cores, and `jax.hessian` makes such pairs. At these sizes this is also faster.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array
from jaxmixed.core.vech import vech_indices, vech_positions

# A column of which other columns leave less than this share is a combination of them.
DEPENDENT = 1e-12
# A sum of squares below this has lost digits to underflow, and its column counts as zero.
UNDERFLOW = 1e-280


def cross(left: Array, right: Array) -> Array:
    """leftᵀ right for (k, a, ...) and (k, b, ...). Unrolled, because XLA vectorizes that but not a reduce."""
    total = left[0][:, None] * right[0][None]
    for k in range(1, len(left)):
        total = total + left[k][:, None] * right[k][None]
    return total


def _trailing(array: np.ndarray, ndim: int) -> np.ndarray:
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def identity_like(array: Array) -> Array:
    """An identity matrix with as many rows as `array`, for each subject on its trailing axes."""
    size = len(array)
    return jnp.broadcast_to(_trailing(np.eye(size), array.ndim), (size, size, *array.shape[2:]))


def _pick(array: Array, positions: Array) -> Array:
    return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """For M = L diag(pivots) Lᵀ with unit lower triangular L: the pivots and L⁻¹."""
    size, positions = len(matrix), vech_positions(len(matrix))
    columns, rows = vech_indices(size)
    index, column, row = (_trailing(each, matrix.ndim - 1) for each in (np.arange(size), columns, rows))

    def eliminate(triangle: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        # Left of column j the triangle already holds L⁻¹; from there on, what remains of M.
        j, of_line, of_pivot = step
        line = _pick(triangle, of_line)
        pivot = lax.dynamic_index_in_dim(triangle, of_pivot, allow_negative_indices=False)
        multipliers, line = jnp.where(index > j, line, 0.0) / pivot, jnp.where(index == j, 1.0, line)
        kept = jnp.where((column == j) & (row > j), 0.0, triangle)
        return kept - _pick(multipliers, rows) * _pick(line, columns), None

    steps = np.arange(size - 1), positions[:-1], positions.diagonal()[:-1]
    triangle = lax.scan(eliminate, jnp.asarray(matrix)[rows, columns], steps)[0]
    below, identity = (
        _trailing(each, matrix.ndim) for each in (np.tri(size, k=-1, dtype=bool), np.eye(size))
    )
    return triangle[positions.diagonal()], jnp.where(below, triangle[positions], identity)


def marginal_factor(random: Array, relative_cov: Array) -> tuple[Array, Array]:
    """The `inverse_factor` of M = I + R Λ Rᵀ, for the arguments of `decorrelate`."""
    identity = _trailing(np.eye(random.shape[1]), random.ndim)
    return inverse_factor(identity + cross(jnp.tensordot(relative_cov, random, 1), random))


def decorrelate(random: Array, relative_cov: Array, columns: Array) -> tuple[Array, Array]:
    """The pivots of M = I + R Λ Rᵀ and W = L⁻¹ columns, so that columnsᵀ M⁻¹ columns = Wᵀ (W / pivots).

    Args:
        random: (m, rows, ...), Rᵀ.
        relative_cov: (m, m), Λ = Γ / σ².
        columns: (rows, k, ...).
    """
    pivots, inverse = marginal_factor(random, relative_cov)
    return pivots, cross(inverse.swapaxes(0, 1), columns)


def orthonormal_basis(design: Array) -> Array:
    """Orthonormal columns that span those of `design`, (..., rows, k); zeros in place of dependent ones."""

    def add(basis: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        unit, column = step
        rest = column
        for _ in range(2):  # a second projection leaves it orthogonal to rounding
            rest = rest - jnp.sum(basis * jnp.sum(basis * rest, axis=-2, keepdims=True), -1, keepdims=True)
        squares = jnp.sum(rest**2, axis=-2, keepdims=True)
        new = squares > DEPENDENT**2 * jnp.sum(column**2, axis=-2, keepdims=True)
        return basis + jnp.where(new, rest, 0.0) / jnp.sqrt(jnp.where(new, squares, 1.0)) * unit, None

    steps = jnp.eye(design.shape[-1]), jnp.moveaxis(design, -1, 0)[..., None]
    return lax.scan(add, jnp.zeros_like(design), steps)[0]


def orthogonalize(columns: Array, k: int) -> tuple[Array, Array]:
    """The first k rows of QR's R, (k, columns, ...), and what they leave of `columns`, (columns, rows, ...).

    Modified Gram–Schmidt keeps the cross-products right to rounding, also where the columns are dependent.
    It must stay a loop: unrolled, XLA computes a dependent column's rounding differently in each of its uses.
    """
    index = np.arange(len(columns)).reshape(-1, *(1,) * (columns.ndim - 2))

    def remove(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        # The next column is carried apart, so that XLA can update all of them in place.
        rest, column = carry
        products = jnp.where(index >= j, jnp.sum(rest * column, axis=1), 0.0)
        squares = lax.dynamic_index_in_dim(products, j)
        shares = products * jnp.where(squares > UNDERFLOW, 1 / squares, 0.0)
        rest = rest - shares[:, None] * column
        return (rest, lax.dynamic_index_in_dim(rest, j + 1)), shares * jnp.sqrt(squares)

    (rest, _), factor = lax.scan(remove, (columns, columns[:1]), np.arange(k))
    return factor, rest
