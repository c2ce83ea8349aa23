"""What is minimized: the deviance plus any penalties, over the covariances that the model allows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.units import cov_frame
from jaxmixed.estimation.solvers.coordinates import Coordinates
from jaxmixed.estimation.solvers.quadratic import Quadratic
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.model.covariance import Covariance, Known, Unstructured


@dataclass(frozen=True)
class State:
    deviance: Expansion
    total: Expansion  # with the terms added

    @property
    def point(self) -> WhitenedPoint:
        return self.deviance.point


@dataclass(frozen=True, eq=False)
class Objective:
    problem: Problem
    covariances: tuple[Covariance, ...]  # of each level
    terms: tuple[Term, ...] = ()

    @property
    def rank(self) -> int:
        """The highest that Γ can have."""
        return self.covariances[0].rank(self.problem.m)

    def with_rank(self, rank: int) -> Objective:
        """The objective over an unstructured Γ of at most this rank."""
        if rank == self.rank:
            return self
        return replace(self, covariances=(Unstructured.of_rank(rank, self.problem.m), *self.covariances[1:]))

    @property
    def is_known(self) -> bool:
        """The covariances and σ² stay as they start."""
        return all(isinstance(each, Known) for each in self.covariances)

    @property
    def is_unrestricted(self) -> bool:
        """Each level's covariance may be any."""
        return all(isinstance(each, Unstructured) and each.max_rank is None for each in self.covariances)

    def coordinates(self, point: WhitenedPoint, *, fitted: bool = False) -> Coordinates:
        return Coordinates(point, self.covariances, partial(cov_frame, self.problem), self.is_known, fitted)

    def allowed(self, point: WhitenedPoint) -> WhitenedPoint:
        """The point with each covariance brought to its rank or structure."""
        if self.is_unrestricted:
            return point
        coordinates = self.coordinates(point)
        return coordinates.moved(point.mean, np.zeros(coordinates.layout.without_mean.size))

    def quadratic(self, total: Expansion) -> Quadratic:
        """The quadratic model, with absolute curvatures in b where the user's penalty makes it concave."""
        if self.may_have_kinks and np.isfinite(total.mean_hessian).all():
            values, vectors = np.linalg.eigh(total.mean_hessian)
            flip = 2 * (vectors * np.minimum(values, 0)) @ vectors.T
            layout = total.point.layout
            total = replace(total, hessian=total.hessian - layout.embedded(layout.mean, flip))
        return Quadratic(total, self.coordinates(total.point))

    def at(self, point: WhitenedPoint) -> State:
        total = deviance = self.problem.expand(point)
        for term in self.terms:
            total = total + term.expand(self.problem, total)
        return State(deviance, total)

    @property
    def may_have_kinks(self) -> bool:
        """It has a penalty of the user's, which need not be smooth, convex or quadratic in b."""
        return any(term.may_have_kinks for term in self.terms)

    @property
    def shrinks_mean(self) -> bool:
        return any(term.shrinks_mean for term in self.terms)

    @property
    def shrinks_cov(self) -> bool:
        return any(term.shrinks_cov for term in self.terms)

    def with_terms(self, expected: np.ndarray, point: WhitenedPoint) -> np.ndarray:
        """The deviance's expected Hessian with those of the terms added."""
        for term in self.terms:
            expected = expected + term.expected_hessian(point)
        return expected
