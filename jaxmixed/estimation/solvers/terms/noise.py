"""The prior that shrinks σ² toward a target, and keeps it from falling to zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import Term


@dataclass(frozen=True, eq=False)
class NoiseShrinkage(Term):
    """strength × (r − log r − 1), where r is the target over σ², both on the standard scale."""

    strength: float
    target: float

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, ratio = so_far.point, self.target / so_far.point.noise_var
        value, gradient, hessian = self.strength * np.array(
            [ratio - np.log(ratio) - 1, 1 - ratio, 2 * ratio - 1]
        )
        return Expansion.in_block(point, point.layout.noise, value, gradient[None], hessian[None, None])

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        return point.layout.embedded(point.layout.noise, np.array([[self.strength]]))
