"""Quantiles of Student's t for many degrees of freedom at once, without SciPy, which is slow to import.

With x = 1 / df, the variable y = sqrt(log(1 + x t²) / x) has a density proportional to exp(−y²/2) times
sqrt(u / (1 − exp(−u))), where u = x y². That is close to the normal density for any df, so its quantile is
quickly found by quadrature and Newton's method, and is so smooth in x that a short series gives 10 digits.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

SERIES_DEGREE, FEWEST_DF_IN_SERIES = 24, 2.0
REACH = 9.0  # the density of y is negligible this far beyond any point


def student_quantile(z: float, df: np.ndarray | float) -> np.ndarray:
    """Student's t at the probability whose normal quantile is z > 0. `df` may be infinite."""
    x = np.atleast_1d(1 / np.asarray(df, dtype=float))
    if not x.any():
        return np.full(np.shape(df), z)
    y, position = np.zeros(x.shape), 2 * FEWEST_DF_IN_SERIES * np.minimum(x, 1 / FEWEST_DF_IN_SERIES) - 1
    for coefficient in _series(z)[::-1]:
        y *= position
        y += coefficient
    if (few := x > 1 / FEWEST_DF_IN_SERIES).any():
        y[few] = _solved(z, x[few])
    u = np.maximum(x * y**2, 1e-300)
    with np.errstate(over="ignore"):
        return (y * np.sqrt(np.expm1(u) / u)).reshape(np.shape(df))


@lru_cache(maxsize=64)
def _series(z: float) -> np.ndarray:
    """The quantile of y as a polynomial in x, with the range of x mapped to [−1, 1]."""
    nodes = chebyshev.chebpts1(SERIES_DEGREE + 1)
    series = chebyshev.chebfit(nodes, _solved(z, (nodes + 1) / (2 * FEWEST_DF_IN_SERIES)), SERIES_DEGREE)
    return chebyshev.cheb2poly(chebyshev.chebtrim(series, 1e-13 * z))


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(48)
    return (nodes + 1) * REACH / 2, weights * REACH / 2


def _solved(z: float, x: np.ndarray) -> np.ndarray:
    """The quantiles of y, by Newton's method on the logarithm of the tail."""
    nodes, weights = _quadrature()

    def density(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        u = np.maximum(x * y**2, 1e-300)
        return np.exp(-(y**2) / 2) * np.sqrt(-u / np.expm1(-u))

    def tail(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return density(y[:, None] + nodes, x[:, None]) @ weights

    y = np.full(len(x), z)
    wanted = tail(y, 0 * x) / tail(0 * y, 0 * x) * tail(0 * y, x)
    for _ in range(6):
        beyond = tail(y, x)
        y += np.log(beyond / wanted) * beyond / density(y, x)
    return y
