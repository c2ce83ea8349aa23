"""Rows regrouped into rectangular batches of subjects, so that no step loops over subjects in Python."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

ROWS_PER_BATCH = 1 << 14
# Sharing replaces k subjects by at most m + 1 rows of the kernel, so small groups gain nothing.
SMALLEST_SHARED_GROUP = 16


@dataclass(frozen=True)
class Rows:
    """Long-format arrays. `subject` holds codes from 0 to n_subjects − 1."""

    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray
    weights: np.ndarray | None
    covariates: np.ndarray | None
    n_subjects: int

    def by_subject(self) -> RowIndex:
        return RowIndex.of(self.subject, self.n_subjects)


@dataclass(frozen=True)
class RowIndex:
    """Finds each subject's rows."""

    order: np.ndarray | None  # None when the rows are already grouped
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, n_subjects: int) -> RowIndex:
        sizes = np.bincount(subject, minlength=n_subjects)
        grouped = bool(np.all(subject[1:] >= subject[:-1]))
        return cls(None if grouped else np.argsort(subject, kind="stable"), sizes.cumsum() - sizes, sizes)

    def rows_of(self, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row numbers of these subjects, and for each row its owner's position in `subjects`."""
        sizes = self.sizes[subjects]
        owners = np.repeat(np.arange(len(subjects)), sizes)
        rows = (self.starts[subjects] - (sizes.cumsum() - sizes))[owners] + np.arange(len(owners))
        return rows if self.order is None else self.order[rows], owners

    def positions(self, subjects: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """(len(subjects), length) row numbers, and which are real; padding repeats a subject's last row."""
        sizes, offsets = self.sizes[subjects, None], np.arange(length)
        positions = self.starts[subjects, None] + np.minimum(offsets, sizes - 1)
        return positions if self.order is None else self.order[positions], offsets < sizes

    def similar_lengths(self, subjects: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Split subjects into groups of bounded size in which padding adds at most half the rows."""
        sizes = self.sizes[subjects]
        classes = np.ceil(2 * np.log2(sizes)).astype(np.uint8)
        for size_class in np.flatnonzero(np.bincount(classes)):
            members = subjects[classes == size_class]
            length = int(self.sizes[members].max())
            step = max(1, ROWS_PER_BATCH // length)
            for start in range(0, len(members), step):
                yield members[start : start + step], length


@dataclass(frozen=True)
class Batch:
    """Subjects padded to one length, or a single design that many subjects share.

    Rows are to be multiplied by `root`: the square root of the weight, and zero for padding. A shared design
    holds its subjects' mean values, with root also carrying the square root of their number.
    """

    subjects: np.ndarray
    time: np.ndarray  # (designs, length)
    value: np.ndarray
    root: np.ndarray
    covariates: np.ndarray | None  # (designs, length, columns)
    deviations: np.ndarray | None = None  # (subjects, length), weighted, from a shared design's mean values

    @property
    def subjects_per_design(self) -> int:
        return len(self.subjects) // len(self.time)

    def every(self, step: int) -> Batch:
        """For subjects with designs of their own."""
        last_of_each = slice(step - 1, None, step)
        arrays = (array[last_of_each] for array in (self.subjects, self.time, self.value, self.root))
        return Batch(*arrays, covariates=None if self.covariates is None else self.covariates[last_of_each])  # type: ignore[misc]


def make_batch(rows: Rows, index: RowIndex, subjects: np.ndarray, length: int) -> Batch:
    positions, real = index.positions(subjects, length)
    root = real * (1.0 if rows.weights is None else np.sqrt(rows.weights[positions]))
    covariates = None if rows.covariates is None else rows.covariates[positions]
    return Batch(subjects, rows.time[positions], rows.value[positions], root, covariates)


def make_batches(rows: Rows, *, share: bool = True) -> list[Batch]:
    index = rows.by_subject()
    alone = index.sizes > 0
    batches = []
    for group in _same_design(rows, index) if share else ():
        batches.append(_shared_batch(rows, index, group))
        alone[batches[-1].subjects] = False
    return batches + [make_batch(rows, index, *part) for part in index.similar_lengths(np.flatnonzero(alone))]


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
    first = positions[:1]
    root = np.ones((1, length)) if rows.weights is None else np.sqrt(rows.weights[first])
    values = rows.value[positions]
    mean = values.mean(axis=0, keepdims=True)
    covariates = None if rows.covariates is None else rows.covariates[first]
    return Batch(
        group, rows.time[first], mean, root * np.sqrt(len(group)), covariates, (values - mean) * root
    )
