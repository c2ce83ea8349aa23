"""What may be added to the deviance: a penalty on β, a penalty on Γ, and REML's determinant."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.linalg import inverse_root
from jaxmixed.problem.point import Expansion, Point
from jaxmixed.problem.problem import Problem
from jaxmixed.problem.sample import Sample
from jaxmixed.problem.spaces import MeanSpace
from jaxmixed.vech import trace_form, vech_indices, vech_multiplicity


@dataclass(frozen=True, eq=False)
class Ridge:
    """‖slope b + offset‖², elementwise: the mean penalty, in coordinates that make it diagonal."""

    slope: np.ndarray
    offset: np.ndarray

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        residual = self.slope * so_far.point.mean + self.offset
        rest = np.zeros(len(so_far.gradient) - problem.q)
        gradient, diagonal = np.append(2 * self.slope * residual, rest), np.append(2 * self.slope**2, rest)
        return Expansion(so_far.point, float(residual @ residual), gradient, np.diag(diagonal))


def with_ridge(sample: Sample, space: MeanSpace, root: np.ndarray) -> tuple[MeanSpace, Ridge]:
    """Rotate and recentre `space` for the penalty n ‖root β‖², so that even a huge one loses no digits."""
    root = np.sqrt(sample.n_subjects) * root
    left, singular_values, right = np.linalg.svd(root @ space.whiten * sample.scale)
    # Built-in penalties ignore constants; the rounding of that zero must not meet a large offset.
    on_constant = root @ space.design.constant
    on_constant[np.abs(on_constant) < 1e-11 * np.abs(root).sum(axis=1)] = 0
    unpenalized = (0, space.design.size - len(root))
    slope = np.pad(singular_values, unpenalized)
    offset = np.pad((sample.offset * on_constant + sample.scale * root @ space.centre) @ left, unpenalized)
    precision = sample.n_subjects / space.residual_var
    shrunk = offset / (precision + slope**2)
    whiten = space.whiten @ right.T
    centre = space.centre - whiten @ (slope * shrunk)
    return replace(space, whiten=whiten, centre=centre), Ridge(slope, precision * shrunk)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """strength × (tr(Γ⁻¹ Γ₀) − log|Γ⁻¹ Γ₀| − m), for the whitened target Γ₀ = factor factorᵀ."""

    strength: float
    factor: np.ndarray

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, m = so_far.point, problem.m
        precision = np.diag(np.maximum(point.local_spread, 1e-50) ** -2)
        local = point.axes.T @ self.factor / point.units[:, None]
        pulled = precision @ local @ local.T @ precision
        log_ratio = 2 * np.linalg.slogdet(local)[1] + np.log(precision.diagonal()).sum()
        value = np.sum(precision.diagonal()[:, None] * local**2) - log_ratio - m
        gradient = (precision - pulled)[vech_indices(m)] * vech_multiplicity(m)
        hessian, around = trace_form(precision, 2 * pulled - precision), (problem.q, 1)
        gradient, hessian = (self.strength * np.pad(part, around) for part in (gradient, hessian))
        return Expansion(point, self.strength * float(value), gradient, hessian)

    def expected_hessian(self, point: Point) -> np.ndarray:
        """The information in Γ of `strength` subjects seen without noise."""
        precision = np.diag(point.local_spread**-2)
        return np.pad(self.strength * trace_form(precision, precision), (len(point.mean), 1))


def precision_derivatives(problem: Problem, point: Point, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives in the variance parameters of A = rootᵀ C root, where C = Σ Fᵀ W⁻¹ F.

    Returns A's first derivatives, (q, q, r), and the second derivatives of its trace, (r, r). With zero
    responses the deviance at β = c exceeds that at 0 by cᵀ C c, so the likelihood's Hessian supplies both.
    """
    q = problem.q
    base = problem.expand(replace(point, mean=np.zeros(q)), response=0.0).hessian[q:, q:]
    slopes, curvature = [], np.zeros_like(base)
    for column in root.T:
        hessian = problem.expand(replace(point, mean=column), response=0.0).hessian
        slopes.append(root.T @ hessian[:q, q:] / 2)
        curvature += hessian[q:, q:] - base
    return np.array(slopes), curvature


class Restriction:
    """log|C / 2π|, with the mean's penalty included in C: what integrating β out adds to the deviance."""

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        q = problem.q
        root = inverse_root(so_far.hessian[:q, :q] / 2)
        slopes, curvature = precision_derivatives(problem, so_far.point, root)
        flat = slopes.reshape(q * q, -1)
        value = -2 * np.linalg.slogdet(root)[1] - q * np.log(2 * np.pi)
        gradient, hessian = np.trace(slopes), curvature - flat.T @ flat
        return Expansion(so_far.point, float(value), np.pad(gradient, (q, 0)), np.pad(hessian, (q, 0)))
