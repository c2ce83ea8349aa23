"""Start values that leave Newton's method only a few steps."""

from __future__ import annotations

import numpy as np

from jaxmixed.linalg import symmetric_inverse
from jaxmixed.problem.compression import Entries
from jaxmixed.problem.point import WhitenedPoint
from jaxmixed.problem.problem import Problem

EM_STEPS = 3
COMMON_GRID_ROUNDS = 20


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


def common_grid_start(problem: Problem, entries: Entries) -> WhitenedPoint:
    """When all subjects share a design, Γ and σ² given β have a closed form, as does β given them."""
    q, m, n, n_obs = problem.q, problem.m, problem.sample.n_subjects, problem.sample.n_obs
    real = np.r_[:q, -1]
    design, leftover = entries.mean[0][:, real], entries.leftover[real][:, real]
    scatter = entries.mean[1:, :, -1].T @ entries.mean[1:, :, -1]
    v, previous = np.append(np.zeros(q), 1.0), np.inf
    for _ in range(COMMON_GRID_ROUNDS):
        residual = design @ v
        variances, axes = np.linalg.eigh((scatter + residual[:, None] * residual) / n)
        # Directions with less variance than the noise join the noise, from the smallest up.
        squares, dof = float(v @ leftover @ v), n_obs - n * m
        for variance in variances.tolist():
            if dof > 0 and variance * dof >= squares:
                break
            squares, dof = squares + n * variance, dof + n
        noise_var = max(squares / dof, 1e-13 * variances[-1])
        totals = np.maximum(variances, noise_var)
        rotated = axes.T @ design / np.sqrt(totals)[:, None]
        white, free = rotated @ v, variances > noise_var
        slope = white @ rotated[:, :q] + leftover[:q] @ v / noise_var
        # Where Γ is free it absorbs part of the mean's error, which flattens the deviance in β.
        absorbed = white[free] @ rotated[free, :q]
        weights = np.where(free, max(1 - white[free] @ white[free] / n, 1e-3), 1.0)
        curvature = rotated[:, :q].T @ (weights[:, None] * rotated[:, :q]) + leftover[:q, :q] / noise_var
        bend = absorbed[:, None] * absorbed / n
        if previous < 1:
            # Near the end the exact curvature is faster; before that, this upper bound on it is safer.
            noisy = slope - absorbed
            bend = -bend - 2 * noisy[:, None] * noisy / dof
        step = np.linalg.solve(curvature + bend, slope)
        gain = float(step @ slope)
        if gain < 1e-10 or gain > previous:
            break
        v[:q], previous = v[:q] - step, gain
    factor = np.linalg.solve(entries.random[0] @ problem.random.whiten, axes * np.sqrt(totals - noise_var))
    return WhitenedPoint.from_factor(-v[:q], factor, noise_var)
