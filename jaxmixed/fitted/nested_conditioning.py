"""Curves at two levels, given their subjects' rows.

For each inner curve one matrix takes a row's [u z f] to its estimate and to its errors, as multiples of
independent standard normal variables: k of the curve's own, m of its subject's, and q of β.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmixed.fitted.conditioning import Conditioner, Residuals
from jaxmixed.linalg import block_diagonal
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import ROWS_PER_BATCH, RowIndex, Rows, Schedule
from jaxmixed.nested.elimination import Eliminated, Level, over_slots
from jaxmixed.nested.nests import NUMBERS_IN_A_NEST, Group, groups_of, make_nest
from jaxmixed.problem.batches import Batch
from jaxmixed.threads import parallel_map, serial_blas

Result = TypeVar("Result")


class Doubts(NamedTuple):
    """About Γ and Δ, in the frames of `levels`."""

    levels: list[Level]
    errors: list[np.ndarray]  # for each level, (directions, size, size): one standard error along each


class Maps(NamedTuple):
    """Of some inner curves."""

    curves: np.ndarray
    matrix: np.ndarray  # (curves, k + m + q, k + m + q + 1)
    doubt: np.ndarray | None  # (curves, k + m, k + m): what the errors in Γ and Δ add to its coefficients


def conditioner_for(model: Model, estimates: Estimates) -> Conditioner:
    return (Conditioner if model.within is None else NestedConditioner)(model, estimates)


def with_new_curves(rows: Rows) -> Rows:
    """With one more inner curve for each subject, after all the others. It has no rows."""
    assert rows.owners is not None
    scales, owners = rows.scales, np.arange(rows.n_owners)
    if scales is not None:  # those of its siblings, and one imagined curve of scale 1
        scales = np.append(
            scales, np.exp(np.bincount(rows.owners, np.log(scales)) / (1 + np.bincount(rows.owners)))
        )
    return replace(
        rows, n_subjects=rows.n_subjects + len(owners), owners=np.append(rows.owners, owners), scales=scales
    )


@dataclass(frozen=True, eq=False)
class NestedConditioner(Conditioner):
    doubts: Doubts | None = None

    @property
    def sizes(self) -> tuple[int, int]:
        """k and m."""
        return self.model.bases[1].size, self.model.random.size

    def eliminated(self, evidence: Rows, group: Group, levels: list[Level] | None = None) -> Eliminated:
        """The further columns are F, in standard errors of β, and the residual."""
        model, estimates = self.model, self.estimates

        def designs(batch: Batch) -> list[np.ndarray]:
            *bases, mean = self._bases(batch.time, batch.covariates, 0)
            return [*bases, mean, (batch.value - mean @ estimates.mean_coef)[..., None]]

        nest, to_columns = (
            make_nest(evidence, model.noise, group, designs),
            block_diagonal([estimates.mean_root, np.eye(1)]),
        )
        return Eliminated(
            nest, levels or list(map(Level.of, estimates.factors)), estimates.noise_var, to_columns
        )

    def groups(self, evidence: Rows, subjects: np.ndarray | None = None) -> list[Group]:
        k, m = self.sizes
        return groups_of(evidence, k * (k + m + self.model.mean.size), subjects, spare=1)

    def _bases(self, times: np.ndarray, covariates: np.ndarray | None, derivative: int) -> list[np.ndarray]:
        (outer, inner), mean = self.model.bases, self.model.mean(times, covariates, derivative)
        of_inner = inner(times, derivative)
        return [of_inner, of_inner if outer == inner else outer(times, derivative), mean]

    def over_curves(
        self, evidence: Rows, curves: np.ndarray, use: Callable[[Maps], Result], threads: bool = True
    ) -> list[Result]:
        """Calls `use` for these inner curves, some at a time. Their subjects must have rows."""
        assert evidence.owners is not None
        wanted = RowIndex.of(evidence.owners[curves], evidence.n_owners)
        groups, slots = (
            self.groups(evidence, np.flatnonzero(wanted.sizes)),
            np.full(evidence.n_subjects + 1, -1),
        )
        for group in groups:
            slots[group.curves] = np.where(group.curves < 0, -1, np.arange(group.curves.shape[1]))

        def of_group(group: Group) -> list[Result]:
            nest = self.eliminated(evidence, group, self.doubts and self.doubts.levels)
            (at, owners), doubt = (
                wanted.rows_of(group.subjects),
                self.doubts and _doubt(nest, self.doubts.errors),
            )
            step, found = max(1, NUMBERS_IN_A_NEST // (sum(self.sizes) + self.model.mean.size) ** 2), []
            for start in range(0, len(at), step):
                own, owner = curves[at[start : start + step]], owners[start : start + step]
                scales = np.ones(len(own)) if evidence.scales is None else evidence.scales[own]
                found.append(use(self._maps(nest, own, (owner, slots[own]), np.sqrt(scales), doubt)))
            return found

        with serial_blas():
            return [part for parts in parallel_map(of_group, groups, threads=threads) for part in parts]

    def _maps(
        self,
        nest: Eliminated,
        curves: np.ndarray,
        at: tuple[np.ndarray, np.ndarray],
        sds: np.ndarray,
        doubt: np.ndarray | None,
    ) -> Maps:
        (k, m), q, (outer, inner) = self.sizes, self.model.mean.size, nest.levels
        root, carried = nest.outer.root[at[0]], nest.outer.carried[at[0], :, m:]
        of_subject = np.concatenate([root, root @ carried], axis=-1)
        own_root, own_carried = sds[:, None, None] * inner.frame @ nest.inner.root[at], nest.inner.carried[at]
        left = -own_carried[..., k : k + m] @ of_subject
        left[..., m:] += own_carried[..., k + m :]
        matrix = np.zeros((len(curves), k + m + q, k + m + q + 1))
        matrix[:, :k, :k], matrix[:, :k, k:], matrix[:, k : k + m, k:] = (
            own_root,
            own_root @ left,
            outer.frame @ of_subject,
        )
        matrix[:, k + m :, k + m :] = np.column_stack([-self.estimates.mean_root, self.estimates.mean_coef])
        if doubt is None:
            return Maps(curves, matrix, None)
        frames = block_diagonal([inner.frame, outer.frame]) * np.where(
            np.arange(k + m) < k, sds[:, None, None], 1
        )
        return Maps(curves, matrix, frames @ doubt[at] @ frames.mT)

    def coefficients(self, evidence: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The BLUPs of the subjects, (subjects, m), and of the inner curves, (curves, k)."""
        (k, m), owners = self.sizes, evidence.owners
        assert owners is not None
        outer, inner = np.zeros((evidence.n_owners, m)), np.zeros((evidence.n_subjects, k))

        def fill(maps: Maps) -> None:
            inner[maps.curves], outer[owners[maps.curves]] = (
                maps.matrix[:, :k, -1],
                maps.matrix[:, k : k + m, -1],
            )

        self.over_curves(evidence, np.flatnonzero(evidence.index.sizes), fill)
        return outer, inner

    def effects(self, evidence: Rows) -> np.ndarray:
        return self.coefficients(evidence)[0]

    def _at_targets(
        self, maps: Maps, targets: Schedule, derivative: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """The curves' places in `maps`, their targets padded to one length, which are real, and [u z f]."""
        order = np.argsort(maps.curves)
        for curves, length in targets.index.similar_lengths(maps.curves):
            at = order[np.searchsorted(maps.curves, curves, sorter=order)]
            positions, real = targets.index.positions(curves, length)
            for start in range(0, length, ROWS_PER_BATCH):
                piece = positions[:, start : start + ROWS_PER_BATCH]
                design = self._design(targets.take(piece.ravel()), derivative).reshape(*piece.shape, -1)
                yield at, piece, real[:, start : start + ROWS_PER_BATCH], design

    def _design(self, targets: Schedule, derivative: int) -> np.ndarray:
        bases = partial(self._bases, targets.time, targets.covariates)
        design = targets.blended(lambda order: np.hstack(bases(order)), derivative)
        if targets.owners_only:
            design[:, : self.sizes[0]] = 0
        return design

    def curves(self, evidence: Rows, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = np.empty((2, len(targets.time)))

        def fill(maps: Maps) -> None:
            for at, positions, _, design in self._at_targets(maps, targets, derivative):
                mapped = design @ maps.matrix[at]
                estimate[positions], variance[positions] = mapped[..., -1], _dots(mapped[..., :-1])
                if maps.doubt is not None:
                    random = design[..., : sum(self.sizes)]
                    variance[positions] += _dots(random @ maps.doubt[at], random)

        self.over_curves(evidence, np.flatnonzero(targets.index.sizes), fill)
        return estimate, variance

    def residuals(self, rows: Rows) -> Residuals:
        """With every scale taken as 1. An inner curve's distance is the expected one from its subject's curve."""
        rows, (k, m) = replace(rows, scales=None), self.sizes
        noise = self.model.noise.variance(self.estimates.noise_var, rows) * np.ones(len(rows.time))
        residual, variance, mean_var, share = np.empty((4, len(rows.time)))

        def fill(maps: Maps) -> None:
            for at, positions, _, design in self._at_targets(maps, rows, 0):
                matrix, values = maps.matrix[at], rows.value[positions]
                mapped = design @ matrix
                residual[positions], variance[positions] = (
                    values - mapped[..., -1],
                    _dots(mapped[..., : k + m]),
                )
                mean_var[positions] = _dots(mapped[..., k + m : -1])
                from_subject = values - (design[..., k:] @ matrix[:, k:, -1:])[..., 0]
                unknown = _dots(
                    design[..., k : k + m] @ matrix[:, k : k + m, k : k + m], mapped[..., k : k + m]
                )
                share[positions] = from_subject * residual[positions] + unknown

        self.over_curves(rows, np.flatnonzero(rows.index.sizes), fill)
        return Residuals(
            residual, variance / noise, mean_var, np.bincount(rows.subject, share / noise, rows.n_subjects)
        )

    def prior_curves(self, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        estimates, (estimate, variance) = self.estimates, np.empty((2, len(targets.time)))
        errors = block_diagonal([*estimates.factors[::-1], estimates.mean_root])
        for start in range(0, len(estimate), ROWS_PER_BATCH):
            at = slice(start, start + ROWS_PER_BATCH)
            design = self._design(targets.take(at), derivative)
            estimate[at], variance[at] = (
                design[:, sum(self.sizes) :] @ estimates.mean_coef,
                _dots(design @ errors),
            )
        return estimate, variance


def _doubt(nest: Eliminated, errors: list[np.ndarray]) -> np.ndarray:
    """(subjects, slots, k + m, k + m): the covariance of how the BLUPs move with the errors (Kass and Steffey)."""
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
