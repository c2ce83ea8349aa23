"""Intervals and p-values that hold for several comparisons together."""

from __future__ import annotations

import numpy as np

from jaxmixed.inference.curves.curve import rotated_toward
from jaxmixed.inference.curves.simulation import even_normals
from jaxmixed.inference.curves.student import student_quantile
from jaxmixed.inference.curves.tables import normal_quantile

ADJUSTMENTS = ("mvt", "bonferroni", "none")
DIRECTIONS = 4096
MOST_DF = 1e7  # SciPy's F has no infinite ones


def adjusted(roots: np.ndarray, t: np.ndarray, df: np.ndarray, level: float, adjust: str) -> np.ndarray:
    """The half-widths in standard errors, and the p-values, of comparisons whose errors are `roots @ e`.

    "mvt" goes by the largest |t| among them: Tukey's method for all pairs and Dunnett's against a control,
    with the true correlations. Along each direction of e its tail is that of an F, so small p-values
    stay exact in proportion.
    """
    from scipy.optimize import brentq
    from scipy.special import fdtrc, stdtr

    n = 1 if adjust == "none" else len(roots)
    alone, cautious = (student_quantile(normal_quantile(1 - (1 - level) / k), df) for k in (1, n))
    df = np.minimum(df, MOST_DF)
    p_values, norms = 2 * stdtr(df, -np.abs(t)), np.linalg.norm(roots, axis=1)
    if n == 1 or adjust == "bonferroni" or not norms.all():
        return np.array([cautious, np.minimum(n * p_values, 1)])
    axes, sizes, _ = np.linalg.svd(roots / norms[:, None], full_matrices=False)
    rank = int(np.sum(sizes > 1e-7 * sizes[0]))
    normals = even_normals(DIRECTIONS, rank, np.random.default_rng(0))[: DIRECTIONS // 2]
    # Which root the singular vectors give is arbitrary, so it is turned toward a fixed matrix.
    root = rotated_toward((axes * sizes)[:, :rank], np.random.default_rng(0).standard_normal((n, rank)))
    largest = np.abs(normals @ root.T).max(axis=1) / np.linalg.norm(normals, axis=1)

    def tail(size: float, df: float, less: float = 0.0) -> float:
        return float(fdtrc(rank, df, (size / largest) ** 2 / rank).mean()) - less

    widths = {
        own: brentq(tail, low / 2, 2 * high, (own, 1 - level), xtol=1e-6)
        for own, (low, high) in dict(zip(df.round(6), zip(alone, cautious, strict=True), strict=True)).items()
    }
    tails = np.clip([tail(*pair) for pair in zip(t, df, strict=True)], p_values, np.minimum(n * p_values, 1))
    return np.array([np.clip([widths[own] for own in df.round(6)], alone, cautious), tails])
