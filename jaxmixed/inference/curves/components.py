"""The covariance of the subjects' curves, and its principal components in L²."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.parts import read_only
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.request import read_history
from jaxmixed.inference.curves.spans import reach_of, spanned_pairs
from jaxmixed.inference.curves.times import before_the_seam, check_domain, grid_or_positions
from jaxmixed.model.basis import Basis

MAX_SURFACE_TIMES = 5000
# A moment of a unit function that is smaller than this is rounding, and does not decide a sign.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of the subjects' curves, without the noise, between each two of `times`."""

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


class Variation(NamedTuple):
    """One level's basis and fitted covariance."""

    basis: Basis
    factor: np.ndarray
    rank: int


def level_of(fit: Fitted, within: bool, purpose: str = "within=True") -> Variation:
    level = int(checks.flag("within", within))
    if level >= len(fit.model.levels):
        raise DataError(f"{purpose} needs a fit of two levels. Fit with within=.")
    return Variation(fit.model.bases[level], fit.estimates.factors[level], fit.estimates.ranks[level])


def covariance(fit: Fitted, times: Any, within: bool = False) -> Covariance:
    positions, (basis, factor, rank) = grid_or_positions(fit, times), level_of(fit, within)
    if len(positions) > MAX_SURFACE_TIMES:
        raise DataError(f"times has {len(positions):,} entries; give at most {MAX_SURFACE_TIMES:,}.")
    at = before_the_seam(fit, positions) if within else positions
    loadings = basis(at) @ factor * (rank > 0)
    surface = loadings @ loadings.T
    sd = np.sqrt(surface.diagonal())
    sd = np.where(sd > 0, sd, np.nan)
    correlation = np.clip(surface / np.outer(sd, sd), -1, 1)
    np.fill_diagonal(correlation, sd / sd)
    shown = fit.description.axis.decode(positions)
    spanned = spanned_pairs(reach_of(fit)[int(within)], basis, at)
    return Covariance(
        read_only(shown) if isinstance(shown, np.ndarray) else shown,
        *map(read_only, (surface, correlation, spanned)),
    )


def principal_components(fit: Fitted, n: int | None, times: Any, within: bool = False) -> Components:
    level, positions = level_of(fit, within), grid_or_positions(fit, times)
    n, (eigenvalues, coefficients) = _n_components(level, n), _eigenfunctions(level)
    index = pd.Index(fit.description.axis.decode(positions), name=fit.description.columns.time)
    values = level.basis(before_the_seam(fit, positions)) @ coefficients[:, :n]
    scores = None
    if fit.data is not None:
        scores = _score_table(
            level, fit.within_effects if within else fit.effects, fit.labels("This", within), n
        )
    share = eigenvalues[:n] / (eigenvalues.sum() or 1.0)
    return Components(
        read_only(eigenvalues[:n].copy()),
        read_only(share),
        pd.DataFrame(values, index, component_names(n)),
        scores,
    )


def history_scores(fit: Fitted, history: Any, n: int | None, extrapolate: bool, within: bool) -> pd.DataFrame:
    """The component scores of subjects, from their history alone."""
    n, given = _n_components(level := level_of(fit, within), n), read_history(fit, history)
    check_domain(fit, given.time, extrapolate, "history")
    effects, columns = np.zeros((0, level.basis.size)), fit.description.columns
    if given.n_obs:
        rows = fit.individual.as_evidence(given)
        effects = fit.inner_deviations(rows) if within else fit.deviations(rows)
    index = columns.label_index(given.labels) if within else columns.outer.label_index(given.outer[1])
    return _score_table(level, effects, index, n)


def _n_components(level: Variation, n: int | None) -> int:
    return level.rank if n is None else checks.integer("n", n, 0, level.basis.size)


def _score_table(level: Variation, effects: np.ndarray, index: pd.Index, n: int) -> pd.DataFrame:
    scores = effects @ (level.basis.gram() @ _eigenfunctions(level)[1][:, :n])
    scores[:, level.rank :] = 0
    return pd.DataFrame(scores, index, component_names(n))


def _eigenfunctions(level: Variation) -> tuple[np.ndarray, np.ndarray]:
    """All m eigenvalues, and the (m, m) coefficients of the functions, a column each."""
    (basis, factor, rank), width = level, level.basis.high - level.basis.low
    nodes, weights = basis.quadrature()
    root_weights = np.sqrt(weights)[:, None]
    # rootᵀ root is basis.gram(), without squaring its condition number.
    orthonormal, root = np.linalg.qr(root_weights * basis(nodes))
    vectors, spread, _ = np.linalg.svd(root @ factor)
    # Γ does not order the functions without variance, so take the smoothest first.
    derivatives = width * root_weights * basis(nodes, 1) @ np.linalg.solve(root, vectors[:, rank:])
    vectors[:, rank:] = vectors[:, rank:] @ np.linalg.eigh(derivatives.T @ derivatives)[1]
    polynomials = legendre.legvander(2 * (nodes - basis.low) / width - 1, 2 * basis.size)
    moments = (root_weights * polynomials).T @ orthonormal @ vectors / np.sqrt(width)
    deciding = moments[(np.abs(moments) > NEGLIGIBLE).argmax(axis=0), np.arange(basis.size)]
    spread[rank:] = 0
    return spread**2, np.linalg.solve(root, vectors) * np.where(deciding < 0, -1, 1)
