"""The priors that shrink a level's covariance, or σ², toward a target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxmixed.core.derivatives import form_of_products
from jaxmixed.core.vech import vech_gradient, vech_indices, vech_multiplicity, vech_size
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import LOG_2PI, Prior, Term
from jaxmixed.model.covariance import CovariancePrior, divergence


@dataclass(frozen=True, eq=False)
class Shrinkage(Term):
    """`strength` times the `divergence` of a level's covariance from the whitened target, factor factorᵀ."""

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
        point, own, m = so_far.point, so_far.point.levels[self.level], len(self.factor)
        spread, up = np.maximum(own.local_spread, 1e-50), self.ceiling
        target_root, precision = own.to_local(self.factor) / spread[:, None], np.diag(spread**-2)
        value, in_cov = divergence(target_root, up)
        gradient = vech_gradient(in_cov / np.outer(spread, spread))
        target = target_root @ target_root.T / np.outer(spread, spread)
        other, entries = (1 - up) * (2 * target - precision) + up * precision, vech_indices(m)
        hessian = form_of_products(np.outer(precision[entries], other[entries]), m)
        parts = self.strength * value, self.strength * gradient, self.strength * hessian
        return Expansion.in_block(point, point.layout.covs[self.level], *parts)

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        own, layout = point.levels[self.level], point.layout
        return layout.embedded(layout.covs[self.level], self.curvature(own.factor, own.local_spread))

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


@dataclass(frozen=True, eq=False)
class NoiseShrinkage(Term):
    """strength × (r − log r − 1), where r is the target over σ², both on the standard scale."""

    strength: float
    target: float | np.ndarray

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, ratio = so_far.point, self.target / so_far.point.noise_vars
        value, gradient, hessian = self.strength * np.array(
            [ratio - np.log(ratio) - 1, 1 - ratio, 2 * ratio - 1]
        )
        return Expansion.in_block(point, point.layout.noise, value.sum(), gradient, np.diag(hessian))

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        return point.layout.embedded(point.layout.noise, self.strength * np.eye(len(point.parts)))
