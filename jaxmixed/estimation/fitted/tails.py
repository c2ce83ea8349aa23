"""The degrees of freedom and the level of the subjects' scales, from the subjects' distances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from math import lgamma

import numpy as np

from jaxmixed.runtime.cluster import Cluster

DF_GRID = np.geomspace(2, 512, 17)
SCALE_DF = (3.4, 2.0)  # the mean and the standard deviation of its logarithm


@dataclass(frozen=True, eq=False)
class Distances:
    """The squared Mahalanobis distances of this process's subjects, who have `sizes` rows."""

    squares: np.ndarray
    sizes: np.ndarray
    cluster: Cluster

    def levels(self, dfs: np.ndarray) -> np.ndarray:
        """For each df, the factor on all scales that makes the multivariate t likeliest."""
        distance, sizes, total = self.squares, self.sizes, self.cluster.sum
        logs, n_subjects = total([np.log((distance + 1) / (sizes + 1)).sum(), len(sizes)])
        found, both = np.full(len(dfs), logs / n_subjects), dfs[:, None] + sizes
        for _ in range(5):
            share = distance / (distance + (dfs * np.exp(found))[:, None])
            gradient, hessian = total(
                [np.sum(both * share - sizes, axis=1), np.sum(both * share * (1 - share), axis=1)]
            )
            found += np.clip(gradient / (hessian + 1e-9), -1, 1)
        return np.exp(found)

    def df(self) -> float:
        """The df at the posterior mean of its logarithm."""
        # −2 log of the multivariate t density, at each df with its best level.
        spreads, sizes = (DF_GRID * self.levels(DF_GRID))[:, None], self.sizes
        own = (DF_GRID[:, None] + sizes) * np.log1p(self.squares / spreads) + sizes * np.log(spreads)
        constants = _gamma_terms(*(tuple(each.tolist()) for each in np.unique_counts(sizes)))
        return posterior_mean(DF_GRID, self.cluster.sum(own.sum(axis=1) + constants), SCALE_DF)[0]


@lru_cache(maxsize=4)
def _gamma_terms(sizes: tuple[float, ...], counts: tuple[int, ...]) -> np.ndarray:
    """The t density's constants at each df of the grid, for so many subjects with so many rows."""
    seen = list(zip(sizes, counts, strict=True))
    return np.array([2 * sum(n * (lgamma(df / 2) - lgamma((df + k) / 2)) for k, n in seen) for df in DF_GRID])


def posterior_mean(grid: np.ndarray, costs: np.ndarray, prior: tuple[float, float]) -> tuple[float, float]:
    """A log-normal parameter at the posterior mean of its logarithm, and the cost with it integrated out."""
    weights = np.exp(-(((np.log(grid) - prior[0]) / prior[1]) ** 2) / 2)
    posterior = weights / weights.sum() * np.exp((costs.min() - costs) / 2)
    mean = np.exp(posterior @ np.log(grid) / posterior.sum())
    return float(mean), float(costs.min() - 2 * np.log(posterior.sum()))
