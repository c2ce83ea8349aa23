"""The coordinates that Newton's method steps in: the mean, each covariance's own parameters, and logarithms.

An Expansion is in the entries of each level's local covariance Γ'. A chart is the chain rule from those to
the parameters that the level's `Covariance` leaves free, which give a factor L with Γ' = L Lᵀ. So every
value is a valid covariance, and a singular one is an ordinary point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial

import jax
import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.theta import Theta, moved_factor, theta_blocks
from jaxmixed.core.vech import congruence, n_cov_params, vech_indices, vech_multiplicity, vech_size
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.model.covariance import Covariance, Known, Structured
from jaxmixed.model.model import Level
from jaxmixed.runtime.threads import own_jax


class TriangularChart:
    """L = diag(l) + T, for the first `rank` columns of a lower triangular T.

    Where l_j = 0 the Hessian in column j is twice the gradient G in Γ', so a zero gradient and no negative
    curvature here are the conditions G Γ' = 0 and G ⪰ 0 of a maximum.

    Attributes:
        reach: How many leading entries of vech Γ' move to first order.
        directions: (reach, parameters) unit vectors along which they do; None if each moves one entry.
        speeds: How fast each parameter moves along its direction.
    """

    directions: np.ndarray | None = None

    def __init__(self, level: WhitenedPoint, rank: int) -> None:
        self.level, self.rank, m = level, rank, len(level.spread)
        self.reach = n_cov_params(m, rank)
        self.speeds = (2 * level.local_spread[vech_indices(m)[0]] / vech_multiplicity(m))[: self.reach]

    def factor(self, step: np.ndarray) -> np.ndarray:
        """The whitened covariance's factor after a step."""
        return self.level.frame @ moved_factor(self.level.local_spread, step, self.rank)

    def add_curvature(self, hessian: np.ndarray, gradient: np.ndarray) -> None:
        """Add the second derivatives of tr(gradient Γ') in the parameters."""
        first, second, first_row, second_row = _same_column(len(gradient), self.rank)
        hessian[first, second] += 2 * gradient[first_row, second_row]

    def curvature_along(self, gradient: np.ndarray) -> np.ndarray | float | None:
        """What the curving of the allowed covariances adds to the Hessian along `directions`.

        None where they have an edge, as at a reduced rank that is not attained.
        """
        if self.reach in (0, vech_size(len(gradient))):
            return 0.0
        if self.level.fitted_rank < self.rank:
            return None
        # The rest of Γ' follows the free rows at second order, which brings its gradient into the Hessian.
        rest, added = np.zeros_like(gradient), np.zeros((self.reach, self.reach))
        rest[self.rank :, self.rank :] = gradient[self.rank :, self.rank :]
        self.add_curvature(added, rest)
        return added / np.outer(self.speeds, self.speeds)


class KnownChart(TriangularChart):
    def __init__(self, level: WhitenedPoint) -> None:
        super().__init__(level, 0)

    def factor(self, step: np.ndarray) -> np.ndarray:
        return self.level.factor


class StructuredChart:
    """L is the structure's own factor, with its parameters scaled to move the local one at unit speed."""

    def __init__(self, level: WhitenedPoint, structure: Structured, to_user: np.ndarray) -> None:
        m, user_factor = len(to_user), to_user @ level.factor
        self._theta = np.asarray(structure.nearest(user_factor @ user_factor.T), np.float64)
        self._at, self._whiten = partial(_factor_derivatives, structure, m), np.linalg.inv(to_user)
        factor, first, second = (level.to_local(self._whiten) @ part for part in self._at(self._theta))
        norms = np.linalg.norm(first, axis=(1, 2))
        self._scale = 1 / np.where(norms > 0, norms, 1)
        self._first = first * self._scale[:, None, None]
        self._second = second @ factor.T * np.outer(self._scale, self._scale)[..., None, None]
        moves, (rows, cols) = self._first @ factor.T, vech_indices(m)
        jacobian = (moves + moves.mT)[:, rows, cols].T
        self.reach, self.speeds = len(jacobian), np.linalg.norm(jacobian, axis=0)
        self.directions = jacobian / np.maximum(self.speeds, 1e-300)

    def factor(self, step: np.ndarray) -> np.ndarray:
        return self._whiten @ self._at(self._theta + self._scale * step)[0]

    def add_curvature(self, hessian: np.ndarray, gradient: np.ndarray) -> None:
        hessian += 2 * np.tensordot(self._first, gradient @ self._first, ((1, 2), (1, 2)))
        hessian += 2 * np.tensordot(self._second, gradient)

    def curvature_along(self, gradient: np.ndarray) -> np.ndarray | None:
        if self.speeds.min() < 1e-4:
            return None
        self.add_curvature(added := np.zeros((len(self.speeds),) * 2), gradient)
        return added / np.outer(self.speeds, self.speeds)


Chart = TriangularChart | StructuredChart


