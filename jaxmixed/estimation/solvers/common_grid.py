"""The start when all subjects share a design. Γ and σ² given β then have a closed form, so only β is sought.

With r the mean's residual and S the subjects' scatter, the covariance of a subject's rotated rows has the
axes of (S + r rᵀ) / n. Its variances are those of that matrix, or σ² where they are less.

It is a second form of the likelihood, kept because it makes `select` three times as fast on such data.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.problem.compression import Entries
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem

MAX_ROUNDS = 20
CLOSE_ENOUGH = 1e-10  # in log-likelihood
NEAR = 1.0  # after a step that gains less, the exact curvature is trusted


class _Grid(NamedTuple):
    design: np.ndarray  # (m, q + 1): D of the subjects' mean, times √n
    leftover: np.ndarray  # (q + 1, q + 1)
    scatter: np.ndarray  # (m, m)
    n: int
    n_obs: int


class _Profile:
    """Half the deviance at v = (−b, 1) and the best variances for it. Derivatives are in −b."""

    def __init__(self, grid: _Grid, v: np.ndarray) -> None:
        design, leftover, scatter, n, n_obs = self.grid = grid
        residual, outside = design @ v, leftover @ v
        self.variances, self.axes = np.linalg.eigh((scatter + residual[:, None] * residual) / n)
        # Directions with less variance than the noise join the noise, from the smallest up.
        squares, self.dof, self.n_noisy = float(v @ outside), n_obs - n * len(scatter), 0
        for variance in self.variances.tolist():
            if self.dof > 0 and variance * self.dof >= squares:
                break
            squares, self.dof, self.n_noisy = squares + n * variance, self.dof + n, self.n_noisy + 1
        self.v, self.noise_var = v, max(squares / self.dof, 1e-13 * float(self.variances[-1]))
        self.totals = np.maximum(self.variances, self.noise_var)
        log_totals = sum(map(math.log, self.totals.tolist()))
        self.value = (n * log_totals + (n_obs - n * len(scatter)) * math.log(self.noise_var)) / 2
        rotated = self.axes.T @ design / np.sqrt(self.totals)[:, None]
        self.white, self.design = rotated @ v, rotated[:, :-1]
        self.gradient = self.white @ self.design + outside[:-1] / self.noise_var

    def safe_step(self) -> np.ndarray:
        """A step that takes an upper bound for the curvature."""
        n, free = self.grid.n, slice(self.n_noisy, None)
        # Where Γ is free it absorbs part of the mean's error, which flattens the deviance in β.
        white, weights = self.white[free], np.ones(len(self.white))
        absorbed, weights[free] = white @ self.design[free], max(1 - white @ white / n, 1e-3)
        return self._step(self.design.T * weights @ self.design + absorbed[:, None] * absorbed / n)

    def exact_step(self) -> np.ndarray:
        """Newton's step. Divided differences of `totals` in `variances` say what turning the axes absorbs."""
        n, free, white = self.grid.n, slice(self.n_noisy, None), self.white
        excess, distance = self.totals - self.noise_var, np.abs(self.variances - self.noise_var)
        turning = (excess + excess[:, None]) / (n * (distance + distance[:, None]) + 1e-300)
        weights = np.diag(1 - turning @ white**2) - turning * white * white[:, None]
        noisy = self.gradient - white[free] @ self.design[free]
        return self._step(self.design.T @ weights @ self.design - 2 / self.dof * noisy[:, None] * noisy)

    def _step(self, curvature: np.ndarray) -> np.ndarray:
        return np.linalg.solve(curvature + self.grid.leftover[:-1, :-1] / self.noise_var, self.gradient)

    def after(self, step: np.ndarray) -> _Profile:
        v = self.v.copy()
        v[:-1] -= step
        return _Profile(self.grid, v)


def common_grid_start(problem: Problem, entries: Entries) -> WhitenedPoint:
    real, deviations = np.arange(problem.q + 1), entries.mean[1:, :, -1]
    real[-1] = -1  # the response, beyond the padding
    design, leftover = entries.mean[0].take(real, 1), entries.leftover.take(real, 0).take(real, 1)
    grid = _Grid(design, leftover, deviations.T @ deviations, problem.sample.n_subjects, problem.sample.n_obs)
    best = _descend(_Profile(grid, np.where(real < 0, 1.0, 0.0)))
    # Whitening makes the average subject's design orthonormal, and here that is every subject's.
    axes = (entries.random[0] @ problem.spaces[0].whiten).T @ best.axes
    spread = np.sqrt(best.totals - best.noise_var)
    return WhitenedPoint(-best.v[:-1], axes[:, ::-1], spread[::-1], best.noise_var)


def _descend(profile: _Profile) -> _Profile:
    exact = False
    for _ in range(MAX_ROUNDS):
        step = profile.exact_step() if exact else profile.safe_step()
        gain = float(step @ profile.gradient)
        if abs(gain) < CLOSE_ENOUGH:
            break
        # Rounding can hide a small gain from the value.
        if gain > 0 and (trial := profile.after(step)).value < profile.value + 1e-9 * profile.grid.n_obs:
            profile, exact = trial, exact or gain < NEAR
        elif exact:
            exact = False
        else:
            break
    return profile
