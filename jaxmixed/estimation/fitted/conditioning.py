"""Curves given their subjects' rows, at any number of levels.

The elimination gives each curve as its estimate plus independent standard normal errors: some for its unit at
each level, and q for β. Their variance is Henderson's prediction error, and it needs no inverse of Γ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmixed.core.elimination import Elimination, Step, on_right
from jaxmixed.core.linalg import block_diagonal, without_zero_columns
from jaxmixed.estimation.fitted.wide_conditioning import WideConditioner
from jaxmixed.estimation.problem.batches import Batch, make_batch
from jaxmixed.estimation.problem.nests import (
    ROWS_IN_A_NEST,
    Group,
    groups_of,
    joint_design,
    make_nest,
)
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows, Schedule
from jaxmixed.runtime.plan import is_accelerated
from jaxmixed.runtime.threads import parallel_map, serial_blas

# NumPy is done with fewer rows long before a device has compiled for them, and JAX need not be started.
FEWEST_ROWS_FOR_A_DEVICE = 20_000


class Residuals(NamedTuple):
    """The rows' distances from their own curves, with what is needed to standardize them."""

    residual: np.ndarray
    leverage: np.ndarray  # the share of a row's value that its curve follows, given β
    mean_var: np.ndarray  # what the uncertainty in β adds to the curve's variance there
    distance: np.ndarray  # of each curve from the one above it: squared, Mahalanobis, at scale 1


class Piece(NamedTuple):
    """Rows of some curves, padded with each one's last."""

    curves: np.ndarray  # (curves,)
    positions: np.ndarray  # (curves, length)
    design: np.ndarray  # (curves, length, columns): their `joint_design`, with a last column of zeros


