"""Rows of two levels reduced to cross-products, in groups of subjects with about as many inner curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.problem.batches import Batch, make_batch
from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.noise import Noise
from jaxmixed.model.rows import RowIndex, Rows, Schedule

NUMBERS_IN_A_NEST, ROWS_IN_A_NEST = 1 << 20, 1 << 16  # unless one subject has more


class Designs(NamedTuple):
    """`at` gives a batch's [U Z C], unweighted: the inner basis, the subjects', and any further columns."""

    k: int
    m: int
    at: Callable[[Batch], np.ndarray]


class Group(NamedTuple):
    subjects: np.ndarray  # (subjects,)
    curves: np.ndarray  # (subjects, slots): the codes of their inner curves, and then −1


class Nest(NamedTuple):
    """An empty slot holds zeros, which is what an inner curve without rows gives."""

    group: Group
    inner: np.ndarray  # (subjects, slots, k, k + m + c): Uᵀ [U Z C]
    outer: np.ndarray  # (subjects, m, m + c): Zᵀ [Z C]
    rest: np.ndarray  # (subjects, c, c): Cᵀ C; if pooled, (1, c, c)


def joint_design(
    bases: Sequence[Basis],
    means: Sequence[MeanDesign],
    rows: Batch | Schedule,
    derivative: int = 0,
    spare: int = 0,
) -> np.ndarray:
    """[U Z F ...] and `spare` columns more. `bases` are a model's. Repeated times save work."""
    times, covariates = rows.time, rows.covariates
    distinct, codes = (
        np.unique(times, return_inverse=True) if times.size > 2048 and covariates is None else (times, None)
    )
    if codes is not None and 2 * len(distinct) > times.size:
        distinct, codes = times, None
    inner = bases[1](distinct, derivative)
    blocks = [inner, inner if bases[0] == bases[1] else bases[0](distinct, derivative)]
    blocks += [
        *(mean(distinct, covariates, derivative) for mean in means),
        np.empty((*distinct.shape, spare)),
    ]
    design = np.concatenate(blocks, axis=-1)
    return design if codes is None else design.take(codes.reshape(times.shape), axis=0)


def groups_of(
    rows: Schedule, numbers: int, subjects: np.ndarray | None = None, spare: int = 0
) -> list[Group]:
    """Of these subjects, or all, with `spare` empty slots each. An inner curve takes so many `numbers`."""
    assert rows.owners is not None
    present = np.flatnonzero(rows.index.sizes)
    index, groups = RowIndex.of(rows.owners[present], rows.n_owners), []
    for members, slots in index.similar_lengths(
        np.flatnonzero(index.sizes) if subjects is None else subjects
    ):
        positions, real = index.positions(members, slots + spare)
        curves = np.where(real, present[positions], -1)
        n_rows = rows.index.sizes[curves[real]].sum() // len(members)
        step = max(1, min(NUMBERS_IN_A_NEST // (slots * numbers), ROWS_IN_A_NEST // n_rows))
        groups += [Group(members[j : j + step], curves[j : j + step]) for j in range(0, len(members), step)]
    return groups


def make_nest(rows: Rows, noise: Noise, group: Group, designs: Designs, *, pool: bool = True) -> Nest:
    """An inner curve's scale multiplies its Δ and σ², which is to divide Z and C by its root."""
    (n, slots), filled = group.curves.shape, np.flatnonzero(group.curves >= 0)
    codes = group.curves.ravel()[filled]
    order, nest, (k, m, _) = np.argsort(codes), None, designs
    for curves, length in rows.index.similar_lengths(codes):
        batch, at = (
            make_batch(rows, noise, curves, length),
            filled[order[np.searchsorted(codes, curves, sorter=order)]],
        )
        columns = designs.at(batch)
        if np.any(batch.root != 1):
            columns = columns * batch.root[..., None]
        width, rest = columns.shape[-1], columns[..., k + m :]
        if nest is None:
            shapes = (n, slots, k, width), (n, m, width - k), (1 if pool else n, *[rest.shape[-1]] * 2)
            nest = Nest(group, *map(np.zeros, shapes))
        products = columns[..., : k + m].mT @ columns
        if batch.scales is not None:
            products[:, k:] /= np.sqrt(batch.scales)[:, None, None]
            products[..., k:], rest = batch.unscaled(products[..., k:]), batch.unscaled(rest)
        nest.inner.reshape(n * slots, k, width)[at] = products[:, :k]
        owners, starts = np.unique(at // slots, return_index=True)
        nest.outer[owners] += np.add.reduceat(products[:, k:, k:], starts)
        if pool:
            rest = rest.reshape(-1, rest.shape[-1])
            nest.rest[0] += rest.T @ rest
        else:
            nest.rest[owners] += np.add.reduceat(rest.mT @ rest, starts)
    assert nest is not None
    return nest
