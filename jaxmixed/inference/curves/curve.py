"""An estimated curve with its errors. Every interval, band, contrast and draw is made from one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmixed.inference.curves.student import student_quantile
from jaxmixed.model.links import IDENTITY, Link

# From the Jacobian in β of some estimates, to a factor on each one's variance and its degrees of freedom.
Correction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

FEWEST_DF_FOR_A_BAND = 4.0  # with fewer, the formula counts the same crossing many times


def uncorrected(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `Correction` that takes the variance parameters as known."""
    return np.ones(len(jacobian)), np.full(len(jacobian), np.inf)


class Pointwise(NamedTuple):
    """A curve's values, each on its own: the truth is `estimate` + `se` × Student's t on `df`."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray | float

    def half_width(self, z: float) -> np.ndarray:
        """The distance from the estimate to the quantile whose normal quantile is z."""
        return self.se * student_quantile(z, self.df)

    def columns(self, half_width: np.ndarray, back: Link = IDENTITY) -> dict[str, np.ndarray]:
        """The estimate, its standard error and its limits, carried `back` to the user's scale."""
        return {
            "estimate": back.inverse(self.estimate),
            "se": self.se * back.inverse(self.estimate, 1),
            "lower": back.inverse(self.estimate - half_width),
            "upper": back.inverse(self.estimate + half_width),
        }


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve's values or coefficients, whose errors are `root` times a standard normal vector.

    Attributes:
        estimate: (..., n), with leading axes for many curves.
        root: (..., n, k).
        jacobian: (n, q), in β, from which a `Correction` finds how the covariance depends on the estimated
            variances. None if `root` allows for that already.
    """

    estimate: np.ndarray
    root: np.ndarray
    jacobian: np.ndarray | None = None

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Curve:
        """The curve after a linear map, which is given arrays of shape (..., n, columns)."""
        jacobian = None if self.jacobian is None else function(self.jacobian)
        return Curve(function(self.estimate[..., None])[..., 0], function(self.root), jacobian)

    def __getitem__(self, at: Any) -> Curve:
        return self.mapped(lambda array: array[at])

    def __sub__(self, other: Curve) -> Curve:
        jacobian = None if self.jacobian is None else self.jacobian - other.jacobian
        return Curve(self.estimate - other.estimate, self.root - other.root, jacobian)

    def combined(self, weights: np.ndarray) -> Curve:
        """The linear combinations in the rows of `weights`, such as areas, or values from coefficients."""
        return self.mapped(lambda array: weights @ array)

    @property
    def plugin_se(self) -> np.ndarray:
        return np.sqrt(np.einsum("...k,...k->...", self.root, self.root))

    def pointwise(self, correction: Correction) -> Pointwise:
        assert self.jacobian is not None
        factor, df = correction(self.jacobian)
        return Pointwise(self.estimate, self.plugin_se * np.sqrt(factor), df)

    def band_quantile(self, level: float, df: float = math.inf) -> float:
        """The normal quantile for a band that holds all the values at once. They must be on a fine grid.

        This is Hotelling's tube formula. The standardized error is u(t)·e, for a unit vector u(t) and a
        standard normal e. If u travels a path of length κ, then P(max |u·e| > c) ≤ 2 Φ(−c) + (κ / π)
        exp(−c² / 2), which is tight at the usual levels. With no simulation, a band is the same in every run.

        With `df`, each value has a standard error of its own on that many degrees of freedom. The result is
        then for the quantile of Student's t that matches it, whose crossings fall off more slowly (Worsley).
        """
        norms = np.linalg.norm(self.root, axis=1)
        uncertain = norms > 1e-12 * norms.max()
        unit = self.root[uncertain] / norms[uncertain, None]
        # The band has two sides, so u and −u are one point.
        chords = np.minimum(*(np.linalg.norm(unit[1:] + sign * unit[:-1], axis=1) for sign in (1, -1)))
        length = float(2 * np.arcsin(chords / 2).sum())
        low, high = 0.0, 8.0
        for _ in range(44):
            middle = (low + high) / 2
            crossing = math.exp(-(middle**2) / 2)
            if df < 1e6:
                from scipy.special import ndtr, stdtrit  # slow to load, and a normal band needs neither

                few = max(df, FEWEST_DF_FOR_A_BAND)
                crossing = (1 + stdtrit(few, ndtr(-middle)) ** 2 / few) ** ((1 - few) / 2)
            missed = math.erfc(middle / math.sqrt(2)) + length / math.pi * crossing
            low, high = (middle, high) if missed > 1 - level else (low, middle)
        return high

    def draws(self, normals: np.ndarray) -> np.ndarray:
        """Draws (..., m, n) from standard normals (m, k), in their precision. See `canonical_root`."""
        both = np.concatenate([self.root.mT, self.estimate[..., None, :]], axis=-2, dtype=normals.dtype)
        return np.pad(normals, ((0, 0), (0, 1)), constant_values=1) @ both


def canonical_root(root: np.ndarray) -> np.ndarray:
    """The square factor of root rootᵀ that depends on that covariance alone, and so gives repeatable draws.

    Its first column is the nearest to moving all entries alike, where quasi-random draws are the most even.
    """
    root, n = np.pad(root, ((0, 0), (0, max(len(root) - root.shape[1], 0)))), len(root)
    cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
    return rotated_toward(root, cosines / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300))


def rotated_toward(root: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The factor of root rootᵀ that is nearest to `reference`, whose shape it has."""
    left, _, right = np.linalg.svd(root.T @ reference, full_matrices=False)
    return root @ left @ right
