"""A problem of several levels, whose deviance comes from the general elimination."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmixed.core.derivatives import deviance_sums, summed
from jaxmixed.core.elimination import Elimination
from jaxmixed.estimation.problem.compression import UNSEEN
from jaxmixed.estimation.problem.nests import Nest, groups_of, make_nest
from jaxmixed.estimation.problem.placed_nests import PlacedNests
from jaxmixed.estimation.problem.point import Expansion, NestedPoint, WhitenedPoint
from jaxmixed.estimation.problem.precision import precision_derivatives
from jaxmixed.estimation.problem.problem import (
    SHARED_BYTES,
    Problem,
    argument_jacobian,
    whitened_design,
    with_residual,
)
from jaxmixed.estimation.problem.sample import Sample, thin_nested
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.runtime.lazy import lazy
from jaxmixed.runtime.threads import parallel_map


@dataclass(frozen=True, eq=False)
class NestedProblem(Problem):
    """A problem of two levels. The host runs it unless devices were named or the plan is an accelerator's."""

    nests: list[Nest]  # compressed; C is the mean's whitened columns and the least-squares residual
    overlap: np.ndarray  # of `NestedPoint`

    @lazy
    def thinned(self) -> Problem | None:
        if (sample := thin_nested(self.sample)) is None:
            return None
        return replace(self.on(sample), overlap=self.overlap)

    @lazy
    def _placed(self) -> PlacedNests | None:
        devices = self.sample.cluster.devices if self.sample.placed is None else self.sample.placed.devices
        sizes = [space.basis.size for space in self.spaces]
        return PlacedNests.of(self.nests, sizes, devices) if devices else None

    def on(self, sample: Sample) -> NestedProblem:
        return next(nested_problems(sample, [self.mean], *self.spaces))

    def point(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float) -> WhitenedPoint:
        return NestedPoint.of(mean, factors, noise_var, self.overlap)

    def _sums(
        self, point: WhitenedPoint, to_columns: np.ndarray, of: Callable[[Elimination], tuple]
    ) -> list[Any]:
        """The totals of `of` over this process's subjects."""
        return summed(parallel_map(lambda nest: of(self.eliminated(nest, point, to_columns)), self.nests))

    @lazy
    def _leftover(self) -> np.ndarray:
        return np.sum([nest.leftover for nest in self.nests], axis=0)

    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        # The last column is the residual, so that its small squares are no difference of large ones.
        to_columns, w = with_residual(point, response), np.eye(self.q + 1)[-1]
        if self._placed is None:
            value, gradient, hessian = self._sums(point, to_columns, lambda own: deviance_sums(2, own, w))
        else:
            value, gradient, hessian = self._placed.deviance_sums(*self.local(point), to_columns)
        leftover, in_w = to_columns.T @ self._leftover @ to_columns, slice(-len(w), None)
        gradient[in_w] += 2 * leftover[-1]
        hessian[in_w, in_w] += 2 * leftover

        n_obs, noise, jacobian = self.sample.local_obs, point.layout.noise.start, argument_jacobian(point)
        value += leftover[-1, -1] + n_obs * np.log(2 * np.pi * point.noise_var)
        of_theta, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian
        # The arguments of φ fall as 1 / σ² and 1 / σ, and so have second derivatives of their own.
        edge = of_theta * np.where(np.arange(point.size) < self.q, -0.5, -1.0)
        hessian[noise] += edge
        hessian[:, noise] += edge
        hessian[noise, noise] -= gradient[-1] / 4 + n_obs
        of_theta[noise] += n_obs
        at = point.mean, *(level.cov for level in point.levels), point.noise_var, response
        total = self.sample.cluster.sum(np.vstack([np.full(point.size, value), of_theta, hessian]), at)
        return Expansion(point, float(total[0, 0]), total[1], total[2:])

    def precision_derivatives(self, point: WhitenedPoint, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return precision_derivatives(self, self.nests, point, root)


def nested_problems(
    sample: Sample, means: Sequence[MeanSpace], random: RandomSpace, within: RandomSpace
) -> Iterator[NestedProblem]:
    """A problem for each mean space, in order. Small ones share a pass over the rows."""
    (m, k), widest = (random.basis.size, within.basis.size), max(mean.design.size for mean in means) + 1
    step, rows = max(1, SHARED_BYTES // (8 * k * widest * sample.n_curves)), sample.rows
    for some in (means[start : start + step] for start in range(0, len(means), step)):
        ends = np.cumsum([0, *(mean.design.size + 1 for mean in some)])
        design = whitened_design(some, (random, within))
        of_group = partial(make_nest, rows, CONSTANT_NOISE, sizes=(m, k), design=design, compress=True)
        nests = list(parallel_map(of_group, groups_of(rows, k * (k + m + widest))))
        # A process without subjects has one subject without rows.
        nests = nests or [Nest((None, np.zeros((1, 1, 1, k + m + ends[-1]))), np.zeros((ends[-1],) * 2))]
        spanned, overlap = map(sample.cluster.sum, summed(_design_sums(nest, m, k) for nest in nests))
        overlap = random.whiten.T @ overlap @ within.whiten / np.sqrt(sample.n_subjects * sample.n_curves)
        for mean, first, last in zip(some, ends, ends[1:], strict=False):
            own = nests if len(some) == 1 else [nest.with_columns(slice(first, last)) for nest in nests]
            yield NestedProblem(sample, mean, (random, within), spanned, own, overlap)


def _design_sums(nest: Nest, m: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of subjects seen under both of two of their basis functions, and Σ Zᵀ U."""
    outer, inner = nest.rows
    assert inner is not None
    random = inner[..., k : k + m].reshape(len(inner), -1, m)
    squares = np.einsum("srm,srm->sm", random, random) + (
        0 if outer is None else np.sum(outer[..., :m] ** 2, 1)
    )
    seen = (squares > UNSEEN**2).astype(np.float64)
    return seen.T @ seen, random.reshape(-1, m).T @ inner[..., :k].reshape(-1, k)
