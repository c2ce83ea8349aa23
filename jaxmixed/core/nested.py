"""Curves within subjects, compressed and laid out for the elimination, whose sums are JAX's rule here."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.checks import as_numbers, check_rows, label_codes
from jaxmixed.core.compressed import Blocks, Compressed, into_blocks, reduce_by_unit
from jaxmixed.core.derivatives import deviance_sums, summed
from jaxmixed.core.elementwise import orthonormal_basis
from jaxmixed.core.elimination import Elimination, Step
from jaxmixed.core.params import Array
from jaxmixed.core.rules import with_derivative_rules
from jaxmixed.core.vech import vech_positions, vech_size
from jaxmixed.errors import DataError

CURVES_IN_A_BLOCK = 512
# Each padded number of inner curves is compiled for, so those within this factor share one.
MOST_PADDING = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nested:
    """A pytree made by `compress_nested`. Its fields are not part of the public interface."""

    # For subjects with about as many inner curves, `Elimination`'s rows with a leading axis of blocks.
    groups: tuple[tuple[Array, Array], ...]
    places: Array  # (subjects,): where each is among the padded subjects of all groups
    leftover: Array  # (q + 1, q + 1): the cross-products of what both bases leave of [F x]
    n_obs: Array
    log_weight: Array
    sizes: tuple[int, int] = field(metadata={"static": True})  # m and k

    @property
    def n_subjects(self) -> int:
        return len(self.places)


def compress_nested(
    mean_design: Array,
    random_design: Array,
    within_design: Array,
    values: Array,
    subjects: Array,
    within: Array,
    weights: Array | None = None,
) -> Nested:
    """Reduce long-format rows of two levels, as `compress` does those of one.

    Args:
        within_design: (N, k), the basis of the inner curves at the rows.
        within: (N,) the inner curves' labels, which may start again in each subject.
    """
    subject, label = label_codes("subjects", subjects), label_codes("within", within)
    if len(label) != len(subject):
        raise DataError(f"within has {len(label)} labels; it needs one for each of the {len(subject)} rows.")
    designs = dict(mean_design=mean_design, random_design=random_design, within_design=within_design)
    mean_design, random_design, within_design, values, weights = check_rows(
        len(subject), **designs, values=values, weights=weights
    )
    _, first, curve = np.unique(subject * (label.max() + 1) + label, return_index=True, return_inverse=True)
    root = np.sqrt(weights)[:, None]
    columns = jnp.column_stack([jnp.asarray(mean_design), jnp.asarray(values)]) * root
    inner, (random, columns) = reduce_by_unit(within_design * root, curve, random_design * root, columns)
    outer, (rest,) = reduce_by_unit(random, subject, columns)
    groups, places = _grouped(
        jnp.concatenate(outer, axis=-1), jnp.concatenate(inner, axis=-1), subject[first]
    )
    sizes = random.shape[1], np.shape(within_design)[1]
    return Nested(groups, places, rest.T @ rest, np.float64(len(subject)), np.log(weights).sum(), sizes)


def _grouped(outer: Array, inner: Array, owners: np.ndarray) -> tuple[tuple, np.ndarray]:
    """`Nested.groups` and `Nested.places`, from the rows of each subject and of each inner curve."""
    counts, groups, filled = np.bincount(owners), [], 0
    places, starts = np.zeros(len(counts), np.intp), np.cumsum(counts) - counts
    classes = np.floor(np.log(counts.max() / counts) / np.log(MOST_PADDING + 1))
    for members in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        slots = np.arange(counts[members].max())
        n_blocks = min(len(members), -(-len(members) * len(slots) // CURVES_IN_A_BLOCK))
        places[members], spare = filled + np.arange(len(members)), -len(members) % n_blocks
        curves = np.where(slots < counts[members, None], starts[members, None] + slots, len(owners))
        group = []
        for rows, at in ((outer, members), (inner, curves)):
            at = np.concatenate([at, np.full((spare, *at.shape[1:]), len(rows))])
            group.append(rows.at[at.reshape(n_blocks, -1, *at.shape[1:])].get(mode="fill", fill_value=0))
        groups.append(tuple(group))
        filled += len(members) + spare
    return tuple(groups), places


def _sums(order: int, point: Array, data: Nested) -> tuple[Array, ...]:
    *entries, w = jnp.split(point, np.cumsum([vech_size(size) for size in data.sizes]))
    covs = [own[vech_positions(size)] for own, size in zip(entries, data.sizes, strict=True)]

    @jax.jit  # traced once, though used twice below
    def of_block(rows: tuple[Array, Array]) -> tuple[Array, ...]:
        return deviance_sums(order, Elimination(rows, covs), w)

    def of_group(blocks: tuple[Array, Array]) -> tuple[Array, ...]:
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, tuple(rows[0] for rows in blocks)))
        return lax.scan(
            lambda total, rows: (jax.tree.map(jnp.add, total, of_block(rows)), None), zero, blocks
        )[0]

    return tuple(summed(map(of_group, data.groups)))


# φ of `derivatives.deviance_sums` at the point (vech Γ / σ², vech Δ / σ², w).
nested_sum = with_derivative_rules(_sums)


def integrate_within(within_cov: Array, noise_var: Array, data: Nested) -> Compressed:
    """The subjects with their inner curves integrated out, differentiably in Δ and σ².

    Every function of one level then gives the nested model's result, if it is given the same σ². The result
    holds Δ / σ², so make it anew wherever σ² moves, as inside the objective of `maximize`.
    """
    if not isinstance(data, Nested):
        raise TypeError(f"integrate_within needs data from compress_nested, not a {type(data).__name__}.")
    within_cov, noise_var = as_numbers("within_cov", within_cov), as_numbers("noise_var", noise_var)
    if (shapes := (within_cov.shape, noise_var.shape)) != (needed := (data.sizes[1:] * 2, ())):
        raise DataError(f"These data need a Δ and a σ² of shapes {needed}, not {shapes}.")
    return replace(_integrated(within_cov / noise_var, data), integrated_at=noise_var)


@jax.jit
def _integrated(relative_cov: Array, data: Nested) -> Compressed:
    (m, k), leftover, log_weight, reduced = data.sizes, data.leftover, data.log_weight, []
    for outer, inner in data.groups:
        step = Step(inner[..., :k], relative_cov, None)
        white = step.whiten(inner[..., k:]).reshape(*outer.shape[:2], -1, outer.shape[-1])
        rows = jnp.concatenate([white, outer], axis=-2)
        basis = orthonormal_basis(rows[..., :m])
        inside = basis.mT @ rows
        rest = (rows - basis @ inside)[..., m:].reshape(-1, len(leftover))
        reduced.append(inside.reshape(-1, *inside.shape[2:]))
        leftover, log_weight = leftover + rest.T @ rest, log_weight - step.log_det
    rows = jnp.concatenate(reduced)[data.places]
    blocks = Blocks(*map(into_blocks, (rows[..., :m].mT, rows[..., m:], jnp.ones(len(rows)))))
    return Compressed(blocks, leftover, data.n_obs, log_weight, len(rows))
