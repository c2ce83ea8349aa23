"""Curves at two levels, given their subjects' rows.

For each inner curve one matrix takes a row's [u z f] to its estimate and to its errors, as multiples of
independent standard normal variables: k of the curve's own, m of its subject's, and q of β.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.estimation.fitted.conditioning import Conditioner, with_new_curves  # noqa: F401
from jaxmixed.estimation.nested.elimination import Eliminated, Level, over_slots
from jaxmixed.estimation.nested.nests import (
    NUMBERS_IN_A_NEST,
    ROWS_IN_A_NEST,
    Designs,
    Group,
    groups_of,
    joint_design,
    make_nest,
)
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import ROWS_PER_BATCH, RowIndex, Rows, Schedule
from jaxmixed.runtime.threads import parallel_map, serial_blas


class Doubts(NamedTuple):
    """About Γ and Δ, in the frames of `levels`."""

    levels: list[Level]
    errors: list[np.ndarray]  # for each level, (directions, size, size): one standard error along each


class Maps(NamedTuple):
    """Of some inner curves."""

    matrix: np.ndarray  # (curves, k + m + q, k + m + q + 1)
    doubt: np.ndarray | None  # (curves, k + m, k + m): what the errors in Γ and Δ add to its coefficients


MapsOf = Callable[[np.ndarray], Maps]


class Piece(NamedTuple):
    """Rows of some inner curves, padded with each one's last."""

    curves: np.ndarray
    positions: np.ndarray
    design: np.ndarray


conditioner_for = Conditioner


