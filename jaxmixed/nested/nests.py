"""Rows of two levels reduced to cross-products, in groups of subjects with about as many inner curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmixed.model.noise import Noise
from jaxmixed.model.rows import RowIndex, Rows, Schedule
from jaxmixed.problem.batches import Batch, make_batch

NUMBERS_IN_A_NEST = 1 << 20

# Gives a batch's [U, Z, C], unweighted: the inner basis, the subjects' basis, and any further columns.
Designs = Callable[[Batch], list[np.ndarray]]


class Group(NamedTuple):
    subjects: np.ndarray  # (subjects,)
    curves: np.ndarray  # (subjects, slots): the codes of their inner curves, and then −1


class Nest(NamedTuple):
    """An empty slot holds zeros, which is what an inner curve without rows gives."""

    group: Group
    inner: np.ndarray  # (subjects, slots, k, k + m + c): Uᵀ [U Z C]
    outer: np.ndarray  # (subjects, m, m + c): Zᵀ [Z C]
    rest: np.ndarray  # (subjects, c, c): Cᵀ C; if pooled, (1, c, c)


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
        curves, step = np.where(real, present[positions], -1), max(1, NUMBERS_IN_A_NEST // (slots * numbers))
        groups += [Group(members[j : j + step], curves[j : j + step]) for j in range(0, len(members), step)]
    return groups


def make_nest(rows: Rows, noise: Noise, group: Group, designs: Designs, *, pool: bool = True) -> Nest:
    """An inner curve's scale multiplies its Δ and σ², which is to divide Z and C by its root."""
    (n, slots), filled = group.curves.shape, np.flatnonzero(group.curves >= 0)
    codes = group.curves.ravel()[filled]
    order, nest = np.argsort(codes), None
    for curves, length in rows.index.similar_lengths(codes):
        batch, at = (
            make_batch(rows, noise, curves, length),
            filled[order[np.searchsorted(codes, curves, sorter=order)]],
        )
        blocks = designs(batch)
        (k, m), columns = (block.shape[-1] for block in blocks[:2]), np.concatenate(blocks, axis=-1)
        columns *= batch.root[..., None]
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
