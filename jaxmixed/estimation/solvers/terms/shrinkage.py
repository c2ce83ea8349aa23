"""The prior that shrinks a level's covariance toward a target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elimination import inverse_factor
from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.params import Array, Params
from jaxmixed.core.vech import trace_form, vech_indices, vech_multiplicity, vech_size
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import LOG_2PI, Prior, Term
from jaxmixed.model.covariance import CovariancePrior
from jaxmixed.model.divergence import divergence


@dataclass(frozen=True, eq=False)
class Shrinkage(Term):
    """strength × ((1 − ceiling) d(Γ⁻¹ Γ₀) + ceiling d(Γ₀⁻¹ Γ)), where d(A) = tr A − log|A| − m.

    Γ₀ = factor factorᵀ is the whitened target. At Γ₀ the two parts have the same curvature.
    """

    strength: float
    factor: np.ndarray
    tangents: np.ndarray | None = None  # the prior's, whitened
    ceiling: float = 0.0
    level: int = 0  # 1 for Δ

    shrinks_cov: ClassVar[bool] = True

    @classmethod
    def of(cls, prior: CovariancePrior, frame: np.ndarray, level: int = 0) -> Shrinkage:
        """The term of a prior, in coordinates where the user's Γ is frame Γ frameᵀ."""
        factor, inverse = np.linalg.solve(frame, np.linalg.cholesky(prior.target)), np.linalg.inv(frame)
        tangents = None if prior.tangents is None else inverse @ prior.tangents @ inverse.T
        return cls(prior.strength, factor, tangents, prior.ceiling, level)

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, m = so_far.point.levels[self.level], len(self.factor)
        spread = np.maximum(point.local_spread, 1e-50)
        target_root, precision, up = (
            point.to_local(self.factor) / spread[:, None],
            np.diag(spread**-2),
            self.ceiling,
        )
        value, in_cov = divergence(target_root, up)
        gradient = (in_cov / np.outer(spread, spread))[vech_indices(m)] * vech_multiplicity(m)
        target = target_root @ target_root.T / np.outer(spread, spread)
        hessian = trace_form(precision, (1 - up) * (2 * target - precision) + up * precision)
        layout = so_far.point.layout
        gradient, hessian = (
            self.strength * layout.embedded(layout.covs[self.level], part) for part in (gradient, hessian)
        )
        return Expansion(so_far.point, self.strength * value, gradient, hessian)

    def padded(self, problem: Problem) -> tuple[Array, ...]:
        """The two parts' strengths, a triangular factor of the target, its inverse, and I on the padding."""
        size = problem.shape.random
        padding = np.diag(np.arange(size) >= problem.m).astype(np.float64)
        lower = np.pad(triangular_factor(self.factor.T).T, (0, size - problem.m)) + padding
        strengths = self.strength * np.array([1 - self.ceiling, self.ceiling])
        return strengths, lower, np.linalg.inv(lower), padding

    @staticmethod
    def traced(arrays: tuple[Array, ...], params: Params, data: Compressed) -> Array:
        strengths, factor, target_inverse, padding = arrays
        cov = params.random_cov + padding
        pivots, inverse = inverse_factor(cov)
        log_ratio = jnp.sum(jnp.log(factor.diagonal() ** 2 / pivots))
        down = jnp.sum((inverse @ factor) ** 2 / pivots[:, None]) - log_ratio - len(factor)
        up = jnp.sum(target_inverse @ cov * target_inverse) + log_ratio - len(factor)
        return strengths[0] * down + strengths[1] * up

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        own = point.levels[self.level]
        return point.layout.embedded(
            point.layout.covs[self.level], self.curvature(own.factor, own.local_spread)
        )

    def curvature(self, factor: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The expected Hessian at Γ = factor factorᵀ, in the coordinates where that is diag(spread²).

        It is what `strength` subjects seen without noise would give, except along the tangents: there the
        target has followed the data, and only its own prior holds Γ.
        """
        rows, cols = vech_indices(len(spread))
        root, held = np.sqrt(self.strength * vech_multiplicity(len(spread))), np.eye(len(rows))
        if self.tangents is not None:
            inverse = np.linalg.inv(factor)
            moves = (inverse @ self.tangents @ inverse.T)[:, rows, cols] * root
            _, sizes, directions = np.linalg.svd(moves, full_matrices=False)
            held -= directions.T * (sizes**2 / (sizes**2 + 2)) @ directions
        root = root / (spread[rows] * spread[cols])
        return root[:, None] * held * root

    def prior(self, problem: Problem) -> Prior:
        m, n_cov = len(self.factor), vech_size(len(self.factor))
        log_target = 2 * (np.linalg.slogdet(self.factor)[1] + problem.spaces[self.level].log_det)
        log_det = n_cov * (np.log(self.strength) - LOG_2PI) - m * np.log(2) - (m + 1) * log_target
        return Prior(float(log_det), n_cov=n_cov)
