"""What is minimized: the deviance plus any penalties, over the covariances that the model allows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxmixed.core.linalg import symmetric_inverse
from jaxmixed.core.trust_region import QuadraticModel
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.units import cov_frame
from jaxmixed.estimation.solvers.coordinates import Coordinates
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.model.covariance import Covariance, Known, Unstructured

LARGEST_LOG_STEP = 4.0  # in σ² or a family's parameter


class Quadratic(QuadraticModel):
    """Its gradient, Hessian and steps are in the parameters besides b, and `value` is that at the best b."""

    def __init__(self, expansion: Expansion, coordinates: Coordinates) -> None:
        self.coordinates, (gradient, hessian) = coordinates, coordinates.derivatives(expansion)
        mean, variances = coordinates.layout.mean, coordinates.layout.variances
        response = -symmetric_inverse(hessian[mean, mean])
        self.mean_step, self.coupling = response @ gradient[mean], response @ hessian[mean, variances]
        self.mean_gain = -float(gradient[mean] @ self.mean_step) / 2
        self.value = expansion.value - self.mean_gain
        super().__init__(
            gradient[variances] + gradient[mean] @ self.coupling,
            hessian[variances, variances] + hessian[variances, mean] @ self.coupling,
            # A family's parameter flattens on its way to zero, and a stiff prior on Γ must not hide that.
            1e6 if coordinates.layout.n_family else np.inf,
        )

    @property
    def gain(self) -> float:
        """An estimate of the log-likelihood still to be gained."""
        return (self.mean_gain + self.decrement) / 2

    def step(self, radius: float) -> np.ndarray:
        step = super().step(radius)
        in_logs = step[self.coordinates.layout.without_mean.response].tolist()
        return step * (LARGEST_LOG_STEP / max([LARGEST_LOG_STEP, *map(abs, in_logs)]))

    def expected(self, step: np.ndarray, share: float) -> float:
        """What `moved(step, share)` should take off the objective."""
        return self.decrease(step) + self.mean_gain * share * (2 - share)

    def moved(self, step: np.ndarray, share: float = 1.0) -> WhitenedPoint:
        """The point after `step`. The mean follows it, and takes this share of its own step."""
        mean = self.coordinates.point.mean + share * self.mean_step + self.coupling @ step
        return self.coordinates.moved(mean, step)

    def errors(self, root: np.ndarray) -> np.ndarray:
        """The changes in an Expansion's coordinates for the steps in the columns of `root`."""
        return self.coordinates.jacobian @ np.vstack([self.coupling @ root, root])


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
    covariances: tuple[Covariance, ...]  # of each level; with free groups, for each group in turn
    terms: tuple[Term, ...] = ()

    @property
    def rank(self) -> int:
        """The highest that Γ can have."""
        return self.covariances[0].rank(self.problem.m)

    def with_rank(self, rank: int) -> Objective:
        """The objective over an unstructured Γ of at most this rank."""
        if rank == self.rank:
            return self
        n_sets = len(self.problem.parts)
        inner = self.covariances[1 : len(self.covariances) // n_sets]
        return replace(self, covariances=(Unstructured.of_rank(rank, self.problem.m), *inner) * n_sets)

    @property
    def is_known(self) -> bool:
        """The covariances and σ² stay as they start."""
        return all(isinstance(each, Known) for each in self.covariances)

    @property
    def is_unrestricted(self) -> bool:
        """Each level's covariance may be any."""
        return all(isinstance(each, Unstructured) and each.max_rank is None for each in self.covariances)

    def coordinates(self, point: WhitenedPoint, *, fitted: bool = False) -> Coordinates:
        known_noise = self.is_known or self.covariances[-1].includes_noise
        return Coordinates(point, self.covariances, partial(cov_frame, self.problem), known_noise, fitted)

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