@dataclass(frozen=True, eq=False)
class NestedConditioner:
    model: Model
    estimates: Estimates
    doubts: Doubts | None = None

    @property
    def sizes(self) -> tuple[int, int]:
        """k and m."""
        return self.model.bases[1].size, self.model.random.size

    def eliminated(
        self, evidence: Rows, group: Group, levels: list[Level] | None = None, kept: list[Piece] | None = None
    ) -> Eliminated:
        """The further columns are F, in standard errors of β, and the residual. Designs go to `kept`."""
        model, estimates, (k, m) = self.model, self.estimates, self.sizes

        def at(batch: Batch) -> np.ndarray:
            design = joint_design(model.bases, [model.mean], batch, spare=1)
            design[..., -1] = batch.value - design[..., k + m : -1] @ estimates.mean_coef
            if kept is not None:
                positions = evidence.index.positions(batch.subjects, design.shape[1])[0]
                kept.append(Piece(batch.subjects, positions, design[..., :-1]))
            return design

        nest = make_nest(evidence, model.noise, group, Designs(k, m, at))
        to_columns = block_diagonal([estimates.mean_root, np.eye(1)])
        return Eliminated(
            nest, levels or list(map(Level.of, estimates.factors)), estimates.noise_var, to_columns
        )

    def groups(self, evidence: Rows, subjects: np.ndarray | None = None) -> list[Group]:
        k, m = self.sizes
        return groups_of(evidence, k * (k + m + self.model.mean.size), subjects, spare=1)

    def _over_groups(
        self,
        evidence: Rows,
        curves: np.ndarray,
        use: Callable[[MapsOf, np.ndarray, list[Piece] | None], None],
        keep: bool = False,
    ) -> None:
        """Gives `use` a group's maps, its part of `curves`, and with `keep` its designs, if small."""
        assert evidence.owners is not None
        wanted = RowIndex.of(evidence.owners[curves], evidence.n_owners)
        groups = self.groups(evidence, np.flatnonzero(wanted.sizes))
        # An inner curve without rows is its subject's last slot, which is empty.
        places, slots = np.zeros(evidence.n_owners, np.intp), np.full(evidence.n_subjects + 1, -1)
        for group in groups:
            places[group.subjects] = np.arange(len(group.subjects))
            slots[group.curves] = np.where(group.curves < 0, -1, np.arange(group.curves.shape[1]))
        sds = np.ones(evidence.n_subjects) if evidence.scales is None else np.sqrt(evidence.scales)
        places = places[evidence.owners]

        def of_group(group: Group) -> None:
            own = curves[wanted.rows_of(group.subjects)[0]]
            kept: list[Piece] | None = (
                [] if keep and evidence.index.sizes[own].sum() <= 2 * ROWS_IN_A_NEST else None
            )
            nest = self.eliminated(evidence, group, None if self.doubts is None else self.doubts.levels, kept)
            doubt = None if self.doubts is None else _doubt(nest, self.doubts.errors)
            use(lambda some: self._maps(nest, (places[some], slots[some]), sds[some], doubt), own, kept)

        with serial_blas():
            list(parallel_map(of_group, groups))

    @property
    def _curves_at_once(self) -> int:
        return max(1, NUMBERS_IN_A_NEST // (sum(self.sizes) + self.model.mean.size) ** 2)

    def over_curves(
        self, evidence: Rows, curves: np.ndarray, use: Callable[[np.ndarray, Maps], None]
    ) -> None:
        """Calls `use` with some of these inner curves at a time, and their maps. Subjects need rows."""

        def of_group(maps_of: MapsOf, own: np.ndarray, _: object) -> None:
            for some in np.split(own, range(self._curves_at_once, len(own), self._curves_at_once)):
                use(some, maps_of(some))

        self._over_groups(evidence, curves, of_group)

    def _over_rows(
        self,
        evidence: Rows,
        targets: Schedule,
        derivative: int,
        use: Callable[[np.ndarray, np.ndarray, Maps], None],
    ) -> None:
        """Calls `use` with padded positions of some curves' targets, [u z f] there, and the maps."""

        def of_group(maps_of: MapsOf, own: np.ndarray, kept: list[Piece] | None) -> None:
            for curves, positions, design in kept or self._pieces(targets, own, derivative):
                for start in range(0, len(curves), self._curves_at_once):
                    at = slice(start, start + self._curves_at_once)
                    use(positions[at], design[at], maps_of(curves[at]))

        keep = targets is evidence and not derivative
        self._over_groups(evidence, np.flatnonzero(targets.index.sizes), of_group, keep)

    def _maps(
        self, nest: Eliminated, at: tuple[np.ndarray, np.ndarray], sds: np.ndarray, doubt: np.ndarray | None
    ) -> Maps:
        (k, m), q, (outer, inner) = self.sizes, self.model.mean.size, nest.levels
        root, carried = nest.outer.root[at[0]], nest.outer.carried[at[0], :, m:]
        of_subject = np.concatenate([root, root @ carried], axis=-1)
        own_root, own_carried = sds[:, None, None] * inner.frame @ nest.inner.root[at], nest.inner.carried[at]
        left = -own_carried[..., k : k + m] @ of_subject
        left[..., m:] += own_carried[..., k + m :]
        matrix = np.zeros((len(sds), k + m + q, k + m + q + 1))
        matrix[:, :k, :k], matrix[:, :k, k:], matrix[:, k : k + m, k:] = (
            own_root,
            own_root @ left,
            outer.frame @ of_subject,
        )
        matrix[:, k + m :, k + m :] = np.column_stack([-self.estimates.mean_root, self.estimates.mean_coef])
        if doubt is None:
            return Maps(matrix, None)
        frames = block_diagonal([inner.frame, outer.frame]) * np.where(
            np.arange(k + m) < k, sds[:, None, None], 1
        )
        return Maps(matrix, frames @ doubt[at] @ frames.mT)

    def _pieces(self, targets: Schedule, wanted: np.ndarray, derivative: int) -> Iterator[Piece]:
        for curves, length in targets.index.similar_lengths(wanted):
            positions = targets.index.positions(curves, length)[0]
            for piece in np.split(positions, range(ROWS_PER_BATCH, length, ROWS_PER_BATCH), axis=1):
                design = self._design(targets.take(piece.ravel()), derivative)
                yield Piece(curves, piece, design.reshape(*piece.shape, -1))

    def _design(self, targets: Schedule, derivative: int) -> np.ndarray:
        design = targets.blended(
            partial(joint_design, self.model.bases, [self.model.mean], targets), derivative
        )
        if targets.owners_only:
            design[:, : self.sizes[0]] = 0
        return design

    def curves(self, evidence: Rows, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = np.empty((2, len(targets.time)))

        def fill(positions: np.ndarray, design: np.ndarray, maps: Maps) -> None:
            mapped, random = design @ maps.matrix, design[..., : sum(self.sizes)]
            doubt = 0.0 if maps.doubt is None else _dots(random @ maps.doubt, random)
            estimate[positions], variance[positions] = mapped[..., -1], _dots(mapped[..., :-1]) + doubt

        self._over_rows(evidence, targets, derivative, fill)
        return estimate, variance


def _doubt(nest: Eliminated, errors: list[np.ndarray]) -> np.ndarray:
    """(subjects, slots, k + m, k + m): Kass and Steffey's covariance of the BLUPs' own errors."""
    (outer, mixed), pulls, shared = nest.of_random, nest.of_columns, nest.shared
    variances = [level.spread[:, None] ** 2 for level in nest.levels]
    total = np.zeros((*shared.shape[:2], *[nest.k + nest.m] * 2))
    step = max(1, NUMBERS_IN_A_NEST // total[..., 0].size)
    for start in range(0, len(errors[0]), step):
        of_outer, of_inner = (
            np.tensordot(pull[..., -1], error[start : start + step].T, 1)
            for pull, error in zip(pulls, errors, strict=True)
        )
        through = (over_slots(shared).mT @ over_slots(of_inner))[:, None]
        subject = of_outer - variances[0] * (outer @ of_outer + over_slots(mixed).mT @ over_slots(of_inner))
        curve = of_inner - variances[1] * (mixed @ of_outer[:, None] + nest.own @ of_inner - shared @ through)
        both = np.concatenate([curve, np.repeat(subject[:, None], curve.shape[1], axis=1)], axis=2)
        total += both @ both.mT
    return total


def _dots(left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
    return np.einsum("...k,...k->...", left, left if right is None else right)
