"""One subject's rows through the kernel's elimination, differentiable to any order in all that goes in.

In units of the noise, Λ = Γ / σ², the residuals are r = x − F β, and V = diag(1 / weights) + Z Λ Zᵀ.

The rows are reduced by QR, which has no derivative where Z loses rank, although the results have one. So JAX
is given a rule. It is written in the results themselves, and therefore serves for its own derivatives too.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxmixed.core.elementwise import cross, identity_like, marginal_factor, orthogonalize
from jaxmixed.core.params import Array, vech
from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions

SUBJECTS_IN_A_BLOCK = 64
MOST_STAGES = 4  # of a subject's QR; each is compiled


class Conditioned(NamedTuple):
    """What a subject's rows say of its coefficients γ, whose posterior mean is Λ times `solved`."""

    log_det: Array  # log|I + Λ Zᵀ diag(weights) Z|
    squares: Array  # rᵀ V⁻¹ r
    solved: Array  # (m,): Zᵀ V⁻¹ r
    precision: Array  # the vech of Zᵀ V⁻¹ Z
    cov: Array  # (m, m): the posterior covariance of γ, over σ²
    errors: Array  # (rows,): r less Z times the posterior mean


def _reduced(columns: Array) -> tuple[Array, Array]:
    """At most m rows with the cross-products of [Z r]ᵀ, (m + 1, rows, ...), and what they leave of rᵀ r."""
    if columns.shape[1] <= (m := len(columns) - 1):
        return columns.swapaxes(0, 1), 0.0
    # Finished columns drop out between stages. A stage of one column would be compiled without its loop.
    parts = []
    for stage in np.array_split(np.arange(m), np.clip(m // 2, 1, MOST_STAGES)):
        rows, rest = orthogonalize(columns, len(stage))
        parts.append(jnp.pad(rows, [(0, 0), (int(stage[0]), 0)] + [(0, 0)] * (rows.ndim - 2)))
        columns = rest[len(stage) :]
    return jnp.concatenate(parts), jnp.sum(columns[0] ** 2, axis=0)


def _condition(relative_cov: Array, design: Array, residuals: Array, weights: Array) -> Conditioned:
    """For one subject, or for a trailing axis of them. XLA drops the work for results that go unused."""
    m = len(relative_cov)
    columns = jnp.where(weights[None] == 0, 0.0, jnp.concatenate([design.swapaxes(0, 1), residuals[None]]))
    rows, leftover = _reduced(columns * jnp.sqrt(weights)[None])
    pivots, inverse = marginal_factor(rows[:, :m].swapaxes(0, 1), relative_cov)
    scales = lax.rsqrt(pivots)[:, None]
    white = cross(inverse.swapaxes(0, 1), rows) * scales
    with_residuals = cross(white[:, m:], white)[0]
    precision = cross(white[:, :m], white[:, :m])[vech_indices(m)]
    solved, squares = with_residuals[:m], with_residuals[m] + leftover
    mean = jnp.tensordot(relative_cov, solved, 1)
    errors = columns[m] - cross(mean[:, None], columns[:m])[0]

    # Joseph's form is a sum of squares, so it keeps its digits where Λ − Λ P Λ would lose them.
    gain = jnp.tensordot(relative_cov, cross(white[:, :m], inverse * scales), 1).swapaxes(0, 1)
    kept = identity_like(gain.swapaxes(0, 1)) - cross(rows[:, :m], gain)
    cov = cross(kept, jnp.tensordot(relative_cov, kept, 1)) + cross(gain, gain)
    return Conditioned(jnp.log(pivots).sum(axis=0), squares, solved, precision, cov, errors)


_mappable = custom_vmap(jax.jit(_condition))


@_mappable.def_vmap
def _in_blocks(size: int, batched: list[bool], relative_cov: Array, *rows: Array) -> tuple:
    """`vmap` would put all subjects first. A block stays in the cache, and XLA vectorizes its last axis."""
    all_batched = Conditioned(*[True] * len(Conditioned._fields))
    if batched[0]:
        return jax.vmap(_condition, [0 if own else None for own in batched])(relative_cov, *rows), all_batched
    whole = [
        part if own else jnp.broadcast_to(part, (size, *part.shape))
        for part, own in zip(rows, batched[1:], strict=True)
    ]
    width = min(size, SUBJECTS_IN_A_BLOCK)

    @jax.jit  # traced once, though used twice below
    def of_block(start: Array) -> Conditioned:
        block = (jnp.moveaxis(lax.dynamic_slice_in_dim(part, start, width), 0, -1) for part in whole)
        return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), _condition(relative_cov, *block))

    def fill(found: Conditioned, start: Array) -> tuple[Conditioned, None]:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, found, of_block(start)), None

    if size == width:
        return of_block(0), all_batched
    starts = np.arange(0, size, width).clip(max=size - width)  # the last overlaps, so that nothing is padded
    empty = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:])), of_block.eval_shape(starts[0]))
    return lax.scan(fill, empty, starts)[0], all_batched