@dataclass(frozen=True, eq=False)
class GroupPosterior:
    """The posterior of the curves in one group of subjects."""

    group: Group
    subjects: Elimination  # its columns C are F and the residual from the mean
    scales: np.ndarray | None  # of all curves
    estimates: Estimates

    def units(self, curves: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where these curves are along the elimination's leading axes."""
        order = np.argsort(codes := self.group.curves.ravel())
        return np.unravel_index(order[np.searchsorted(codes, curves, sorter=order)], self.group.curves.shape)

    def at(self, curves: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Estimates at rows like `Piece.design`, and their errors' loadings: for β, then for each level."""
        k, q = self.subjects.sizes[-1], len(self.estimates.mean_coef)
        if self.scales is not None:
            design = design * np.where(
                np.arange(design.shape[-1]) < k, np.sqrt(self.scales[curves, None, None]), 1
            )
        loadings, rest = self.subjects.condition(design, self.units(curves))
        estimate = design[..., -1 - q : -1] @ self.estimates.mean_coef - rest[..., -1]
        return estimate, [on_right(rest[..., :-1], self.estimates.mean_root), *loadings]


@dataclass(frozen=True, eq=False)
class Conditioner:
    """Curves under one model and one set of estimates, given any subjects' rows: the `evidence`."""

    model: Model
    estimates: Estimates

    @cached_property
    def _of_groups(self) -> list[Conditioner]:
        model, size = replace(self.model, spread=None), self.model.spread.size if self.model.spread else 0
        return [Conditioner(model, self.model.params_of(self.estimates, code)) for code in range(size)]

    def of_group(self, code: int | None) -> Conditioner:
        """The one for subjects who all have this group's variances."""
        return self if code is None or self.model.spread is None else self._of_groups[code]

    def code(self, evidence: Rows, group: Group) -> int | None:
        """Whose variances the subjects of one of `groups` have; None if all subjects have the same."""
        return None if self.model.spread is None else int(evidence.owner_groups[group.subjects[0]])

    def noise_variance(self, rows: Schedule) -> np.ndarray | float:
        """Of each row, for a subject of scale 1."""
        return self.model.noise_variance(self.estimates, rows)

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        return list(map(without_zero_columns, self.estimates.factors))

    @property
    def _sizes(self) -> list[int]:
        return [basis.size for basis in self.model.bases]

    def groups(
        self, evidence: Rows, subjects: np.ndarray | None = None, curves: np.ndarray | None = None
    ) -> list[Group]:
        """These independent subjects, or all that have rows, in groups that are small enough to eliminate.

        Among `curves` may be inner ones without rows, which are new curves of their subjects. The subjects of
        a group have the same variances.
        """
        numbers = self._sizes[-1] * (sum(self._sizes) + self.model.mean.size)
        alike = self.model.alike(evidence, subjects)
        return [group for _, own in alike for group in groups_of(evidence, numbers, own, curves)]

    def eliminated(
        self, evidence: Rows, group: Group, frames: Sequence[np.ndarray] = (), kept: list[Piece] | None = None
    ) -> Elimination:
        """A group with the columns F and the residual. `frames` multiply the levels' designs.

        The rows' designs are added to `kept`, if that is given.
        """
        if (code := self.code(evidence, group)) is not None:
            return self.of_group(code).eliminated(evidence, group, self.model.frames_of(frames, code), kept)

        def design(batch: Batch) -> np.ndarray:
            columns = joint_design(self.model.bases, [self.model.mean], batch, spare=1)
            if kept is not None:
                positions = evidence.index.positions(batch.subjects, columns.shape[1])[0]
                kept.append(Piece(batch.subjects, positions, columns.copy()))
            columns[..., -1] = batch.value - columns[..., sum(self._sizes) : -1] @ self.estimates.mean_coef
            return columns

        nest = make_nest(evidence, self.model.noise, group, self._sizes, design)
        factors, sd = self._factors, np.sqrt(self.estimates.noise_var)
        if frames:
            nest = nest.transformed(frames, np.eye(len(nest.leftover)))
            factors = list(map(np.linalg.solve, frames, factors))
        return Elimination([None if rows is None else rows / sd for rows in nest.rows], factors=factors)

    def over_targets(
        self,
        evidence: Rows,
        targets: Schedule,
        derivative: int,
        use: Callable[[GroupPosterior, Piece], None],
        frames: Sequence[np.ndarray] = (),
    ) -> None:
        """Calls `use`, on threads, with some of the targets at a time. Their subjects must have rows.

        `frames` multiply the levels' designs, both in the elimination and in the pieces.
        """
        wanted = targets.index.sizes > 0

        def of_group(group: Group) -> None:
            curves = group.curves[(group.curves >= 0) & wanted[group.curves]]
            small = evidence.index.sizes[curves].sum() <= 2 * ROWS_IN_A_NEST
            kept: list[Piece] | None = [] if targets is evidence and small and not derivative else None
            subjects = self.eliminated(evidence, group, frames, kept)
            posterior = GroupPosterior(group, subjects, evidence.scales, self.estimates)
            own = self.model.frames_of(frames, self.code(evidence, group))
            for piece in kept or self._pieces(targets, curves, derivative):
                if frames:
                    random = piece.design[..., : sum(self._sizes)]
                    random[...] = on_right(random, block_diagonal(own[::-1]))
                use(posterior, piece)

        curves = np.flatnonzero(wanted)
        subjects = curves if evidence.owners is None else np.unique(evidence.owners[curves])
        with serial_blas():
            threads = len(evidence.time) + len(targets.time) > ROWS_PER_BATCH
            list(parallel_map(of_group, self.groups(evidence, subjects, curves), threads=threads))

    def _pieces(self, targets: Schedule, curves: np.ndarray, derivative: int) -> Iterator[Piece]:
        for members, length in targets.index.similar_lengths(curves):
            positions = targets.index.positions(members, length)[0]
            for part in np.split(positions, range(ROWS_PER_BATCH, length, ROWS_PER_BATCH), axis=1):
                design = self.design(targets.take(part.ravel()), derivative)
                yield Piece(members, part, design.reshape(*part.shape, -1))

    def design(self, targets: Schedule, derivative: int = 0) -> np.ndarray:
        """The targets' `joint_design`, with a last column of zeros."""
        of_order = partial(joint_design, self.model.bases, [self.model.mean], targets, spare=1)
        design = targets.blended(of_order, derivative)
        if targets.owners_only:
            design[:, : sum(self._sizes[1:])] = 0
        return design

    def effects(self, evidence: Rows) -> list[np.ndarray]:
        """The BLUPs of each level's units: (subjects, m), and with two levels also (inner curves, k)."""
        if self._on_device(len(evidence.time)):
            return [WideConditioner(self.model, self.estimates).effects(evidence)]
        counts = evidence.n_owners, evidence.n_subjects
        found = [np.zeros((count + 1, size)) for count, size in zip(counts, self._sizes, strict=False)]

        def fill(group: Group) -> None:
            for own, codes, means in zip(
                found, group, self.eliminated(evidence, group).posterior_means(), strict=False
            ):
                own[codes] = means

        with serial_blas():
            list(parallel_map(fill, self.groups(evidence)))
        if evidence.scales is not None:
            found[-1][:-1] *= np.sqrt(evidence.scales)[:, None]
        return [own[:-1] for own in found]  # the last row took the empty slots

    def curves(self, evidence: Rows, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its error variance at each target, whose subject must have rows."""
        estimate, variance, mean_var, _ = self._given(evidence, targets, derivative)
        return estimate, np.add(variance, mean_var, out=variance)

    def residuals(self, rows: Rows) -> Residuals:
        """The residuals with all scales 1. An inner curve's distance is its expected one from its subject."""
        rows = replace(rows, scales=None)
        estimate, variance, mean_var, distance = self._given(rows, rows, 0, distances=True)
        noise = self.noise_variance(rows)
        return Residuals(rows.value - estimate, variance / noise, mean_var, distance)

    def _given(
        self, evidence: Rows, targets: Schedule, derivative: int, distances: bool = False
    ) -> tuple[np.ndarray, ...]:
        """Estimates, their variances from the levels and from β, and if asked the curves' distances."""
        n_rows = len(targets.time) + evidence.index.sizes[np.flatnonzero(targets.index.sizes)].sum()
        if targets.blend is None and self._on_device(n_rows):
            return WideConditioner(self.model, self.estimates).given(evidence, targets, derivative)
        if targets is evidence and not derivative and len(self._sizes) == 1:
            return self._at_own_rows(evidence)
        estimate, variance, mean_var, shares = np.zeros((4, len(targets.time)))

        def fill(posterior: GroupPosterior, piece: Piece) -> None:
            at = piece.positions
            estimate[at], (of_mean, *of_levels) = posterior.at(piece.curves, piece.design)
            variance[at], mean_var[at] = sum(map(squares, of_levels)), squares(of_mean)
            if distances:
                outer, values = piece.design[..., self._sizes[-1] :], evidence.value[at]
                (unknown,), rest = posterior.subjects.condition(outer, posterior.units(piece.curves)[:1])
                centre = outer[..., self._sizes[0] : -1] @ self.estimates.mean_coef - rest[..., -1]
                shared = np.einsum("...k,...k->...", unknown, of_levels[0])
                shares[at] = (values - centre) * (values - estimate[at]) + shared

        self.over_targets(evidence, targets, derivative, fill)
        if distances:
            shares /= self.noise_variance(evidence)
        return estimate, variance, mean_var, np.bincount(targets.subject, shares, targets.n_subjects)

    def _at_own_rows(self, rows: Rows) -> tuple[np.ndarray, ...]:
        """`_given` at one level's own rows, which spares the coefficients' posterior: most of the work."""
        (estimate, variance, mean_var), distance = np.empty((3, len(rows.time))), np.zeros(rows.n_subjects)
        m = self._sizes[0]

        def fill(task: tuple[Conditioner, tuple[np.ndarray, int]]) -> None:
            (factor,), estimates, part = task[0]._factors, task[0].estimates, task[1]
            batch, (positions, real) = make_batch(rows, self.model.noise, *part), rows.index.positions(*part)
            columns = joint_design(self.model.bases, [self.model.mean], batch, spare=1)
            mean, root = columns[..., m:-1] @ estimates.mean_coef, batch.root / np.sqrt(estimates.noise_var)
            columns[..., -1] = batch.value - mean
            columns *= root[..., None]
            step = Step(columns[..., :m], factor @ factor.T, factor, spare_rows=0)  # quicker for `explained`
            sd = 1 / np.where(real, root, 1.0)
            explained, leverage = step.explained(columns[..., m:])
            moved = on_right(columns[..., m:-1] - explained[..., :-1], estimates.mean_root)
            found = mean + explained[..., -1] * sd, leverage * sd**2, squares(moved) * sd**2
            for whole, own in zip((estimate, variance, mean_var), found, strict=True):
                whole[positions[real]] = own[real]
            distance[part[0]] = squares(step.whiten(columns[..., -1:])[..., 0])

        with serial_blas():
            tasks = (
                (self.of_group(code), part)
                for code, subjects in self.model.alike(rows, np.flatnonzero(rows.index.sizes))
                for part in rows.index.similar_lengths(subjects)
            )
            list(parallel_map(fill, tasks, threads=len(rows.time) > ROWS_PER_BATCH))
        return estimate, variance * rows.row_scales, mean_var, distance

    def prior_curves(self, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The estimates for subjects without rows, which are the mean curve, and their variances."""
        if self.model.spread is not None and targets.group is not None:
            estimate, variance = np.empty((2, len(targets.time)))
            for code, own in targets.by_group():
                estimate[own], variance[own] = self.of_group(code).prior_curves(targets.take(own), derivative)
            return estimate, variance
        if targets.blend is None and self._on_device(len(targets.time)):
            estimate, variance, mean_var = WideConditioner(self.model, self.estimates).prior(
                targets, derivative
            )
            return estimate, variance + mean_var
        (estimate, variance), q = np.empty((2, len(targets.time))), self.model.mean.size
        errors = block_diagonal([*self._factors[::-1], self.estimates.mean_root])
        for start in range(0, len(estimate), ROWS_PER_BATCH):
            at = slice(start, start + ROWS_PER_BATCH)
            design = self.design(targets.take(at), derivative)[:, :-1]
            estimate[at], variance[at] = design[:, -q:] @ self.estimates.mean_coef, squares(design @ errors)
        return estimate, variance

    def _on_device(self, n_rows: int) -> bool:
        plain = len(self._sizes) == 1 and self.model.spread is None
        return plain and n_rows >= FEWEST_ROWS_FOR_A_DEVICE and is_accelerated()


def with_new_curves(rows: Rows) -> Rows:
    """The rows with one more inner curve for each subject, after all the others. It has no rows."""
    assert rows.owners is not None
    scales, owners = rows.scales, np.arange(rows.n_owners)
    if scales is not None:  # those of its siblings, and one imagined curve of scale 1
        scales = np.append(
            scales, np.exp(np.bincount(rows.owners, np.log(scales)) / (1 + np.bincount(rows.owners)))
        )
    return replace(
        rows, n_subjects=rows.n_subjects + len(owners), owners=np.append(rows.owners, owners), scales=scales
    )


def squares(rows: np.ndarray) -> np.ndarray:
    """The sums of squares along the last axis."""
    return np.einsum("...k,...k->...", rows, rows)
