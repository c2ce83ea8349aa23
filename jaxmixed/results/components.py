"""The covariance of the subjects' curves, and its principal components in L²."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from jaxmixed.model.basis import Basis
from jaxmixed.results.records import Estimates

# A moment of a unit function that is smaller than this is rounding, and does not decide a sign.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the subjects' curves, without the noise, between each two of `times`."""

    times: np.ndarray  # (k,), in the user's kind of time
    covariance: np.ndarray  # (k, k)
    correlation: np.ndarray  # (k, k); NaN at a time without variance
    spanned: np.ndarray  # (k, k) booleans: some subject is followed from the earlier time to the later


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """A subject's curve is the mean plus the sum of its scores times the functions."""

    eigenvalues: np.ndarray  # (n,): the scores' variances in the population
    share: np.ndarray  # (n,): of the sum of all eigenvalues
    _functions: pd.DataFrame
    _scores: pd.DataFrame | None

    @property
    def functions(self) -> pd.DataFrame:
        """A row a time and a column a component. They are orthonormal over the domain."""
        return self._functions.copy()

    @property
    def scores(self) -> pd.DataFrame | None:
        """A row a subject; None for a model saved without subjects."""
        return None if self._scores is None else self._scores.copy()

    def __repr__(self) -> str:
        shares = zip(self._functions.columns, self.share, strict=True)
        return f"Components({', '.join(f'{name}: {share:.1%}' for name, share in shares) or 'none'})"


def component_names(n: int) -> list[str]:
    return [f"PC{j + 1}" for j in range(n)]


def eigenfunctions(basis: Basis, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """All m eigenvalues, and the (m, m) coefficients of the functions, a column each."""
    rank, width = estimates.fitted_rank, basis.high - basis.low
    nodes, weights = basis.quadrature()
    root_weights = np.sqrt(weights)[:, None]
    # rootᵀ root is basis.gram(), without squaring its condition number.
    orthonormal, root = np.linalg.qr(root_weights * basis(nodes))
    vectors, spread, _ = np.linalg.svd(root @ estimates.cov_factor)
    # Γ does not order the functions without variance, so take the smoothest first.
    slopes = width * root_weights * basis(nodes, 1) @ np.linalg.solve(root, vectors[:, rank:])
    vectors[:, rank:] = vectors[:, rank:] @ np.linalg.eigh(slopes.T @ slopes)[1]
    polynomials = legendre.legvander(2 * (nodes - basis.low) / width - 1, 2 * basis.size)
    moments = (root_weights * polynomials).T @ orthonormal @ vectors / np.sqrt(width)
    deciding = moments[(np.abs(moments) > NEGLIGIBLE).argmax(axis=0), np.arange(basis.size)]
    spread[rank:] = 0
    return spread**2, np.linalg.solve(root, vectors) * np.where(deciding < 0, -1, 1)
