"""Start values that leave Newton's method only a few steps."""

from __future__ import annotations

import numpy as np

from jaxmixed.linalg import symmetric_inverse
from jaxmixed.problem.point import WhitenedPoint
from jaxmixed.problem.problem import Problem

EM_STEPS = 3


def even_start(problem: Problem) -> WhitenedPoint:
    """The least-squares mean, with its residual variance split evenly between subjects and noise."""
    sample, half = problem.sample, problem.mean.residual_var / 2
    spread = np.sqrt(half * sample.n_obs / (sample.n_subjects * problem.m))
    return WhitenedPoint(np.zeros(problem.q), np.eye(problem.m), np.full(problem.m, spread), half)


def em_start(
    problem: Problem, point: WhitenedPoint, steps: int = EM_STEPS
) -> tuple[WhitenedPoint, list[float]]:
    """EM steps, and the deviance before each. They are read off the gradient, so nothing new is compiled."""
    sample, trace = problem.sample, []
    for _ in range(steps):
        expansion = problem.expand(point)
        trace.append(expansion.value)
        variances = point.local_spread**2
        local = (
            np.diag(variances) - variances[:, None] * expansion.cov_gradient * variances / sample.n_subjects
        )
        values, vectors = np.linalg.eigh(local)
        point = WhitenedPoint.from_factor(
            point.mean - symmetric_inverse(expansion.mean_hessian) @ expansion.mean_gradient,
            point.frame @ vectors * np.sqrt(np.maximum(values, 0)),
            point.noise_var * max(1 - expansion.gradient[point.layout.noise] / sample.n_obs, 1e-4),
        )
    return point, trace
