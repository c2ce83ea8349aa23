"""Start values that leave Newton's method only a few steps."""

from __future__ import annotations

import numpy as np

from jaxmixed.core.linalg import symmetric_inverse
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem

ECME_STEPS = 3


def level_counts(problem: Problem) -> tuple[int, ...]:
    """The number of curves at each of a point's levels."""
    counts = ((part.sample.n_subjects, part.sample.n_curves)[: len(part.spaces)] for part in problem.parts)
    return tuple(count for own in counts for count in own)


def even_start(problem: Problem, spread: float = 1.0, noise: float = 1.0) -> WhitenedPoint:
    """The least-squares mean, with its residual variance split evenly among the levels and the noise.

    `spread` multiplies the levels' standard deviations, and `noise` σ².
    """
    share = problem.mean.residual_var / (1 + len(problem.parts[0].spaces))
    factors = [
        spread * np.sqrt(share * part.sample.n_obs / (count * space.basis.size)) * np.eye(space.basis.size)
        for part in problem.parts
        for count, space in zip(level_counts(part), part.spaces, strict=True)
    ]
    return problem.point(np.zeros(problem.q), factors, noise * share)


def ecme_steps(
    problem: Problem, point: WhitenedPoint, steps: int = ECME_STEPS
) -> tuple[WhitenedPoint, list[float]]:
    """The point after some steps in the manner of ECME, and the deviance before each.

    Each step takes EM's update of the covariances and of σ² at the present β, and the generalized least
    squares β at the present variances. That is not the paper's EM step, `core.em_step`, whose β moves more
    slowly. All three updates can be read off the deviance's gradient, so nothing new is compiled.
    """
    trace, n_obs = [], np.array([part.sample.n_obs for part in problem.parts])
    for _ in range(steps):
        expansion, factors = problem.expand(point), []
        trace.append(expansion.value)
        for number, (level, count) in enumerate(zip(point.levels, level_counts(problem), strict=True)):
            variances = level.local_spread**2
            local = (
                np.diag(variances) - variances[:, None] * expansion.cov_gradient(number) * variances / count
            )
            values, vectors = np.linalg.eigh(local)
            factors.append(level.frame @ vectors * np.sqrt(np.maximum(values, 0)))
        point = point.moved(
            point.mean - symmetric_inverse(expansion.mean_hessian) @ expansion.mean_gradient,
            factors,
            point.noise_vars * np.maximum(1 - expansion.gradient[point.layout.noise] / n_obs, 1e-4),
        )
    return point, trace