@jax.custom_jvp
def _with_rule(relative_cov: Array, design: Array, residuals: Array, weights: Array) -> Conditioned:
    return _mappable(relative_cov, design, residuals, weights)


# Inside a user's scan, JAX would drop the rule after one derivative. A checkpoint keeps it whole.
@partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)
def condition(relative_cov: Array, design: Array, residuals: Array, weights: Array) -> Conditioned:
    """One subject's `Conditioned`. Λ may be singular, and a row of weight 0 may hold anything."""
    return _with_rule(relative_cov, design, residuals, weights)


def _rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Conditioned, Conditioned]:
    (prior, design, _, weights), found = primals, condition(*primals)
    d_prior, d_design, d_residuals, d_weights = (None if type(d) is SymbolicZero else d for d in tangents)
    used, u, cov, errors = weights != 0, found.solved, found.cov, found.errors
    precision = found.precision[vech_positions(len(u))]
    design, mean, kept = jnp.where(used[:, None], design, 0.0), prior @ u, np.eye(len(u)) - prior @ precision

    def of_prior(d: Array) -> Conditioned:
        in_solved, in_errors = -precision @ (d @ u), -design @ (kept @ (d @ u))
        log_det, squares = found.precision @ (vech(d) * vech_multiplicity(len(u))), -(d @ u) @ u
        return Conditioned(
            log_det, squares, in_solved, -vech(precision @ d @ precision), kept @ d @ kept.T, in_errors
        )

    def of_rows(squares: Array, moment: Array, moved: Array, gram: Array = None) -> Conditioned:
        """From the changes in eᵀ W e, Zᵀ W e, the errors e and Zᵀ W Z, all at a fixed posterior mean."""
        log_det, of_precision, of_cov = (
            (0.0, 0.0, 0.0)
            if gram is None
            else (jnp.sum(cov * gram), vech(kept.T @ gram @ kept), -cov @ gram @ cov)
        )
        return Conditioned(
            log_det, squares, moment @ kept, of_precision, of_cov, moved - design @ (cov @ moment)
        )

    changes = [] if d_prior is None else [of_prior(d_prior)]
    if d_residuals is not None:
        moved = jnp.where(used, d_residuals, 0.0)
        changes.append(of_rows(2 * (weights * errors) @ moved, (weights * moved) @ design, moved))
    if d_design is not None:
        d = jnp.where(used[:, None], d_design, 0.0)
        moved, half, pull = -d @ mean, (design.T * weights[None]) @ d, weights * errors
        changes.append(of_rows(2 * pull @ moved, pull @ d - half @ mean, moved, half + half.T))
    if d_weights is not None:
        weighted = design.T * d_weights[None]
        changes.append(of_rows(d_weights @ errors**2, weighted @ errors, 0.0, weighted @ design))
    return found, jax.tree.map(lambda like, *parts: sum(parts, jnp.zeros_like(like)), found, *changes)


_with_rule.defjvp(_rule, symbolic_zeros=True)
