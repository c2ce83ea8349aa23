"""Rows laid out for the elimination: groups of like subjects, with long curves reduced to a few rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxmixed.core.elimination import SPARE_ROWS, on_right
from jaxmixed.core.linalg import block_diagonal, triangular_factor
from jaxmixed.estimation.problem.batches import Batch, make_batch
from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.noise import Noise
from jaxmixed.model.rows import RowIndex, Rows, Schedule

NUMBERS_IN_A_NEST, ROWS_IN_A_NEST = 1 << 20, 1 << 16  # unless one subject has more
# Where the other columns leave less than this share of the values' squares, only QR keeps the noise's digits.
LEAST_RESIDUAL = 1e-5


class Group(NamedTuple):
    """Subjects with about as many rows, or with two levels about as many inner curves."""

    subjects: np.ndarray  # (subjects,)
    curves: np.ndarray  # the codes of the innermost units: (subjects,), or (subjects, slots) with −1 for none


class Nest(NamedTuple):
    """A group's rows as `Elimination` takes them, and the cross-products of rows that have only columns C."""

    rows: tuple[np.ndarray | None, ...]
    leftover: np.ndarray

    @property
    def units(self) -> tuple[int, ...]:
        """The number of subjects, and of slots at each level below."""
        assert self.rows[-1] is not None
        return self.rows[-1].shape[:-2]

    def transformed(self, frames: Sequence[np.ndarray], to_columns: np.ndarray) -> Nest:
        """The nest with each level's design times its frame, and C times `to_columns`."""
        rows = (
            None if own is None else on_right(own, block_diagonal([*frames[level::-1], to_columns]))
            for level, own in enumerate(self.rows)
        )
        return Nest(tuple(rows), to_columns.T @ self.leftover @ to_columns)

    def with_columns(self, kept: slice) -> Nest:
        """The nest with only these of the columns C."""
        c = len(self.leftover)
        rows = (
            own if own is None else np.concatenate([own[..., :-c], own[..., -c:][..., kept]], -1)
            for own in self.rows
        )
        return Nest(tuple(rows), self.leftover[kept, kept])


def joint_design(
    bases: Sequence[Basis],
    means: Sequence[MeanDesign],
    rows: Batch | Schedule,
    derivative: int = 0,
    spare: int = 0,
) -> np.ndarray:
    """The levels' designs from the innermost outward, the means' designs, and `spare` columns of zeros."""
    times, covariates, codes = rows.time, rows.covariates, None
    if times.size > 2048 and covariates is None and len(np.unique(times.ravel()[:1024])) < 512:
        distinct, codes = np.unique(times, return_inverse=True)  # on a grid, each time is evaluated once
        times, codes = distinct, codes.reshape(times.shape)
    of_bases = {basis: basis(times, derivative) for basis in set(bases)}
    blocks = [
        *(of_bases[basis] for basis in bases[::-1]),
        *(mean(times, covariates, derivative) for mean in means),
    ]
    design = np.concatenate([*blocks, np.zeros((*times.shape, spare))], axis=-1)
    return design if codes is None else design.take(codes, axis=0)


