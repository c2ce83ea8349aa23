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


def factor_coordinates(point: WhitenedPoint, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of (b, T, log σ²): the one local parameter that it moves to first order, and how fast."""
    layout, m = point.layout, len(point.spread)
    n_cov = n_cov_params(m, rank)
    speeds = np.ones(layout.size(n_cov))
    speeds[layout.cov] = (2 * point.local_spread[vech_indices(m)[0]] / vech_multiplicity(m))[:n_cov]
    moved = np.arange(layout.size(n_cov))
    moved[layout.noise] += vech_size(m) - n_cov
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
    """The model with b eliminated. The objective is quadratic in b, so `value` is exact for the best b.

    At a maximum only `gain` is asked for, which takes one factorization. The rest waits until it is used.
    """

    def __init__(self, expansion: Expansion, rank: int) -> None:
        self.point, self.rank, self._layout = expansion.point, rank, expansion.point.layout
        self._value, (self._gradient, self._hessian) = expansion.value, in_factor(expansion, rank)

    @lazy
    def _mean_response(self) -> np.ndarray:
        """Minus the inverse of the Hessian in b."""
        return -symmetric_inverse(self._hessian[self._layout.mean_block])

    @lazy
    def mean_step(self) -> np.ndarray:
        return self._mean_response @ self._gradient[self._layout.mean]

    @lazy
    def coupling(self) -> np.ndarray:
        return self._mean_response @ self._hessian[self._layout.mean, self._layout.variances]

    @lazy
    def mean_gain(self) -> float:
        return float(-self._gradient[self._layout.mean] @ self.mean_step / 2)

    @property
    def value(self) -> float:
        return self._value - self.mean_gain

    @lazy
    def gradient(self) -> np.ndarray:
        return self._gradient[self._layout.variances] + self._gradient[self._layout.mean] @ self.coupling

    @lazy
    def hessian(self) -> np.ndarray:
        rows = self._hessian[self._layout.variances]
        return rows[:, self._layout.variances] + rows[:, self._layout.mean] @ self.coupling

    @lazy
    def floor(self) -> float:
        return FLAT * float(np.abs(self._hessian.diagonal()[self._layout.variances]).max())

    @lazy
    def _newton_gain(self) -> float | None:
        """None unless the Hessian is positive definite. This is ten times cheaper than `_spectrum`."""
        size = len(self._gradient)
        bordered = np.zeros((size + 1, size + 1))
        # The factor's last row is then the gradient, whitened. The corner only keeps the last pivot positive.
        bordered[:-1, :-1], bordered[-1, :-1], bordered[-1, -1] = self._hessian, self._gradient, 1e300
        bordered.ravel()[:: size + 2][self._layout.variances] += self.floor
        try:
            white = np.linalg.cholesky(bordered)[-1, :-1]
        except np.linalg.LinAlgError:
            return None
        return float(white @ white) / 4

    @lazy
    def _newton_step(self) -> np.ndarray | None:
        if self._newton_gain is None:
            return None
        return -np.linalg.solve(self.hessian + self.floor * np.eye(len(self.hessian)), self.gradient)

    @lazy
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curvatures, directions = np.linalg.eigh(self.hessian)
        return curvatures, directions, self.gradient @ directions

    @lazy
    def gain(self) -> float:
        """An estimate of the log-likelihood still to be gained."""
        if self._newton_gain is not None:
            return self._newton_gain
        curvatures, _, slopes = self._spectrum
        along_slopes = np.sum(slopes**2 / (np.abs(curvatures) + self.floor)) / 2
        # Along a negative curvature c the objective is c t²/2 + h t⁴/2; h = 1 is one subject's information.
        return (self.mean_gain + float(along_slopes + np.sum(np.minimum(curvatures, 0) ** 2) / 8)) / 2

    def step(self, radius: float) -> np.ndarray:
        """Newton's step with absolute curvatures, damped to about `radius`."""
        if self._newton_step is not None and self._newton_step @ self._newton_step <= radius**2:
            return self._newton_step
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