class Coordinates:
    """The estimated parameters around a point. σ² and a family's parameters are on the scale of logarithms.

    `to_user(j)` takes level j's whitened coefficients to the user's. With `fitted`, a singular covariance
    stays as singular as it is.
    """

    def __init__(
        self,
        point: WhitenedPoint,
        covariances: Sequence[Covariance],
        to_user: Callable[[int], np.ndarray],
        known_noise: bool = False,
        fitted: bool = False,
    ) -> None:
        self.point, whole = point, point.layout
        self.charts: list[Chart] = []
        for j, (level, covariance) in enumerate(zip(point.levels, covariances, strict=True)):
            if isinstance(covariance, Structured):
                self.charts.append(StructuredChart(level, covariance, to_user(j)))
            elif isinstance(covariance, Known):
                self.charts.append(KnownChart(level))
            else:
                rank = covariance.rank(len(level.spread))
                self.charts.append(TriangularChart(level, min(rank, level.fitted_rank) if fitted else rank))
        q, n_noise = len(point.mean), 0 if known_noise else whole.n_noise
        n_covs = tuple(len(chart.speeds) for chart in self.charts)
        self.layout = theta_blocks(q, n_covs, n_noise, whole.n_family)
        self.speeds = np.ones(self.layout.size)
        for chart, block in zip(self.charts, self.layout.covs, strict=True):
            self.speeds[block] = chart.speeds
        self._reached = _reached(whole, tuple(chart.reach for chart in self.charts), n_noise)
        self._directions = None
        if any(chart.directions is not None for chart in self.charts):
            own = [
                np.eye(chart.reach) if chart.directions is None else chart.directions for chart in self.charts
            ]
            self._directions = block_diagonal([np.eye(q), *own, np.eye(n_noise + whole.n_family)])

    @property
    def complete(self) -> bool:
        """Every entry of θ is free."""
        return self._directions is None and len(self._reached) == self.point.size

    def along(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients in an Expansion's coordinates, on the last axis, along each parameter's direction."""
        if len(self._reached) < gradients.shape[-1]:
            gradients = gradients[..., self._reached]
        return gradients if self._directions is None else gradients @ self._directions

    def restricted(self, hessian: np.ndarray) -> np.ndarray:
        """A symmetric matrix in an Expansion's coordinates, along the parameters' unit directions."""
        return hessian if self.complete else self.along(self.along(hessian).T).T

    def pull(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients in an Expansion's coordinates, on the last axis, as gradients in these."""
        return self.along(gradients) * self.speeds

    @property
    def jacobian(self) -> np.ndarray:
        """Of an Expansion's coordinates in these."""
        return self.pull(np.eye(self.point.size))

    def derivatives(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian in these coordinates."""
        gradient, layout = self.pull(expansion.gradient), self.layout
        hessian = self.restricted(expansion.hessian) * self.speeds * self.speeds[:, None]
        for j, (chart, block) in enumerate(zip(self.charts, layout.covs, strict=True)):
            chart.add_curvature(hessian[block, block], expansion.cov_gradient(j))
        for j in range(layout.response.start, layout.size):
            hessian[j, j] += gradient[j]
        return gradient, hessian

    def moved(self, mean: np.ndarray, step: np.ndarray) -> WhitenedPoint:
        """The point with this mean, after a step in the parameters besides it."""
        point, layout = self.point, self.layout.without_mean
        factors = [chart.factor(step[block]) for chart, block in zip(self.charts, layout.covs, strict=True)]
        new = point.moved(
            mean, factors, point.noise_vars * (np.exp(step[layout.noise]) if layout.n_noise else 1)
        )
        return new if point.family is None else new.with_family(point.family * np.exp(step[layout.family]))


def free_directions(level: Level, factor: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """The directions, as columns, in which the estimate of a level's covariance can move.

    They are in vech Γ', where Γ = factor factorᵀ = frame Γ' frameᵀ for the local frame of a fit.
    """
    if not isinstance(level.covariance, Structured):
        return np.eye(vech_size(level.size), level.n_params)
    point = WhitenedPoint.from_factor(np.zeros(0), np.linalg.solve(frame, factor), 1.0)
    return congruence(point.frame) @ StructuredChart(point, level.covariance, frame).directions


@cache
def _reached(whole: Theta, reaches: tuple[int, ...], n_noise: int) -> np.ndarray:
    """The entries of θ that move to first order."""
    entries = np.arange(whole.size)
    of_covs = [entries[block][:reach] for block, reach in zip(whole.covs, reaches, strict=True)]
    return np.concatenate(
        [entries[whole.mean], *of_covs, entries[whole.noise][:n_noise], entries[whole.family]]
    )


@cache
def _same_column(m: int, rank: int) -> tuple[np.ndarray, ...]:
    """Pairs of entries of T that share a column: their two positions, then their two rows."""
    column, row = (index[: n_cov_params(m, rank)] for index in vech_indices(m))
    first, second = np.nonzero(column[:, None] == column)
    return first, second, row[first], row[second]


def _factor_derivatives(structure: Structured, size: int, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """The factor, and its first and second derivatives with the parameters on the leading axes."""
    with own_jax():
        factor, first, second = jax.device_get(_compiled(structure, size)(theta))
    return factor, first.transpose(2, 0, 1), second.transpose(2, 3, 0, 1)


@lru_cache(maxsize=8)
def _compiled(structure: Structured, size: int) -> Callable:
    factor = partial(structure.factor, size=size)
    return jax.jit(lambda at: (factor(at), jax.jacfwd(factor)(at), jax.jacfwd(jax.jacfwd(factor))(at)))
