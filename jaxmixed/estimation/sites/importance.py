"""What the sites miss of the exact log-likelihood and its gradient, by quasi-Monte Carlo importance sampling.

For any sites, a subject's likelihood is the weighted model's times the posterior mean of Π likelihood / site.
The points are fixed, so the result is the same in every run.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmixed.core.vech import vech_gradient
from jaxmixed.estimation.sites.blocks import SiteBlocks
from jaxmixed.estimation.sites.moments import POINTS_PER_CALL, ROWS_PER_CALL, Measured, misfit
from jaxmixed.model.families import Family

MOST_POINTS = 1 << 13
# Blocks take turns among this many scramblings, so that their errors cancel.
SCRAMBLINGS = 32
# The exact posterior has the prior's tail on one side, so the best informed directions are sampled wider.
WIDENING = 0.6


class Shortfall(NamedTuple):
    value: float
    gradient: np.ndarray  # in the blocks of θ
    variance: float  # of the value's error


@lru_cache(maxsize=8)
def _sobol(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """30-bit points, and the digital shifts that scramble them."""
    from scipy.stats import qmc

    rng = np.random.default_rng(0)
    points = qmc.Sobol(dimensions, bits=30, seed=rng).random(MOST_POINTS // 4) * 2**30
    return points.astype(np.int64), rng.integers(2**30, size=(SCRAMBLINGS, 2, 1, dimensions))


@lru_cache(maxsize=256)
def _block(dimensions: int, number: int) -> tuple[np.ndarray, np.ndarray]:
    """(scramblings, dimensions, points) and the log weights that make them standard normal.

    Each half of the points is an independent rule of mirrored pairs.
    """
    from scipy.special import ndtri

    (points, shifts), size = _sobol(dimensions), POINTS_PER_CALL // 4
    normal = ndtri(((points[number * size : (number + 1) * size] ^ shifts) + 0.5) / 2**30)
    normal = np.concatenate([normal, -normal], axis=2).reshape(SCRAMBLINGS, -1, dimensions).mT
    wide = normal * (1 + WIDENING / np.arange(1, dimensions + 1))[:, None]
    return wide, np.sum(normal**2 - wide**2, axis=1) / 2


class _Sums:
    """Weighted sums over the points so far, for so few blocks that their arrays stay in the cache."""

    def __init__(
        self, family: Family | None, blocks: SiteBlocks, parameters: Sequence[float], own: np.ndarray
    ) -> None:
        n, length, loadings = len(own), blocks.real.shape[1], blocks.loadings[own]
        informed = loadings.mT * blocks.sites.precision[own, None] @ loadings
        loadings = loadings @ np.linalg.eigh(-informed)[1][..., :length]
        # An eigenvector's sign is arbitrary, and mirrored pairs make up only for all signs changing together.
        signs = np.where(np.sum(loadings**3 * blocks.real[own, :, None], axis=1, keepdims=True) < 0, -1, 1)
        self._loadings, self._centre = loadings * signs, blocks.mean[own, :, None]
        self._mask, self.turn = blocks.real[own, None].astype(np.float64), own % SCRAMBLINGS
        rows = Measured(*(column[own].ravel() for column in blocks.rows))
        sites = tuple(column[own].ravel() for column in (*blocks.sites, blocks.heights))
        self._misfit = misfit(family, rows, sites, parameters)
        self._jacobians = np.concatenate(
            [each[own].reshape(n, length, -1) for each in blocks.of_levels], axis=2
        )
        self.totals, self.norms, self.scores = (
            np.zeros((n, 2)),
            np.zeros((n, 2)),
            np.zeros((n, len(parameters))),
        )
        self.first, self._second = np.zeros((2, n, length, 1))  # derivatives of the misfit at each row
        self._outer = np.zeros((n, *[min(self._jacobians.shape[1:])] * 2))  # of the first, or of their images

    def add(self, number: int) -> None:
        n, length, k = self._loadings.shape
        points, log_weights = (array[self.turn] for array in _block(k, number))
        etas = self._loadings @ points
        etas += self._centre
        found = [each.reshape(n, length, -1) for each in self._misfit(etas.reshape(n * length, -1))]
        logs = (self._mask @ found[0])[:, 0]
        if not (logs > -1e3).all():  # such a point has no weight, and its derivatives may have overflowed
            found = [np.where(logs[:, None] > -1e3, each, 0.0) for each in found]
        weights = np.exp(np.fmax(np.minimum(logs + log_weights, 300), -np.inf))[..., None]
        self.totals += weights.reshape(n, 2, -1).sum(axis=2)
        self.norms += np.exp(log_weights).reshape(n, 2, -1).sum(axis=2)
        self.first += found[1] @ weights
        self._second += found[2] @ weights
        for j, score in enumerate(found[3:]):
            self.scores[:, j] += (self._mask @ score @ weights)[:, 0, 0]
        first = found[1] if self._outer.shape[1] == length else self._jacobians.mT @ found[1]
        self._outer += first * weights.mT @ first.mT

    @property
    def hessians(self) -> np.ndarray:
        """Rᵀ H R for the Hessian H of the weight in the curve at the rows, and all units' R side by side."""
        jacobians, by_row = self._jacobians, self._jacobians * self._second
        if self._outer.shape[1] == jacobians.shape[1]:
            return jacobians.mT @ (by_row + self._outer @ jacobians)
        return jacobians.mT @ by_row + self._outer


