"""A problem of two levels. Its derivatives are taken with τ, and then turned into an Expansion's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.vech import vech_indices
from jaxmixed.estimation.nested.derivatives import (
    curvature,
    gradients,
    second_order,
    slopes,
    summed,
    with_scale,
)
from jaxmixed.estimation.nested.elimination import Eliminated, Level, on_right
from jaxmixed.estimation.nested.nests import Designs, Nest, groups_of, joint_design, make_nest
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.problem.compression import UNSEEN
from jaxmixed.estimation.problem.kernel import Shape
from jaxmixed.estimation.problem.point import Expansion, NestedPoint, WhitenedPoint
from jaxmixed.estimation.problem.problem import SHARED_BYTES, Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.runtime.lazy import lazy
from jaxmixed.runtime.threads import parallel_map


@dataclass(frozen=True, eq=False)
class NestedProblem(Problem):
    """It has nests in place of the kernel's chunks."""

    within: RandomSpace
    nests: list[Nest]  # whitened, with the mean's columns and last the least-squares residual

    @property
    def spaces(self) -> tuple[RandomSpace, ...]:
        return self.random, self.within

    @lazy
    def thinned(self) -> None:
        return None

    @lazy
    def _overlap(self) -> np.ndarray:
        k = self.within.basis.size
        total = np.sum([nest.inner[..., k : k + self.m].sum(axis=(0, 1)) for nest in self.nests], axis=0)
        return total.T / np.sqrt(self.sample.n_subjects * self.sample.n_curves)

    def point(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float) -> WhitenedPoint:
        return NestedPoint.of(mean, factors, noise_var, self._overlap)

    def _sums(
        self, point: WhitenedPoint, to_columns: np.ndarray, of_nest: Callable[[Eliminated], tuple]
    ) -> list[Any]:
        def one(nest: Nest) -> tuple:
            return of_nest(Eliminated(nest, _levels(point), point.noise_var, to_columns))

        return summed(parallel_map(one, self.nests))

    def _with_residual(self, point: WhitenedPoint, response: float = 1.0) -> np.ndarray:
        return np.column_stack([np.eye(self.q + 1, self.q), np.append(-point.mean, response)])

    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        def of_nest(nest: Eliminated) -> tuple:
            residual = nest.of_columns.take(slice(-1, None))
            traces, pulled = gradients(nest).sum(axis=0), slopes(nest.of_columns, residual)[:, 0]
            return nest.log_det, nest.products[0], traces, pulled, curvature(nest, residual, -1, 2)

        try:
            log_det, products, traces, pulled, bend = self._sums(
                point, self._with_residual(point, response), of_nest
            )
        except np.linalg.LinAlgError:  # σ² is lost in the rounding of the rest
            return Expansion(point, np.inf, np.zeros(point.size), np.zeros((point.size, point.size)))
        n_obs, squares, to_scale = self.sample.local_obs, products[-1, -1], _to_scale(point)
        pulled = np.column_stack([pulled, products[:, -1]])
        gradient = (np.append(traces, n_obs) - pulled[-1]) @ to_scale
        bend = with_scale(bend, 2 * pulled[-1, :-1] - traces, 2 * squares - n_obs)
        across = 2 * pulled[:-1] @ to_scale
        hessian = np.block([[2 * products[:-1, :-1], across], [across.T, _between(bend, to_scale)]])
        value = n_obs * np.log(2 * np.pi * point.noise_var) + log_det + squares
        return Expansion(point, float(value), np.append(-2 * products[:-1, -1], gradient), hessian)

    def precision_derivatives(self, point: WhitenedPoint, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def of_nest(nest: Eliminated) -> tuple:
            pulls = nest.of_columns
            return nest.products[0], slopes(pulls, pulls), curvature(nest, pulls, 0, 2)

        (products, pulled, bend), to_scale = self._sums(point, _of_mean(root), of_nest), _to_scale(point)
        bend = with_scale(bend, 2 * np.trace(pulled), 2 * np.trace(products))
        return -on_right(np.dstack([pulled, products]), to_scale), _between(bend, to_scale)

    def second_order(self, point: WhitenedPoint, root: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Σ cov_rs Xᵀ W⁻¹ W_r W⁻¹ W_s W⁻¹ X for X = F root, in an Expansion's variance parameters."""
        cov = _to_scale(point) @ cov @ _to_scale(point).T

        def of_nest(nest: Eliminated) -> tuple:
            pulls = nest.of_columns
            of_scale = 2 * slopes(pulls, pulls) @ cov[-1, :-1] + cov[-1, -1] * nest.products[0]
            return (second_order(nest, pulls, cov[:-1, :-1]) + of_scale,)

        return self._sums(point, _of_mean(root), of_nest)[0]

    def each_subject(self, point: WhitenedPoint, to_columns: np.ndarray) -> Iterator[Eliminated]:
        """With products that are not pooled."""
        rows, designs = self.sample.rows, _designs([self.mean], self.random, self.within)
        whiten = [self.random.whiten, self.within.whiten]
        levels = [
            Level(own @ frame, spread) for own, (frame, spread) in zip(whiten, _levels(point), strict=True)
        ]
        for group in groups_of(rows, self.nests[0].inner.shape[-1] ** 2):
            nest = make_nest(rows, CONSTANT_NOISE, group, designs, pool=False)
            yield Eliminated(nest, levels, point.noise_var, to_columns)

    def subject_scores(self, point: WhitenedPoint) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        sizes = np.bincount(self.sample.rows.owner)
        for nest in self.each_subject(point, self._with_residual(point)):
            of_residual, subjects = nest.products[:, -1], nest.group.subjects
            in_cov = gradients(nest, nest.of_columns.take(slice(-1, None)))
            in_variances = np.column_stack([in_cov, sizes[subjects] - of_residual[:, -1]]) @ _to_scale(point)
            yield subjects, np.hstack([-2 * of_residual[:, :-1], in_variances])


def _levels(point: WhitenedPoint) -> list[Level]:
    return [Level(level.frame, level.local_spread) for level in point.levels]


def _of_mean(root: np.ndarray) -> np.ndarray:
    return np.pad(root, ((0, 1), (0, 0)))


def _to_scale(point: WhitenedPoint) -> np.ndarray:
    """A change in σ² alone is one in τ, less what that does to Γ and Δ."""
    local = [np.diag(level.local_spread**2)[vech_indices(len(level.spread))] for level in point.levels]
    matrix = np.eye(point.size - len(point.mean))
    matrix[:-1, -1] = -np.concatenate(local)
    return matrix


def _between(symmetric: np.ndarray, to_scale: np.ndarray) -> np.ndarray:
    """to_scaleᵀ symmetric to_scale, which changes only the last row and column."""
    edge = symmetric @ to_scale[:, -1]
    return with_scale(symmetric[:-1, :-1], edge[:-1], to_scale[:, -1] @ edge)


def _designs(means: Sequence[MeanSpace], random: RandomSpace, within: RandomSpace) -> Designs:
    """The bases as they are, and each mean's whitened columns and residual."""

    bases, k, m = (random.basis, within.basis), within.basis.size, random.basis.size
    whiten = block_diagonal([mean.transform(mean.design.size + 1) for mean in means])
    of_values = k + m + np.cumsum([mean.design.size + 1 for mean in means]) - 1

    def at(batch: Batch) -> np.ndarray:
        design = joint_design(bases, [mean.design for mean in means], batch, spare=len(means))
        design[..., k + m :] = on_right(design[..., k + m : -len(means)], whiten)
        design[..., of_values] += batch.value[..., None]
        return design

    return Designs(k, m, at)


def nested_problems(
    sample: Sample, means: Sequence[MeanSpace], random: RandomSpace, within: RandomSpace
) -> Iterator[NestedProblem]:
    """A problem for each mean space, in order. Small ones share a pass over the rows."""
    k, m, widest = within.basis.size, random.basis.size, max(mean.design.size for mean in means) + 1
    step = max(1, SHARED_BYTES // (8 * k * widest * sample.n_curves))
    for start in range(0, len(means), step):
        some = means[start : start + step]
        designs, rows = _designs(some, random, within), sample.rows
        groups = groups_of(rows, k * (k + m + widest))
        nests = list(parallel_map(partial(make_nest, rows, CONSTANT_NOISE, designs=designs), groups))
        seen = np.vstack([nest.outer.diagonal(0, 1, 2) > UNSEEN**2 for nest in nests]).astype(np.float64)
        ends = np.cumsum([0, *(mean.design.size + 1 for mean in some)])
        for mean, first, last in zip(some, ends, ends[1:], strict=False):
            whitened = [_whitened(nest, random, within, slice(first, last)) for nest in nests]
            unused: tuple[Shape, list, list, np.ndarray] = Shape(0, 0, 0, 0, 0), [], [], np.zeros(0)
            yield NestedProblem(sample, mean, random, *unused, seen.T @ seen, None, within, whitened)


def _whitened(nest: Nest, random: RandomSpace, within: RandomSpace, columns: slice) -> Nest:
    beyond = block_diagonal([random.whiten, np.eye(nest.rest.shape[-1])[:, columns]])
    return nest._replace(
        inner=within.whiten.T @ on_right(nest.inner, block_diagonal([within.whiten, beyond])),
        outer=random.whiten.T @ on_right(nest.outer, beyond),
        rest=nest.rest[:, columns, columns],
    )
