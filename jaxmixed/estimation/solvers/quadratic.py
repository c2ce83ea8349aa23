"""The objective's quadratic model in a factor of Γ: Newton's step, and the test for a maximum.

Around Γ' = diag(l²) the coordinates are a lower triangular T, with Γ' = (diag(l) + T)(diag(l) + T)ᵀ, and
log σ². Every value is then a valid covariance, a singular Γ is an ordinary point, and rank k is T's first k
columns. Where l_j = 0 the Hessian in column j is twice the gradient G in Γ, so a zero gradient and no
negative curvature here are the conditions G Γ = 0 and G ⪰ 0 of a maximum.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from jaxmixed.core.linalg import symmetric_inverse
from jaxmixed.core.theta import VARIANCES
from jaxmixed.core.vech import n_cov_params, vech_indices, vech_multiplicity
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.runtime.lazy import lazy

# Curvature below this share of the largest is a flat direction: an entry of Γ that the data do not see.
FLAT = 1e-10


@cache
def _same_column(m: int, rank: int) -> tuple[np.ndarray, ...]:
    """Pairs of entries of T that share a column: their two positions, then their two rows."""
    column, row = (index[: n_cov_params(m, rank)] for index in vech_indices(m))
    first, second = np.nonzero(column[:, None] == column)
    return first, second, row[first], row[second]


def level_ranks(point: WhitenedPoint, rank: int) -> tuple[int, ...]:
    """Only Γ's can be limited."""
    return rank, *(len(level.spread) for level in point.levels[1:])


def factor_coordinates(
    point: WhitenedPoint, rank: int, *, fitted: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each of (b, T, log σ²), the one local parameter that it moves to first order, and how fast.

    With `fitted`, T has only the columns in which the point has variance.
    """
    q = len(point.mean)
    moved, speeds = [np.arange(q)], [np.ones(q)]
    for level, place, most in zip(point.levels, point.places, level_ranks(point, rank), strict=True):
        m = len(level.spread)
        free = n_cov_params(m, min(most, level.fitted_rank) if fitted else most)
        moved.append(q + place.start + np.arange(free))
        speeds.append((2 * level.local_spread[vech_indices(m)[0]] / vech_multiplicity(m))[:free])
    return np.concatenate([*moved, [point.size - 1]]), np.concatenate([*speeds, [1.0]])


def in_factor(expansion: Expansion, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian in (b, T, log σ²)."""
    point, layout = expansion.point, expansion.point.layout
    moved, speeds = factor_coordinates(point, rank)
    gradient, hessian, start = expansion.gradient, expansion.hessian, layout.cov.start
    if len(moved) < len(gradient):
        gradient, hessian = gradient[moved], hessian[np.ix_(moved, moved)]
    gradient, hessian = gradient * speeds, hessian * speeds * speeds[:, None]
    for level, most in enumerate(level_ranks(point, rank)):
        slope = expansion.cov_gradient(level)
        first, second, first_row, second_row = _same_column(len(slope), most)
        hessian[start:, start:][first, second] += 2 * slope[first_row, second_row]
        start += n_cov_params(len(slope), most)
    hessian[layout.noise_block] += gradient[layout.noise]
    return gradient, hessian


class Quadratic:
    """The model with b eliminated. The objective is quadratic in b, so `value` is exact for the best b."""

    def __init__(self, expansion: Expansion, rank: int) -> None:
        self.point, self.rank, layout = expansion.point, rank, expansion.point.layout
        mean, variances, (gradient, hessian) = layout.mean, layout.variances, in_factor(expansion, rank)
        response = -symmetric_inverse(hessian[mean, mean])
        self.mean_step, self.coupling = response @ gradient[mean], response @ hessian[mean, variances]
        self.mean_gain = -float(gradient[mean] @ self.mean_step) / 2
        self.value = expansion.value - self.mean_gain
        self.gradient = gradient[variances] + gradient[mean] @ self.coupling
        self.hessian = hessian[variances, variances] + hessian[variances, mean] @ self.coupling
        self.floor = FLAT * float(np.abs(self.hessian.diagonal()).max())
        # With the gradient as its last row, the Cholesky factor gives the gain, and a maximum needs no step.
        size = len(self.gradient)
        self._bordered = np.zeros((size + 1, size + 1))
        self._bordered[:-1, :-1], self._bordered[-1, :-1] = self.hessian, self.gradient
        self._bordered.ravel()[:: size + 2] += self.floor
        self._bordered[-1, -1] = 1e300  # it only keeps the last pivot positive

    @lazy
    def _white_gradient(self) -> np.ndarray | None:
        """None unless the Hessian is positive definite. This is ten times cheaper than `_spectrum`."""
        try:
            return np.linalg.cholesky(self._bordered)[-1, :-1]
        except np.linalg.LinAlgError:
            return None

    @lazy
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curvatures, directions = np.linalg.eigh(self.hessian)
        return curvatures, directions, self.gradient @ directions

    @lazy
    def gain(self) -> float:
        """An estimate of the log-likelihood still to be gained."""
        if (white := self._white_gradient) is not None:
            return (self.mean_gain + float(white @ white) / 2) / 2
        curvatures, _, slopes = self._spectrum
        along_slopes = np.sum(slopes**2 / (np.abs(curvatures) + self.floor)) / 2
        # Along a negative curvature c the objective is c t²/2 + h t⁴/2; h = 1 is one subject's information.
        return (self.mean_gain + float(along_slopes + np.sum(np.minimum(curvatures, 0) ** 2) / 8)) / 2

    def step(self, radius: float) -> np.ndarray:
        """Newton's step with absolute curvatures, damped to about `radius`."""
        if self._white_gradient is not None:
            step = -np.linalg.solve(self._bordered[:-1, :-1], self.gradient)
            if step @ step <= radius**2:
                return step
        curvatures, directions, slopes = self._spectrum
        sizes = np.abs(curvatures) + self.floor
        damping = 0.0
        for _ in range(30):
            step = -slopes / (sizes + damping)
            length = np.sqrt(step @ step)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / np.sum(step**2 / (sizes + damping))
        if curvatures[0] < -self.floor:
            # At a saddle the slope is zero, so Newton's step alone would stay there.
            escape = min(radius / 2, 2 * np.sqrt(-curvatures[0] / sizes.max()))
            step[0] = np.copysign(max(abs(step[0]), escape), step[0])
        return directions @ step

    def decrease(self, step: np.ndarray) -> float:
        return -float(step @ (self.gradient + self.hessian @ step / 2))

    def moved(self, step: np.ndarray) -> WhitenedPoint:
        point, in_cov, factors = self.point, step[VARIANCES.cov], []
        for level, rank in zip(point.levels, level_ranks(point, self.rank), strict=True):
            factor, free = np.diag(level.local_spread), n_cov_params(len(level.spread), rank)
            column, row = (index[:free] for index in vech_indices(len(factor)))
            factor[row, column] += in_cov[:free]
            factors.append(level.frame @ factor[:, :rank])
            in_cov = in_cov[free:]
        mean = point.mean + self.mean_step + self.coupling @ step
        return point.with_factors(mean, factors, point.noise_var * np.exp(step[VARIANCES.noise]))
