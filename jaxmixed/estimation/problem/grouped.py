"""A problem whose subjects are in groups with variances of their own: the sum of the groups' problems."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.estimation.problem.batches import shared_batches
from jaxmixed.estimation.problem.point import Expansion, GroupedPoint, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace, Unsupported
from jaxmixed.estimation.problem.tiles import PlacedRows
from jaxmixed.model.model import Model
from jaxmixed.model.noise import CONSTANT_NOISE

# Makes an ordinary problem for each mean space.
Maker = Callable[[Sample, Sequence[MeanSpace], Sequence[RandomSpace]], Iterator[Problem]]


@dataclass(frozen=True, eq=False)
class GroupedProblem(Problem):
    """Free groups: θ has β and each group's own variances, and `spaces` repeats for each group."""

    model: Model
    make: Maker
    of_groups: tuple[Problem, ...]  # in the same coordinates and on the same standard scale

    @property
    def parts(self) -> tuple[Problem, ...]:
        return self.of_groups

    def on(self, sample: Sample) -> Problem:
        spaces = self.spaces[: len(self.model.levels)]
        return next(grouped_problems(sample, [self.mean], spaces, self.model, self.make))

    def point(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float) -> WhitenedPoint:
        """`factors` are each group's in turn, or one set for all."""
        n = len(self.model.levels)
        own = [factors[g * n % len(factors) :][:n] for g in range(len(self.parts))]
        return GroupedPoint.of(
            mean, [each.point(mean, f, noise_var) for each, f in zip(self.parts, own, strict=True)]
        )

    def _terms(self, point: WhitenedPoint) -> Iterator[tuple[Problem, WhitenedPoint, np.ndarray]]:
        """Each group's problem and point, and where that point's θ lies in the whole."""
        return zip(self.of_groups, point.parts, point.places, strict=True)

    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        value, gradient, hessian = 0.0, np.zeros(point.size), np.zeros((point.size, point.size))
        for problem, own, at in self._terms(point):
            found = problem.expand(own, response=response)
            value += found.value
            gradient[at] += found.gradient
            hessian[np.ix_(at, at)] += found.hessian
        return Expansion(point, value, gradient, hessian)

    def precision_derivatives(self, point: WhitenedPoint, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, d = point.size - self.q, root.shape[1]
        first, second = np.zeros((d, d, r)), np.zeros((r, r))
        for problem, own, places in self._terms(point):
            found, at = problem.precision_derivatives(own, root), places[self.q :] - self.q
            first[..., at] += found[0]
            second[np.ix_(at, at)] += found[1]
        return first, second

    def subject_scores(self, point: WhitenedPoint) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for problem, own, at in self._terms(point):
            for subjects, scores in problem.subject_scores(own):
                whole = np.zeros((len(subjects), point.size))
                whole[:, at] = scores
                yield subjects, whole


@dataclass(frozen=True, eq=False)
class TiedProblem(GroupedProblem):
    """Tied groups: each one's maps are in its spaces and its noise in its weights, so all share one point."""

    log_weight: float  # the sum over the rows of what the groups' noise takes off their log weights

    @property
    def parts(self) -> tuple[Problem, ...]:
        return (self,)

    def point(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float) -> WhitenedPoint:
        # Two levels' frames depend a little on the design, and the largest group's is typical enough.
        largest = max(self.of_groups, key=lambda problem: problem.sample.n_obs)
        return largest.point(mean, factors, noise_var)

    def _terms(self, point: WhitenedPoint) -> Iterator[tuple[Problem, WhitenedPoint, np.ndarray]]:
        return ((problem, point, np.arange(point.size)) for problem in self.of_groups)

    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        found = super().expand(point, response=response)
        return replace(found, value=found.value + self.log_weight)


def grouped_problems(
    sample: Sample, means: Sequence[MeanSpace], spaces: Sequence[RandomSpace], model: Model, make: Maker
) -> Iterator[GroupedProblem]:
    """A problem for each mean space, in order."""
    spread, streams, log_weight = model.spread, [], 0.0
    assert spread is not None
    for group in np.unique(spread.alike).tolist():
        own, of_group = _group_sample(sample, model, group), spaces
        if spread.ties and own.n_obs:
            tie = spread.ties[group]
            whitens = tie.applied([space.whiten for space in spaces])
            of_group = [replace(space, whiten=new) for space, new in zip(spaces, whitens, strict=True)]
            log_weight += sample.cluster.sum(own.local_obs) * np.log(tie.noise)
        if own.n_obs:
            streams.append(make(own, means, of_group))
        elif spread.is_free:
            raise Unsupported(f"the group {spread.names[group]} has no rows")
    for mean, parts in zip(means, zip(*streams, strict=True), strict=True):
        spanned = np.array([part.spanned for part in parts])
        if spread.is_free:
            yield GroupedProblem(
                sample, mean, (*spaces,) * len(parts), spanned.min(axis=0), model, make, parts
            )
        else:
            yield TiedProblem(sample, mean, (*spaces,), spanned.sum(axis=0), model, make, parts, log_weight)


def _group_sample(sample: Sample, model: Model, group: int) -> Sample:
    """One group's rows on the whole sample's scale. A tied group's noise goes into its weights."""
    assert model.spread is not None and sample.rows.group is not None
    rows, cluster = (
        sample.rows.subset(np.flatnonzero(model.spread.alike[sample.rows.group] == group)),
        sample.cluster,
    )
    if model.spread.ties:
        weights = np.ones(len(rows.time)) if rows.weights is None else rows.weights
        rows = replace(rows, weights=weights / model.spread.ties[group].noise)
    (shared, alone), present = shared_batches(rows), np.flatnonzero(sizes := rows.index.sizes)
    n_subjects, n_curves, n_obs = cluster.sum([len(np.unique(rows.owner)), len(present), len(rows.time)])
    return replace(
        sample,
        rows=rows,
        shared=shared,
        parts=list(rows.index.similar_lengths(alone)),
        placed=sample.placed and PlacedRows.of(rows, CONSTANT_NOISE, present, cluster.devices),
        n_subjects=int(n_subjects),
        n_curves=int(n_curves),
        n_obs=int(n_obs),
        longest=int(cluster.gather(sizes.max(initial=0)).max()),
        local_obs=float(
            model.noise.sizes(rows).sum() if sample.local_obs < len(sample.rows.time) else len(rows.time)
        ),
    )
