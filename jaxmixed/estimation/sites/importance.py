"""What the sites miss of the exact log-likelihood and its gradient, by quasi-Monte Carlo importance sampling.

For any sites, a subject's likelihood is the weighted model's times the posterior mean of Π likelihood / site.
The points are fixed, so the result is the same in every run.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmixed.core.vech import vech_indices, vech_multiplicity
from jaxmixed.estimation.sites.moments import POINTS_PER_CALL, ROWS_PER_CALL, Measured, misfit
from jaxmixed.estimation.sites.propagation import Settled
from jaxmixed.estimation.sites.sensitivity import Motion
from jaxmixed.model.families import Family

MOST_POINTS = 1 << 13
# Subjects take turns among this many scramblings, so that their errors cancel.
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
    """Over the points so far, for so few subjects that their arrays stay in the cache."""

    def __init__(
        self, family: Family | None, settled: Settled, motion: Motion, dispersion: float, own: np.ndarray
    ) -> None:
        (n, length), m, root = (
            (len(own), settled.real.shape[1]),
            motion.pull.shape[1],
            settled.posterior.root[own],
        )
        loadings = settled.posterior.loadings[own] @ np.linalg.eigh(root.mT @ root)[1][..., :length]
        # An eigenvector's sign is arbitrary, and mirrored pairs make up only for all signs changing together.
        signs = np.where(np.sum(loadings**3 * settled.real[own, :, None], axis=1, keepdims=True) < 0, -1, 1)
        self._loadings, self._centre = loadings * signs, settled.posterior.mean[own, :, None]
        self._mask, self._random = settled.real[own, None].astype(np.float64), motion.random[own]
        rows = Measured(*(column[own].ravel() for column in settled.rows))
        sites = tuple(column[own].ravel() for column in (*settled.sites, settled.heights))
        self._misfit, self.turn = misfit(family, rows, sites, dispersion), own % SCRAMBLINGS
        self.totals, self.norms, self.scores = np.zeros((n, 2)), np.zeros((n, 2)), np.zeros((n, 1, 1))
        self.slopes, self.bends, self.outer = *np.zeros((2, n, length, 1)), np.zeros((n, m, m))

    def add(self, number: int) -> None:
        n, length, k = self._loadings.shape
        points, log_weights = (array[self.turn] for array in _block(k, number))
        etas = self._loadings @ points
        etas += self._centre
        found = [each.reshape(n, length, -1) for each in self._misfit(etas.reshape(n * length, -1))]
        logs = (self._mask @ found[0])[:, 0]
        if not (logs > -1e3).all():  # such a point has no weight, and its slopes may have overflowed
            found = [np.where(logs[:, None] > -1e3, each, 0.0) for each in found]
        weights = np.exp(np.fmax(np.minimum(logs + log_weights, 300), -np.inf))[..., None]
        self.totals += weights.reshape(n, 2, -1).sum(axis=2)
        self.norms += np.exp(log_weights).reshape(n, 2, -1).sum(axis=2)
        self.slopes += found[1] @ weights
        self.bends += found[2] @ weights
        for score in found[3:]:
            self.scores += self._mask @ score @ weights
        carried = self._random.mT @ found[1]
        self.outer += carried * weights.mT @ carried.mT


def shortfall(
    family: Family | None, settled: Settled, motion: Motion, dispersion: float, variance: float
) -> Shortfall:
    """The points are doubled until the error has at most this variance."""
    (_, length, m), layout = motion.random.shape, motion.layout
    # One site that is not Gaussian matches its subject's evidence exactly.
    own = np.flatnonzero(np.sum(settled.real & (family is not None or settled.rows.side != 0), axis=1) > 1)
    if not len(own):
        return Shortfall(0.0, np.zeros(layout.size), 0.0)
    step = max(1, ROWS_PER_CALL // length)
    parts = [_Sums(family, settled, motion, dispersion, own[j : j + step]) for j in range(0, len(own), step)]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    for number in range(MOST_POINTS // POINTS_PER_CALL):
        for part in parts:
            part.add(number)
        if number & (number + 1) == 0:
            halves = np.log(np.maximum(joined("totals") / joined("norms"), 1e-300))
            error = float(np.sum(np.bincount(joined("turn"), halves[:, 0] - halves[:, 1]) ** 2)) / 4
            # A few subjects' halves may agree by chance, so they get more points in any case.
            if error <= variance and (number + 1) * len(own) >= SCRAMBLINGS:
                break
    total, random = np.maximum(joined("totals").sum(axis=1), 1e-300)[:, None, None], motion.random[own]
    slopes, bends, outer, scores = (joined(name) / total for name in ("slopes", "bends", "outer", "scores"))
    in_cov = np.sum(
        random.mT @ slopes * motion.pull[own, None] + (outer + random.mT @ (random * bends)) / 2, 0
    )
    gradient = layout.join(
        np.sum(motion.mean[own] * slopes, axis=(0, 1)),
        (in_cov + in_cov.T)[vech_indices(m)] * vech_multiplicity(m) / 2,
        scores.sum() - settled.tilted.score[own].sum(),
    )
    return Shortfall(float(np.log(total.ravel() / joined("norms").sum(axis=1)).sum()), gradient, error)
