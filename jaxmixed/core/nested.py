"""Curves within subjects. Integrating the inner curves out leaves data of one level, by the same elimination.

Each subject's rows of Z are Q_i R_i, and each inner curve is compressed as a subject is, with Q_i among the
columns of its mean design. Given Δ, the cross-products of [Q_i F_i x_i] are a compressed subject's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Blocks, Compressed, check_rows, factor_by_subject, into_blocks
from jaxmixed.core.elimination import cross, decorrelate, inverse_factor
from jaxmixed.core.params import Array, require_float64
from jaxmixed.errors import DataError


class Curves(NamedTuple):
    """The inner curves, on the last axis. Their columns are [Q_i F x]."""

    random: Array  # (k, rows, curves)
    columns: Array  # (rows, columns, curves)
    owners: Array  # (curves,): their subjects


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nested:
    """A pytree made by `compress_nested`. Its fields are not part of the public interface."""

    curves: Curves
    triangles: Array  # (rows, m, subjects): R_i
    outside: Array  # (rows, columns, subjects): Q_iᵀ times what the inner bases leave of the columns
    leftover: Array  # (q + 1, q + 1): the cross-products of that for [F x]
    n_obs: Array
    log_weight: Array


def compress_nested(
    mean_design: Array,
    random_design: Array,
    within_design: Array,
    values: Array,
    subjects: Array,
    within: Array,
    weights: Array | None = None,
) -> Nested:
    """`compress` for two levels.

    Args:
        within_design: (N, k), the basis of the inner curves at the rows.
        within: (N,) the inner curves' labels, which may start again in each subject.
    """
    require_float64(mean_design, random_design, within_design, values, weights)
    weights = check_rows(
        mean_design, values, subjects, weights, random_design=random_design, within_design=within_design
    )
    if isinstance(within, jax.core.Tracer) or np.shape(within) != np.shape(subjects):
        raise DataError(f"within must be concrete labels, one for each of the {len(subjects)} rows.")
    subject, label = (np.unique(np.asarray(each), return_inverse=True)[1] for each in (subjects, within))
    _, first, curve = np.unique(subject * (label.max() + 1) + label, return_index=True, return_inverse=True)
    root = np.sqrt(weights)[:, None]
    outer, triangles = factor_by_subject(np.asarray(random_design) * root, subject)
    inner, own = factor_by_subject(np.asarray(within_design) * root, curve)
    columns = jnp.column_stack([outer, jnp.asarray(mean_design) * root, jnp.asarray(values) * root[:, 0]])
    projected = jax.ops.segment_sum(inner[:, :, None] * columns[:, None], curve, len(first))
    rest, rows = columns - jnp.sum(inner[:, :, None] * projected[curve], axis=1), outer.shape[1]
    outside = jax.ops.segment_sum(rest[:, :rows, None] * rest[:, None], subject, len(triangles))
    # A subject with few rows has columns of zeros in Q_i, and a unit pivot makes them count for nothing.
    unused = np.arange(rows) >= np.bincount(subject)[:, None]
    outside += unused[..., None] * np.eye(rows, columns.shape[1])
    return Nested(
        Curves(jnp.asarray(own.T), jnp.moveaxis(projected, 0, -1), jnp.asarray(subject[first])),
        jnp.moveaxis(triangles, 0, -1),
        jnp.moveaxis(outside, 0, -1),
        rest[:, rows:].T @ rest[:, rows:],
        np.float64(len(subject)),
        np.log(weights).sum(),
    )


def integrate_within(within_cov: Array, noise_var: Array, data: Nested) -> Compressed:
    """The subjects with their inner curves integrated out, differentiably in Δ and σ².

    Every function of one level then gives the nested model's result, if it is given the same σ².
    """
    require_float64(within_cov, noise_var, data)
    if jnp.shape(within_cov) != (k := len(data.curves.random), k):
        raise ValueError(f"These data need a Δ of shape {(k, k)}, not {jnp.shape(within_cov)}.")
    return _integrated(within_cov / noise_var, data)


@jax.jit
def _integrated(relative_cov: Array, data: Nested) -> Compressed:
    (random, columns, owners), (rows, _, n_subjects) = data.curves, data.triangles.shape
    pivots, white = decorrelate(random, relative_cov, columns)
    scaled = white / pivots[:, None]
    products = data.outside.at[..., owners].add(cross(white[:, :rows], scaled))
    # Q_iᵀ V⁻¹ Q_i = L diag(sizes) Lᵀ, so new rows diag(sizes)^(-1/2) L⁻¹ products have these cross-products.
    sizes, inverse = inverse_factor(products[:, :rows])
    new = cross(inverse.swapaxes(0, 1), products) / jnp.sqrt(sizes)[:, None]
    triangles, mean = cross(data.triangles, new[:, :rows].swapaxes(0, 1)), new[:, rows:]
    over_both = ((0, 2), (0, 2))
    leftover = jnp.tensordot(white[:, rows:], scaled[:, rows:], over_both) - jnp.tensordot(
        mean, mean, over_both
    )
    blocks = Blocks(
        *(into_blocks(jnp.moveaxis(each, -1, 0)) for each in (triangles, mean, jnp.ones(n_subjects)))
    )
    log_weight = data.log_weight - jnp.sum(jnp.log(pivots))
    return Compressed(blocks, data.leftover + leftover, data.n_obs, log_weight, n_subjects)
