"""The likelihood's sum over subjects, with rules that give autodiff its two derivatives in one pass.

    φ(Λ, w) = Σ count_i log|M_i| + a_iᵀ M_i⁻¹ a_i,    M_i = I + R_i Λ R_iᵀ,    a_i = D_i w

The argument is the vector (vech Λ, w). With P = Rᵀ M⁻¹ R, U = Rᵀ M⁻¹ D and u = U w, the gradient in Λ is
Σ (P − u uᵀ) and the second derivative is one matrix product over subjects. Derivatives in the data, and
those of third order, fall through to plain autodiff.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmixed.core.compressed import Blocks
from jaxmixed.core.elimination import cross, decorrelate
from jaxmixed.core.params import Array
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
    slope_cov, slope_w = jnp.sum(counted - outer, axis=1), 2 * totals[at[0, of_mean]]
    if order == 1:
        return value, slope_cov, slope_w
    cov_cov = precision @ (2 * outer - counted).T
    cov_w = jnp.tensordot(products[at[of_random, of_mean]], u, (2, 1))
    if n_rows == size:
        w_w = totals[at[of_mean, of_mean]]
    else:
        w_w = jnp.tensordot(white[:, of_mean], scaled[:, of_mean], ((0, 2), (0, 2)))
    return value, slope_cov, slope_w, cov_cov, cov_w, w_w


def _hessian(m: int, cov_cov: Array, cov_w: Array, w_w: Array) -> Array:
    """Arrange the sums of P ⊗ (2 u uᵀ − P), U ⊗ u and Dᵀ M⁻¹ D as the Hessian in (vech Λ, w)."""
    (rows, cols), positions = vech_indices(m), vech_positions(m)
    half = vech_multiplicity(m) / 2
    same, crossed = positions[np.ix_(rows, rows)], positions[np.ix_(rows, cols)]
    symmetric = (cov_cov + cov_cov.T).ravel()
    top = (
        symmetric[same * len(rows) + positions[np.ix_(cols, cols)]]
        + symmetric[crossed * len(rows) + crossed.T]
    )
    side = -2 * half[:, None] * (cov_w[rows, :, cols] + cov_w[cols, :, rows])
    return jnp.block([[top * half[:, None] * half[None], side], [side.T, 2 * w_w]])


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


def _with_rule(order: int, next_order: Callable[[Array, Blocks], tuple[Array, ...]]) -> Callable:
    """Derivatives up to `order`, whose own derivative is read off those up to `order + 1`."""

    @jax.custom_jvp
    def derivatives(point: Array, blocks: Blocks) -> tuple[Array, ...]:
        return plain_derivatives(order, point, blocks)

    def rule(primals: tuple[Array, Blocks], tangents: tuple[Array, Blocks]) -> tuple[tuple, tuple]:
        (point, blocks), (step, block_steps) = primals, tangents
        higher = next_order(point, blocks)
        step = jnp.zeros_like(point) if isinstance(step, SymbolicZero) else step
        changes = tuple(slope @ step for slope in higher[1:])
        moving = {
            name: tangent
            for name, tangent in block_steps._asdict().items()
            if tangent is not None and not isinstance(tangent, SymbolicZero) and name != "used"
        }
        if moving:
            _, from_data = jax.jvp(
                lambda fields: plain_derivatives(order, point, blocks._replace(**fields)),
                ({name: getattr(blocks, name) for name in moving},),
                (moving,),
            )
            changes = jax.tree.map(jnp.add, changes, from_data)
        return higher[:-1], changes

    derivatives.defjvp(rule, symbolic_zeros=True)
    return derivatives


_value = _with_rule(0, _with_rule(1, partial(plain_derivatives, 2)))


def subject_sum(point: Array, blocks: Blocks) -> Array:
    """φ at point = (vech Λ, w)."""
    return _value(point, blocks)[0]
