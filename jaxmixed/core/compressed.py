"""The data reduced to what the likelihood needs: two small matrices a subject and one pooled matrix."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.checks import check_rows, label_codes
from jaxmixed.core.params import Array

BLOCK = 32


class Blocks(NamedTuple):
    """Subjects in blocks of equal width. The subject axis is last, which is what lets XLA vectorize.

    With Z_i = Q_i R_i, `random` holds R_iᵀ and `mean` holds D_i = Q_iᵀ [F_i x_i], padded with zeros.
    """

    random: Array  # (blocks, m, rows, width)
    mean: Array  # (blocks, rows, q + 1, width)
    shares: Array  # (blocks, width): how many subjects share this R_i; 0 for padding
    used: Array | None = None  # only this many leading blocks hold data, so one shape serves many sizes
    frame: Array | None = None  # (m, m): Γ is given for the basis Z @ frame


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compressed:
    """A pytree made by `compress`. Its fields are not part of the public interface."""

    blocks: Blocks
    leftover: Array  # (q + 1, q + 1): cross-products of what Q_i leaves of [F_i x_i]
    n_obs: Array
    log_weight: Array  # sum of the logarithms of the precision weights
    n_subjects: int | None = field(default=None, metadata={"static": True})
    integrated_at: Array | None = None  # the σ² that `integrate_within` was given, if that made these data

    @property
    def sizes(self) -> tuple[int]:
        """The size of each level's basis."""
        return (self.blocks.random.shape[1],)


def into_blocks(array: Array, width: int = BLOCK) -> Array:
    """(n, ...) to (blocks, ..., width), padded with zeros."""
    padded = jnp.pad(array, [(0, -len(array) % width)] + [(0, 0)] * (array.ndim - 1))
    return jnp.moveaxis(padded.reshape(-1, width, *array.shape[1:]), 1, -1)


def compress(
    mean_design: Array, random_design: Array, values: Array, subjects: Array, weights: Array | None = None
) -> Compressed:
    """Reduce long-format rows, in any order, to the input of every other function here.

    Args:
        mean_design: (N, q), the rows of F.
        random_design: (N, m), the rows of Z.
        values: (N,) responses.
        subjects: (N,) labels. Results by subject come in the order of `np.unique(subjects)`.
        weights: (N,) precision weights: row j has noise variance σ² / weights[j].

    `mean_design` and `values` may be traced, so results are differentiable in them. The other three fix
    the shapes and the rotations Q_i, and must be concrete. `subject_log_likelihood` has no such limit.
    """
    codes = label_codes("subjects", subjects)
    mean_design, random_design, values, weights = check_rows(
        len(codes), mean_design=mean_design, random_design=random_design, values=values, weights=weights
    )
    root = np.sqrt(weights)[:, None]
    columns = jnp.column_stack([jnp.asarray(mean_design), jnp.asarray(values)]) * root
    (triangles, projected), (rest,) = reduce_by_unit(random_design * root, codes, columns)
    blocks = Blocks(
        into_blocks(triangles.swapaxes(1, 2)), into_blocks(projected), into_blocks(np.ones(len(triangles)))
    )
    return Compressed(blocks, rest.T @ rest, np.float64(len(codes)), np.log(weights).sum(), len(triangles))


def reduce_by_unit(design: np.ndarray, codes: np.ndarray, *columns: Array) -> tuple[list[Array], list[Array]]:
    """With each unit's design as Q R: its R and Qᵀ times each of `columns`; and what Q leaves of those."""
    sizes = np.bincount(codes)
    order, starts = np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes
    rows = min(design.shape[1], sizes.max())
    rotation, triangles = np.zeros((len(codes), rows)), np.zeros((len(sizes), rows, design.shape[1]))
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        positions = order[starts[members, None] + np.arange(size)]
        q, r = np.linalg.qr(design[positions])
        rotation[positions, : q.shape[2]] = q
        triangles[members, : r.shape[1]] = r
    inside: list[Array] = [triangles]
    rest = []
    for own in columns:
        products = rotation[:, :, None] * own[:, None]
        if isinstance(own, np.ndarray):  # it stays concrete, so that it can be the next level's design
            inside.append(np.add.reduceat(products[order], starts))
        else:
            inside.append(jax.ops.segment_sum(products, codes, len(sizes)))
        rest.append(own - (rotation[:, :, None] * inside[-1][codes]).sum(axis=1))
    return inside, rest
