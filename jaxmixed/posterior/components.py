"""The covariance of the subjects' curves, and its principal components in L²."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.fitted.parts import read_only
from jaxmixed.fitted.record import Fitted, remembered
from jaxmixed.posterior.request import read_history
from jaxmixed.posterior.spans import reach_of, spanned_pairs
from jaxmixed.posterior.times import check_domain, grid_or_positions

MAX_SURFACE_TIMES = 5000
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


def covariance(fit: Fitted, times: Any) -> Covariance:
    positions, basis = grid_or_positions(fit, times), fit.model.random
    if len(positions) > MAX_SURFACE_TIMES:
        raise DataError(f"times has {len(positions):,} entries; give at most {MAX_SURFACE_TIMES:,}.")
    loadings = basis(positions) @ fit.estimates.cov_factor * (fit.estimates.fitted_rank > 0)
    surface = loadings @ loadings.T
    sd = np.sqrt(surface.diagonal())
    sd = np.where(sd > 0, sd, np.nan)
    correlation = np.clip(surface / np.outer(sd, sd), -1, 1)
    np.fill_diagonal(correlation, sd / sd)
    shown = fit.description.axis.decode(positions)
    return Covariance(
        read_only(shown) if isinstance(shown, np.ndarray) else shown,
        *map(read_only, (surface, correlation, spanned_pairs(reach_of(fit), basis, positions))),
    )


def principal_components(fit: Fitted, n: int | None, times: Any) -> Components:
    n, positions = _n_components(fit, n), grid_or_positions(fit, times)
    eigenvalues, coefficients = _eigenfunctions(fit)
    index = pd.Index(fit.description.axis.decode(positions), name=fit.description.columns.time)
    functions = pd.DataFrame(fit.model.random(positions) @ coefficients[:, :n], index, component_names(n))
    scores = None if fit.data is None else _score_table(fit, fit.effects, fit.data.labels, n)
    share = eigenvalues[:n] / (eigenvalues.sum() or 1.0)
    return Components(read_only(eigenvalues[:n].copy()), read_only(share), functions, scores)


def history_scores(fit: Fitted, history: Any, n: int | None, extrapolate: bool) -> pd.DataFrame:
    n = _n_components(fit, n)
    given = read_history(fit, history)
    check_domain(fit, given.time, extrapolate, "history")
    effects = np.zeros((0, fit.model.random.size))
    if given.n_obs:
        effects = fit.deviations(fit.individual.as_evidence(given))
    return _score_table(fit, effects, given.labels, n)


def _n_components(fit: Fitted, n: int | None) -> int:
    return fit.estimates.fitted_rank if n is None else checks.integer("n", n, 0, fit.model.random.size)


def _score_table(fit: Fitted, effects: np.ndarray, labels: pd.Index, n: int) -> pd.DataFrame:
    scores = effects @ (fit.model.random.gram() @ _eigenfunctions(fit)[1][:, :n])
    scores[:, fit.estimates.fitted_rank :] = 0
    index = fit.description.columns.label_index(labels)
    return pd.DataFrame(scores, index, component_names(n))


@remembered
def _eigenfunctions(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """All m eigenvalues, and the (m, m) coefficients of the functions, a column each."""
    basis, estimates = fit.model.random, fit.estimates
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
