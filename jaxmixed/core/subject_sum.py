"""The sums of `derivatives.deviance_sums` for one level, with the subjects on the last axis.

    φ(Λ, w) = Σ count_i log|M_i| + a_iᵀ M_i⁻¹ a_i,    M_i = I + R_i Λ R_iᵀ,    a_i = D_i w

The argument is the vector (vech Λ, w). With P = Rᵀ M⁻¹ R, U = Rᵀ M⁻¹ D and u = U w, the gradient in Λ is
Σ (P − u uᵀ) and the second derivative is one matrix product over subjects. XLA vectorizes this layout, which
makes it over twice as fast as the general elimination (benchmarks/paths.py).
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.compressed import Blocks
from jaxmixed.core.derivatives import form_of_products
from jaxmixed.core.elementwise import cross, decorrelate
from jaxmixed.core.params import Array
from jaxmixed.core.rules import with_derivative_rules
from jaxmixed.core.vech import n_cov_params, vech_indices, vech_multiplicity, vech_positions, vech_size

# With more columns in D, each subject's Dᵀ M⁻¹ D is too large to hold, and a matrix product gives their sum.
NARROW_MEAN = 128


def _block_sums(order: int, point: Array, random: Array, mean: Array, count: Array) -> tuple[Array, ...]:
    m, n_cov = len(random), vech_size(len(random))
    relative_cov, w = point[:n_cov][vech_positions(m)], point[n_cov:]
    residual = cross(w[:, None, None], mean.swapaxes(0, 1))[0]
    columns = [residual[:, None]] + ([random.swapaxes(0, 1), mean] if order else [])
    pivots, white = decorrelate(random, relative_cov, jnp.concatenate(columns, axis=1))
    scaled, size = white * (1 / pivots)[:, None], white.shape[1]
    # The upper triangle of [a R D]ᵀ M⁻¹ [a R D] in one pass: XLA computes only the entries that are picked.
    n_rows = size if order == 2 and len(w) <= NARROW_MEAN else min(size, m + 1)
    left, right = (index[: n_cov_params(size, n_rows)] for index in vech_indices(size))
    products = cross(white[:, :n_rows], scaled)[left, right]
    totals, at = products @ np.ones(len(count)), vech_positions(size)
    value = jnp.sum(count[None] * jnp.log(pivots)) + totals[0]
    if order == 0:
        return (value,)

    (rows, cols), of_random, of_mean = vech_indices(m), slice(1, m + 1), slice(m + 1, None)
    u, precision = products[at[0, of_random]], products[at[1 + rows, 1 + cols]]
    outer, counted = u[rows] * u[cols], count[None] * precision
    in_cov, in_w = jnp.sum(counted - outer, axis=1), 2 * totals[at[0, of_mean]]
    if order == 1:
        return value, in_cov, in_w
    cov_cov = precision @ (2 * outer - counted).T
    cov_w = jnp.tensordot(products[at[of_random, of_mean]], u, (2, 1))
    if n_rows == size:
        w_w = totals[at[of_mean, of_mean]]
    else:
        w_w = jnp.tensordot(white[:, of_mean], scaled[:, of_mean], ((0, 2), (0, 2)))
    return value, in_cov, in_w, cov_cov, cov_w, w_w


def _hessian(m: int, cov_cov: Array, cov_w: Array, w_w: Array) -> Array:
    """Arrange the sums of P ⊗ (2 u uᵀ − P), U ⊗ u and Dᵀ M⁻¹ D as the Hessian in (vech Λ, w)."""
    (rows, cols), half = vech_indices(m), vech_multiplicity(m) / 2
    side = -2 * half[:, None] * (cov_w[rows, :, cols] + cov_w[cols, :, rows])
    return jnp.block([[form_of_products(cov_cov, m), side], [side.T, 2 * w_w]])


def plain_derivatives(order: int, point: Array, blocks: Blocks) -> tuple[Array, ...]:
    """φ and its derivatives up to `order`, with no custom rule attached."""
    random, mean, count = (jnp.asarray(array) for array in blocks[:3])

    @jax.jit  # traced once, though used twice below
    def of_block(index: Array) -> tuple[Array, ...]:
        take = partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        framed = take(random) if blocks.frame is None else jnp.tensordot(blocks.frame.T, take(random), 1)
        return _block_sums(order, point, framed, take(mean), take(count))

    first = jnp.zeros((), jnp.int32)
    if len(count) == 1:
        sums = of_block(first)
    else:
        sums = lax.fori_loop(
            np.int32(0),
            np.int32(len(count)) if blocks.used is None else blocks.used,
            lambda index, total: jax.tree.map(jnp.add, total, of_block(index)),
            jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, first)),
        )
    if order == 0:
        return sums
    m = random.shape[1]
    gradient = jnp.concatenate([vech_multiplicity(m) * sums[1], sums[2]])
    return (sums[0], gradient) if order == 1 else (sums[0], gradient, _hessian(m, *sums[3:]))


# φ at the point (vech Λ, w).
subject_sum = with_derivative_rules(plain_derivatives)
