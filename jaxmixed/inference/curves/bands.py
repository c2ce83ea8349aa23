"""The half-width of a simultaneous band, by Hotelling's tube formula.

The standardized error of a curve is u(t)·e, where u(t) is a unit vector and e is standard normal. If u
travels a path of length κ, then P(max |u·e| > c) ≤ 2 Φ(−c) + (κ / π) exp(−c² / 2), and the bound is tight
at the usual levels. It needs no simulation, so a band is the same in every run.
"""

from __future__ import annotations

import math

import numpy as np

from jaxmixed.model.basis import Basis

POINTS_PER_FUNCTION = 40


def band_grid(basis: Basis) -> np.ndarray:
    """Times that stand for the whole domain."""
    return basis.grid(POINTS_PER_FUNCTION * basis.size + 1)


def path_length(roots: np.ndarray) -> float:
    """κ for errors `roots @ e`, a row a time."""
    norms = np.linalg.norm(roots, axis=1)
    uncertain = norms > 1e-12 * norms.max()
    unit = roots[uncertain] / norms[uncertain, None]
    # The band has two sides, so u and −u are one point.
    chords = np.minimum(*(np.linalg.norm(unit[1:] + sign * unit[:-1], axis=1) for sign in (1, -1)))
    return float(2 * np.arcsin(chords / 2).sum())


def band_quantile(length: float, level: float) -> float:
    """The half-width in standard errors."""
    low, high = 0.0, 40.0
    for _ in range(60):
        middle = (low + high) / 2
        missed = math.erfc(middle / math.sqrt(2)) + length / math.pi * math.exp(-(middle**2) / 2)
        low, high = (middle, high) if missed > 1 - level else (low, middle)
    return high
