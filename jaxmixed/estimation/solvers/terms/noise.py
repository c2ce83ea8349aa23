"""The prior that shrinks σ² toward a target, and keeps it from falling to zero."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.params import Array, Params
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
        gradient, hessian = np.zeros_like(so_far.gradient), np.zeros_like(so_far.hessian)
        gradient[point.layout.noise] = self.strength * (1 - ratio)
        hessian[point.layout.noise, point.layout.noise] = self.strength * (2 * ratio - 1)
        return Expansion(point, self.strength * float(ratio - np.log(ratio) - 1), gradient, hessian)

    def padded(self, problem: Problem) -> np.ndarray:
        return np.array([self.strength, self.target])

    @staticmethod
    def traced(arrays: Array, params: Params, data: Compressed) -> Array:
        ratio = arrays[1] / params.noise_var
        return arrays[0] * (ratio - jnp.log(ratio) - 1)

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        hessian = np.zeros((point.size, point.size))
        hessian[point.layout.noise, point.layout.noise] = self.strength
        return hessian
