"""Rows regrouped into rectangular batches of subjects, so that no step loops over subjects in Python."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxmixed.model.noise import CONSTANT_NOISE, Noise
from jaxmixed.model.rows import RowIndex, Rows, Schedule

# Sharing replaces k subjects by at most m + 1 rows of the kernel, so small groups gain nothing.
SMALLEST_SHARED_GROUP = 16


@dataclass(frozen=True)
class Batch:
    """Subjects padded to one length, or a single design that many subjects share.

    Rows are to be multiplied by `root`: the square root of the precision, and zero for padding. A shared
    design holds its subjects' mean values, with root also carrying the square root of their number.
    """

    subjects: np.ndarray
    time: np.ndarray  # (designs, length)
    value: np.ndarray
    root: np.ndarray
    covariates: np.ndarray | None  # (designs, length, columns)
    deviations: np.ndarray | None = None  # (subjects, length), weighted, from a shared design's mean values
    scales: np.ndarray | None = None  # (subjects,), where their Γ and σ² have scales of their own

    def unscaled(self, columns: np.ndarray) -> np.ndarray:
        """Columns of the mean design or of values, (subjects, length, k), as if every scale were 1."""
        return columns if self.scales is None else columns / np.sqrt(self.scales)[:, None, None]

    @property
    def subjects_per_design(self) -> int:
        return len(self.subjects) // len(self.time)


def make_batch(rows: Rows, noise: Noise, subjects: np.ndarray, length: int) -> Batch:
    """These subjects' rows, padded to `length` and weighted by the noise's precision."""
    positions, real = rows.index.positions(subjects, length)
    own = rows.take(positions)
    root, scales = real * _root(noise, own), None if rows.scales is None else rows.scales[subjects]
    return Batch(subjects, own.time, rows.value[positions], root, own.covariates, scales=scales)


def _root(noise: Noise, rows: Schedule) -> np.ndarray | float:
    precision = noise.precision(rows)
    return 1.0 if precision is None else np.sqrt(precision)


def shared_batches(rows: Rows) -> tuple[list[Batch], np.ndarray]:
    """For a sample's rows, whose weights are already precisions. Also the subjects that share no design."""
    index = rows.index
    alone = index.sizes > 0
    batches = []
    for group in _same_design(rows, index) if rows.scales is None else ():
        batches.append(_shared_batch(rows, index, group))
        alone[batches[-1].subjects] = False
    return batches, np.flatnonzero(alone)


def _design_columns(rows: Rows) -> list[np.ndarray]:
    weights = [] if rows.weights is None else [rows.weights]
    return [rows.time, *weights, *([] if rows.covariates is None else rows.covariates.T)]


def _same_design(rows: Rows, index: RowIndex) -> Iterator[np.ndarray]:
    """Large groups of subjects whose rows hash alike, in any order."""
    present = np.flatnonzero(index.sizes)
    if len(present) < SMALLEST_SHARED_GROUP:
        return
    mixed = np.ones(len(rows.time), dtype=np.uint64)
    for column in _design_columns(rows):
        mixed += np.ascontiguousarray(column).view(np.uint64)
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    keys = np.add.reduceat(mixed if index.order is None else mixed[index.order], index.starts[present])
    order = np.argsort(keys)
    edges = np.flatnonzero(np.r_[True, keys[order[1:]] != keys[order[:-1]], True])
    large = np.flatnonzero(np.diff(edges) >= SMALLEST_SHARED_GROUP)
    yield from sorted((np.sort(present[order[edges[j] : edges[j + 1]]]) for j in large), key=lambda g: g[0])


def _shared_batch(rows: Rows, index: RowIndex, group: np.ndarray) -> Batch:
    """The members of `group` whose design really equals its first member's, as one batch."""
    length = int(index.sizes[group[0]])
    group = group[index.sizes[group] == length]
    positions = index.positions(group, length)[0]
    positions = np.take_along_axis(positions, np.argsort(rows.time[positions], axis=1, kind="stable"), axis=1)
    equal = np.ones(len(group), dtype=bool)
    for column in _design_columns(rows):
        equal &= np.all(column[positions] == column[positions[0]], axis=1)
    group, positions = group[equal], positions[equal]
    first = rows.take(positions[:1])
    root = np.ones((1, length)) * _root(CONSTANT_NOISE, first)
    values = rows.value[positions]
    mean = values.mean(axis=0, keepdims=True)
    return Batch(
        group, first.time, mean, root * np.sqrt(len(group)), first.covariates, (values - mean) * root
    )
