"""The objective's quadratic model in a factor of Γ: Newton's step, and the test for a maximum.

Around Γ' = diag(l²) the coordinates are a lower triangular T, with Γ' = (diag(l) + T)(diag(l) + T)ᵀ, and
log σ². Every value is then a valid covariance, a singular Γ is an ordinary point, and rank k is T's first k
columns. Where l_j = 0 the Hessian in column j is twice the gradient G in Γ, so a zero gradient and no
negative curvature here are the conditions G Γ = 0 and G ⪰ 0 of a maximum.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from jaxmixed.linalg import symmetric_inverse
from jaxmixed.problem.point import Expansion, WhitenedPoint
from jaxmixed.theta import VARIANCES
from jaxmixed.threads import lazy
from jaxmixed.vech import n_cov_params, vech_indices, vech_multiplicity, vech_size

# Curvature below this share of the largest is a flat direction: an entry of Γ that the data do not see.
FLAT = 1e-10


@cache
def _same_column(m: int, rank: int) -> tuple[np.ndarray, ...]:
    """Pairs of entries of T that share a column: their two positions, then their two rows."""
    column, row = (index[: n_cov_params(m, rank)] for index in vech_indices(m))
    first, second = np.nonzero(column[:, None] == column)
    return first, second, row[first], row[second]


@cache
def free_parameters(q: int, m: int, rank: int) -> np.ndarray:
    """For each of (b, T, log σ²), the one local parameter that it moves to first order."""
    return np.append(np.arange(q + n_cov_params(m, rank)), q + vech_size(m))


def factor_coordinates(point: WhitenedPoint, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Those parameters, and how fast each is moved."""
    m = len(point.spread)
    moved = free_parameters(len(point.mean), m, rank)
    speeds = np.ones(len(moved))
    of_cov = 2 * point.local_spread[vech_indices(m)[0]] / vech_multiplicity(m)
    speeds[point.layout.cov] = of_cov[: n_cov_params(m, rank)]
    return moved, speeds


def in_factor(expansion: Expansion, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian in (b, T, log σ²)."""
    layout, m = expansion.point.layout, len(expansion.point.spread)
    moved, speeds = factor_coordinates(expansion.point, rank)
    gradient, hessian = expansion.gradient, expansion.hessian
    if rank < m:
        gradient, hessian = gradient[moved], hessian[np.ix_(moved, moved)]
    gradient, hessian = gradient * speeds, hessian * speeds * speeds[:, None]
    first, second, first_row, second_row = _same_column(m, rank)
    hessian[layout.cov_block][first, second] += 2 * expansion.cov_gradient[first_row, second_row]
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
        point, m = self.point, len(self.point.spread)
        column, row = (index[: VARIANCES.n_cov(len(step))] for index in vech_indices(m))
        factor = np.diag(point.local_spread)
        factor[row, column] += step[VARIANCES.cov]
        mean = point.mean + self.mean_step + self.coupling @ step
        return WhitenedPoint.from_factor(
            mean, point.frame @ factor[:, : self.rank], point.noise_var * np.exp(step[VARIANCES.noise])
        )