def shortfall(
    family: Family | None, blocks: SiteBlocks, parameters: Sequence[float], variance: float
) -> Shortfall:
    """The exact log-likelihood less the sites', with at most this variance in its error."""
    # One site that is not Gaussian matches its block's evidence exactly, and its gradient if it can.
    n_sites = np.sum(blocks.real & (family is not None or blocks.rows.side != 0), axis=1)
    own = np.flatnonzero((n_sites > 1) | blocks.too_wide.any(axis=1))
    if not len(own):
        return Shortfall(0.0, np.zeros(blocks.layout.size), 0.0)
    step = max(1, ROWS_PER_CALL // blocks.real.shape[1])
    parts = [_Sums(family, blocks, parameters, own[j : j + step]) for j in range(0, len(own), step)]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    for number in range(MOST_POINTS // POINTS_PER_CALL):
        for part in parts:
            part.add(number)
        if number & (number + 1) == 0:
            halves = np.log(np.maximum(joined("totals") / joined("norms"), 1e-300))
            error = float(np.sum(np.bincount(joined("turn"), halves[:, 0] - halves[:, 1]) ** 2)) / 4
            # A few blocks' halves may agree by chance, so they get more points in any case.
            if error <= variance and (number + 1) * len(own) >= SCRAMBLINGS:
                break
    total = np.maximum(joined("totals").sum(axis=1), 1e-300)[:, None, None]
    first = joined("first") / total
    in_response = np.sum(joined("scores") / total[:, 0] - blocks.tilted.score[own].sum(axis=1), axis=0)
    weighted = [np.sum(part.hessians / total[j * step :][:step], axis=0) for j, part in enumerate(parts)]
    hessians, in_covs = np.sum(weighted, axis=0), []
    for jacobian, scores in zip(blocks.of_levels, blocks.scores, strict=True):
        units, k = scores.shape[1:]
        through_mean = np.einsum(
            "suj,suk->jk", np.einsum("sruj,sr->suj", jacobian[own], first[..., 0]), scores[own]
        )
        through_cov = np.einsum("ujuk->jk", hessians[: units * k, : units * k].reshape(units, k, units, k))
        in_covs.append(vech_gradient(through_mean + through_cov / 2))
        hessians = hessians[units * k :, units * k :]
    in_mean = np.sum(blocks.of_mean[own] * first, axis=(0, 1))
    gradient = blocks.layout.join(in_mean, np.concatenate(in_covs), in_response)
    return Shortfall(float(np.log(total.ravel() / joined("norms").sum(axis=1)).sum()), gradient, error)
