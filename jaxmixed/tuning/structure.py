"""The few-parameter covariance that Γ is shrunk toward, and its fit by Newton's method.

A subject's deviation is a random straight line plus a stationary process whose size changes smoothly with
time. The process has correlation exp(−(distance / length)^power): rough for power 1, very smooth near 2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from jaxmixed.linalg import symmetric_inverse
from jaxmixed.model.basis import Basis
from jaxmixed.problem.point import Expansion, WhitenedPoint
from jaxmixed.problem.problem import Problem
from jaxmixed.solvers.newton import newton
from jaxmixed.solvers.objective import Objective
from jaxmixed.solvers.quadratic import Quadratic
from jaxmixed.solvers.solution import Solution
from jaxmixed.vech import vech_indices

# The shape: log sd as a cubic (4), log length, logit of power / 2, and a factor of the line's covariance (3).
# Weak normal priors keep it finite where the data say little. Variances are relative to the total.
PRIOR_MEAN = np.array([-0.5, 0.0, 0.0, 0.0, -1.0, 0.5, 0.0, 0.0, 0.0])
PRIOR_SD = np.array([2.0, 1.0, 0.5, 0.3, 1.5, 1.5, 1.0, 0.5, 0.5])
FIRST_SHAPE = np.array([-0.7, 0.0, 0.0, 0.0, -1.0, 0.5, 0.4, 0.0, 0.15])
# Keeps the target positive definite however smooth it is.
NUGGET = 1e-7
TOLERANCE = 1e-3


def structured_cov(basis: Basis, shape: np.ndarray) -> np.ndarray:
    """(..., m, m) for shapes (..., 9). It is analytic, so complex steps give its derivatives."""
    centres = basis.unit_centres()
    centred = 2 * centres - 1
    sd = np.exp(shape[..., :4] @ legendre.legvander(np.clip(centred, -1, 1), 3).T)
    length, power = np.exp(shape[..., 4, None]), 2 / (1 + np.exp(-shape[..., 5, None]))
    by_lag = np.exp(-(((centres[1:] - centres[0]) / length) ** power))
    by_lag = np.concatenate([np.full_like(length, 1 + NUGGET), by_lag], axis=-1)
    lags = np.abs(np.subtract.outer(np.arange(basis.size), np.arange(basis.size)))
    level, slope = shape[..., 6, None] + shape[..., 7, None] * centred, shape[..., 8, None] * centred
    return _outer(sd) * by_lag[..., lags] + _outer(level) + _outer(slope)


def _outer(vector: np.ndarray) -> np.ndarray:
    return vector[..., :, None] * vector[..., None, :]


def _slopes(basis: Basis, shape: np.ndarray) -> np.ndarray:
    """(..., 9, m, m)."""
    return structured_cov(basis, shape[..., None, :] + 1e-20j * np.eye(shape.shape[-1])).imag * 1e20


@dataclass(frozen=True)
class StructuredPoint(WhitenedPoint):
    shape: np.ndarray
    basis: Basis
    to_whitened: np.ndarray  # the point's Γ is to_whitened @ structured_cov @ to_whitenedᵀ

    @classmethod
    def at(
        cls, mean: np.ndarray, shape: np.ndarray, noise_var: float, basis: Basis, to_whitened: np.ndarray
    ) -> StructuredPoint:
        values, vectors = np.linalg.eigh(structured_cov(basis, shape))
        factor = to_whitened @ vectors * np.sqrt(np.maximum(values, 1e-13 * values[-1]))
        axes, spread, _ = np.linalg.svd(factor)
        return cls(mean, axes, spread, float(noise_var), shape, basis, to_whitened)

    @property
    def to_local(self) -> np.ndarray:
        return self.axes.T @ self.to_whitened / self.units[:, None]

    def tangents(self) -> np.ndarray:
        """(vech size, 9): the derivatives of the local Γ' in the shape."""
        rows, cols = vech_indices(self.basis.size)
        return (self.to_local @ _slopes(self.basis, self.shape) @ self.to_local.T)[:, rows, cols].T


class StructuredQuadratic(Quadratic):
    """The model in (b, shape, log σ²), with the shape's prior added."""

    point: StructuredPoint

    def _in_coordinates(self, expansion: Expansion) -> tuple[float, np.ndarray, np.ndarray]:
        point, q, k = self.point, len(self.point.mean), len(self.point.shape)
        jacobian = np.zeros((len(expansion.gradient), q + k + 1))
        jacobian[:q, :q], jacobian[q:-1, q:-1], jacobian[-1, -1] = np.eye(q), point.tangents(), 1
        gradient, hessian = expansion.gradient @ jacobian, jacobian.T @ expansion.hessian @ jacobian
        steps = 1e-5 * np.eye(k)
        change = _slopes(point.basis, point.shape + steps) - _slopes(point.basis, point.shape - steps)
        bending = np.tensordot(change, point.to_local.T @ expansion.cov_gradient @ point.to_local) / 2e-5
        distance = (point.shape - PRIOR_MEAN) / PRIOR_SD
        gradient[q:-1] += 2 * distance / PRIOR_SD
        hessian[q:-1, q:-1] += (bending + bending.T) / 2 + np.diag(2 / PRIOR_SD**2)
        hessian[-1, -1] += gradient[-1]
        return expansion.value + float(distance @ distance), gradient, hessian

    def moved(self, step: np.ndarray) -> WhitenedPoint:
        point = self.point
        mean = point.mean + self.mean_step + self.coupling @ step
        shape = np.clip(point.shape + step[:-1], PRIOR_MEAN - 12 * PRIOR_SD, PRIOR_MEAN + 12 * PRIOR_SD)
        return point.at(mean, shape, point.noise_var * np.exp(step[-1]), point.basis, point.to_whitened)


def structured_point(
    problem: Problem, near: WhitenedPoint, shape: np.ndarray, total_var: float
) -> StructuredPoint:
    """`total_var` is the variance, on the standard scale, that the shape is relative to."""
    to_whitened = np.sqrt(total_var) * np.linalg.inv(problem.random.whiten)
    return StructuredPoint.at(near.mean, shape, near.noise_var, problem.random.basis, to_whitened)


def fit_structure(objective: Objective, start: StructuredPoint) -> Solution:
    return newton(objective, start, tol=TOLERANCE, max_steps=60, quadratic=StructuredQuadratic)


def target_dof(solution: Solution, shape: np.ndarray, total_var: float) -> float:
    """The effective parameters that a shrunk Γ gains from its target having been fitted to the same data.

    With F the data's information and K the penalty's, Γ follows a change in the data by (F + K)⁻¹ F directly
    and by (F + K)⁻¹ K Π through the target, where Π projects on the structure. This is the latter's trace.
    """
    problem, point = solution.objective.problem, solution.point
    expected, block = problem.expected_hessian(point), problem.layout.cov_block
    data, pull = expected[block], solution.objective.with_terms(np.zeros_like(expected), point)[block]
    in_frame = replace(
        structured_point(problem, point, shape, total_var), axes=point.axes, spread=point.spread
    )
    tangents = in_frame.tangents()
    response = np.linalg.solve(tangents.T @ data @ tangents + np.diag(2 / PRIOR_SD**2), tangents.T @ data)
    return float(np.trace(response @ symmetric_inverse(data + pull) @ pull @ tangents))