def groups_of(
    rows: Schedule, numbers: int, subjects: np.ndarray | None = None, curves: np.ndarray | None = None
) -> list[Group]:
    """Groups of these subjects, or of all that have rows, if an innermost unit takes so many `numbers`.

    With two levels, each inner curve that has rows or is among `curves` gets a slot.
    """
    if subjects is None:
        subjects = np.flatnonzero(np.bincount(rows.owner))
    index, groups = rows.index, []
    if rows.owners is not None:
        present = np.union1d(np.flatnonzero(index.sizes), np.zeros(0, np.intp) if curves is None else curves)
        index = RowIndex.of(rows.owners[present], rows.n_owners)
    for members, slots in index.similar_lengths(subjects):
        codes, step = members, max(1, NUMBERS_IN_A_NEST // numbers)
        if rows.owners is not None:
            positions, real = index.positions(members, slots)
            codes = np.where(real, present[positions], -1)
            n_rows = rows.index.sizes[codes[real]].sum() // len(members)
            step = max(1, min(step // slots, ROWS_IN_A_NEST // n_rows))
        groups += [Group(members[j : j + step], codes[j : j + step]) for j in range(0, len(members), step)]
    return groups


def make_nest(
    rows: Rows,
    noise: Noise,
    group: Group,
    sizes: Sequence[int],
    design: Callable[[Batch], np.ndarray],
    *,
    compress: bool = False,
) -> Nest:
    """A group's weighted rows, or fewer with the same cross-products in every unit.

    Args:
        sizes: Of each level's basis.
        design: A batch's unweighted `joint_design`, in a new array whose last column is values or residuals.
        compress: Leave as few rows as possible, for a nest that will be eliminated many times. Otherwise
            nothing is pooled in `leftover`, and only curves with more rows than columns are reduced.
    """
    filled, k = np.flatnonzero((group.curves >= 0) & (rows.index.sizes[group.curves] > 0)), sizes[-1]
    codes, own, rest = group.curves.ravel()[filled], [], []
    order = np.argsort(codes)
    for curves, length in rows.index.similar_lengths(codes):
        at = filled[order[np.searchsorted(codes, curves, sorter=order)]]
        columns = weighted(batch := make_batch(rows, noise, curves, length), design(batch), k)
        if length > (k + SPARE_ROWS if compress else columns.shape[-1]):
            columns = _triangular_rows(columns)
            if compress or len(sizes) > 1:
                rest.append((at, columns[:, k:, k:]))
                columns = columns[:, :k]
        own.append((at, columns))
    levels: list[np.ndarray | None] = [_in_slots(own, group)]
    above = _in_slots(rest, group) if rest else None
    if len(sizes) > 1:
        if above is not None:
            above = _triangular_rows(above.reshape(len(above), -1, above.shape[-1]))
        levels.insert(0, above if above is None or not compress else above[:, : sizes[0]])
        above = None if above is None or not compress else above[:, sizes[0] :, sizes[0] :]
    c = own[0][1].shape[-1] - sum(sizes)
    flat = np.zeros((0, c)) if above is None else above.reshape(-1, c)
    return Nest(tuple(levels), flat.T @ flat)


def weighted(batch: Batch, columns: np.ndarray, k: int) -> np.ndarray:
    """A batch's columns, weighted in place. The first k are the design of the level that has the scales.

    A unit's scale multiplies its covariance and its noise, which is to divide the other columns by its root.
    """
    if np.any(batch.root != 1):
        columns *= batch.root[..., None]
    if batch.scales is not None:
        columns[..., k:] /= np.sqrt(batch.scales)[:, None, None]
    return columns


def _in_slots(parts: list[tuple[np.ndarray, np.ndarray]], group: Group) -> np.ndarray:
    """One padded array for the group, from pairs of positions among its innermost units and their rows."""
    (at, first), length = parts[0], max(part.shape[1] for _, part in parts)
    if np.array_equal(at, np.arange(group.curves.size)):
        return first.reshape(*group.curves.shape, *first.shape[1:])
    whole = np.zeros((group.curves.size, length, first.shape[-1]))
    for at, part in parts:
        whole[at, : part.shape[1]] = part
    return whole.reshape(*group.curves.shape, *whole.shape[1:])


def _triangular_rows(columns: np.ndarray) -> np.ndarray:
    """R of each QR decomposition. For large, tall matrices Cholesky's way is several times faster."""
    _, length, width = columns.shape
    if length >= 2 * width and length * width**2 > 1e5:
        products, diagonal = columns.mT @ columns, np.arange(width)
        # Just more than the rounding, which would leave dependent columns a negative pivot.
        products[:, diagonal, diagonal] *= 1 + 1e-14
        products[:, diagonal, diagonal] += 1e-300
        with suppress(np.linalg.LinAlgError):
            upper = np.linalg.cholesky(products).mT
            if np.all(upper[:, -1, -1] ** 2 > LEAST_RESIDUAL * products[:, -1, -1]):
                return upper
    return triangular_factor(columns)
