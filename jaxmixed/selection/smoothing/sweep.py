"""One pass over the tuning rows with β and every γ_i integrated out: the evidence, and its slopes.

The slopes are in Γ = L (I + D) Lᵀ and in the coefficients of the log noise variance. They are expectations
given the rows (Fisher's identity), so conditioning supplies them; the tests compare them with JAX's.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions, vech_size
from jaxmixed.estimation.fitted.weighing import LeftOut
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.inverses import flat, inverse_of
from jaxmixed.selection.smoothing.layout import Layout
from jaxmixed.selection.smoothing.mean_posterior import MeanPosterior


class Slopes(NamedTuple):
    """Of the deviance in (vech D, the noise's coefficients)."""

    gradient: np.ndarray
    curvature: np.ndarray  # midway between the expected and the average information, which steadies steps


class RowTerms(NamedTuple):
    errors: np.ndarray  # of each padded row: W⁻¹ [F root, x − F β], over the root of its subject's scale
    free: np.ndarray  # of each padded row: the diagonal of W⁻¹
    distance: np.ndarray  # of each subject from the fitted mean
    expected_distance: np.ndarray  # from the unknown one


class StandIns(NamedTuple):
    """Standard sites for the rows. A site's variance is `extra`, plus the noise's if there is any."""

    value: np.ndarray
    extra: np.ndarray
    has_noise: bool
    dispersion: float


class Sweep:
    """`mean_factor` is a factor of β's prior covariance, and `noise` the coefficients of the log variance.

    Rows are in units of their noise, where W = I + A Aᵀ for the loadings A = Z L.
    """

    def __init__(
        self,
        layout: Layout,
        cov_factor: np.ndarray,
        mean_factor: np.ndarray,
        noise: np.ndarray,
        scales: np.ndarray,
        trust: np.ndarray,
        stand_ins: StandIns | None = None,
    ) -> None:
        self.layout, self.cov_factor, self.scales, self.trust = layout, cov_factor, scales, trust
        rows, cluster, padded = layout.sketch.rows, layout.sketch.cluster, layout.padded
        self.noise_var = np.exp(layout.noise_design @ noise) / (1.0 if rows.weights is None else rows.weights)
        self.row_var, columns, self._noise_basis = self.noise_var / trust, padded.columns, padded.noise
        if stand_ins is not None:
            self.row_var = stand_ins.has_noise * self.noise_var + stand_ins.extra
            columns = np.column_stack([columns[:, :-1], stand_ins.value[padded.positions]])
            self._noise_basis = padded.noise * (1 - stand_ins.extra / self.row_var)[padded.positions, None]
        root = self.row_var**-0.5
        weights = root[padded.positions] * padded.real
        self._loadings = padded.random @ cov_factor
        self._loadings *= weights[:, None]
        self._inverses = [inverse_of(part) for part in padded.split(self._loadings)]
        self._columns = columns * (weights / np.sqrt(scales)[padded.subject])[:, None]
        self._solved = self._solve(self._columns)
        products = self._columns.T @ self._solved
        # Just more than the rounding in that product, which would otherwise leave it indefinite.
        products += np.diag(1e-14 * np.einsum("rk,rk->k", self._columns, self._columns))
        self.mean = MeanPosterior(cluster.sum(products), mean_factor, layout.height_row)
        v = self.mean.to_residual
        self._squares = (self._columns @ v) * (self._solved @ v)
        log_det = sum(inverse.log_det for inverse in self._inverses) - 2 * np.log(root).sum()
        self.deviance = float(cluster.sum(log_det + self._squares.sum()) + self.mean.cost)

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        pairs = zip(self._inverses, self.layout.padded.split(columns), strict=True)
        return _joined([flat(inverse.times(part)) for inverse, part in pairs], columns.shape[1])

    @lazy
    def row_terms(self) -> RowTerms:
        to_errors, subject = self.mean.to_errors, self.layout.padded.subject
        errors = self._solved @ to_errors
        expected = np.einsum("rk,rk->r", self._columns @ to_errors, errors)
        free = _joined([inverse.diagonal().reshape(-1, 1) for inverse in self._inverses], 1)[:, 0]
        distances = (np.bincount(subject, each) * self.scales for each in (self._squares, expected))
        return RowTerms(errors, free, *distances)

    @lazy
    def slopes(self) -> Slopes:
        padded, (errors, free), m = self.layout.padded, self.row_terms[:2], len(self.cov_factor)
        (rows, cols), count, basis = vech_indices(m), vech_multiplicity(m), self._noise_basis
        (k, r), last = (basis.shape[1], len(rows)), errors[:, -1:]
        in_cov, cov_cov = np.zeros((m, m)), np.zeros((r, r))
        noise_cov, noise_noise = np.zeros((k * m, m)), np.zeros((k, k))
        for inverse, loadings, own_errors, own_basis in zip(
            self._inverses, *map(padded.split, (self._loadings, errors, basis)), strict=True
        ):
            solved, pulls = inverse.times_loadings(), own_errors.mT @ loadings
            in_cov += flat(loadings).T @ flat(solved) - flat(pulls).T @ flat(pulls)
            pull, precision = (
                pulls[:, -1].T.copy(),
                (loadings.mT @ solved).reshape(-1, m * m).T[rows * m + cols],
            )
            cov_cov += precision @ (precision + pull[rows] * pull[cols]).T
            moved = flat(solved + own_errors[..., -1:] * pulls[:, -1:])
            noise_cov += (flat(own_basis).T[:, None] * flat(solved).T.copy()).reshape(k * m, -1) @ moved
            noise_noise += inverse.squared_between(own_basis)
        noise_noise += (basis * last).T @ self._solve(basis * last)
        in_noise = (free - np.einsum("rk,rk->r", errors, errors)) @ basis

        (same, crossed, weights), products = _pairs(m), (cov_cov + cov_cov.T).ravel()
        noise_cov = noise_cov.reshape(k, m, m)
        curvature = np.empty((r + k, r + k))
        curvature[:r, :r] = (products.take(same) + products.take(crossed)) * weights
        curvature[r:, :r] = (noise_cov + noise_cov.mT)[:, rows, cols] * count / 4
        curvature[:r, r:], curvature[r:, r:] = curvature[r:, :r].T, noise_noise / 2
        total = self.layout.sketch.cluster.sum
        return Slopes(total(np.append(in_cov[rows, cols] * count, in_noise)), total(curvature))

    @lazy
    def used_by_mean(self) -> np.ndarray:
        """Of each padded row: the share of its noise that the fitted mean takes up."""
        return np.sum(self.row_terms.errors[:, :-1] ** 2, axis=1)

    def left_out(self, level: float) -> LeftOut:
        """With the mean, too, fitted without the row. `level` is the scale of the typical subject."""
        rows, terms, at = self.layout.sketch.rows, self.row_terms, self.layout.padded.of_rows
        residual = terms.errors[at, -1] * np.sqrt(self.scales[rows.subject])
        free, own_var = np.maximum(terms.free - self.used_by_mean, 1e-12)[at], self.noise_var / self.trust
        return LeftOut(
            rows.subject,
            residual / free * np.sqrt(own_var),
            level * own_var * np.maximum(1 / free - 1, 0),
            level * self.noise_var,
            self.trust,
            terms.distance[rows.subject] / level,
            rows.index.sizes[rows.subject],
        )


@cache
def _pairs(m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where Σ vech P vech Qᵀ has the two products that make up tr(D P D' Q), and what they count for."""
    (rows, cols), at, r = vech_indices(m), vech_positions(m), vech_size(m)
    same, crossed = at[np.ix_(rows, rows)] * r + at[np.ix_(cols, cols)], at[np.ix_(rows, cols)]
    return same, crossed * r + crossed.T, np.outer(vech_multiplicity(m), vech_multiplicity(m)) / 8


def _joined(parts: list[np.ndarray], width: int) -> np.ndarray:
    """A process may have no subjects."""
    return np.concatenate(parts) if parts else np.zeros((0, width))
