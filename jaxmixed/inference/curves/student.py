"""Quantiles of Student's t for many degrees of freedom at once, by interpolating SciPy's.

With x = 1 / df, the variable y = sqrt(log(1 + x t²) / x) is close to normal for any df. Its quantile is so
smooth in x that a short series gives 10 digits.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev

SERIES_DEGREE, FEWEST_DF_IN_SERIES = 24, 2.0


def student_quantile(z: float, df: np.ndarray | float) -> np.ndarray:
    """Student's t at the probability whose normal quantile is z > 0. `df` may be infinite."""
    x = np.atleast_1d(1 / np.asarray(df, dtype=float))
    if not x.any():
        return np.full(np.shape(df), z)
    y = _series(z)(np.minimum(x, 1 / FEWEST_DF_IN_SERIES))
    u = np.maximum(x * y**2, 1e-300)
    t, few = y * np.sqrt(np.expm1(np.minimum(u, 700)) / u), x > 1 / FEWEST_DF_IN_SERIES
    t[few] = _exact(z, x[few])
    return t.reshape(np.shape(df))


def _exact(z: float, x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr, stdtrit

    return -stdtrit(1 / x, ndtr(-z))


@lru_cache(maxsize=64)
def _series(z: float) -> Chebyshev:
    def quantile_of_y(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.log1p(x * _exact(z, x) ** 2) / x)

    return Chebyshev.interpolate(quantile_of_y, SERIES_DEGREE, [0, 1 / FEWEST_DF_IN_SERIES]).trim(1e-12 * z)
