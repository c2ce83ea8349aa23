"""One pass over the tuning rows with β and every γ_i integrated out: the evidence, and its slopes.

The slopes are in Γ = L (I + D) Lᵀ and in the coefficients of the log noise variance. They are expectations
given the rows (Fisher's identity), so conditioning supplies them; the tests compare them with JAX's.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmixed.fitted.conditioning import eliminate
from jaxmixed.fitted.weighing import LeftOut
from jaxmixed.linalg import triangular_factor
from jaxmixed.smoothing.layout import Layout, Part
from jaxmixed.threads import lazy
from jaxmixed.vech import vech_indices, vech_multiplicity, vech_positions, vech_size


class Solved(NamedTuple):
    """A part's rows in units of their noise, where W = I + A Aᵀ."""

    loadings: np.ndarray  # A
    columns: np.ndarray  # C
    solved_loadings: np.ndarray  # W⁻¹ A
    solved_columns: np.ndarray  # W⁻¹ C


class Slopes(NamedTuple):
    """Of the deviance in (vech D, the noise's coefficients)."""

    gradient: np.ndarray
    curvature: np.ndarray  # midway between the expected and the average information, which steadies steps


class RowTerms(NamedTuple):
    errors: list[np.ndarray]  # of each part: W⁻¹ [F root, x − F β]
    free: list[np.ndarray]  # of each part: the diagonal of W⁻¹
    distance: np.ndarray  # of each subject from the fitted mean
    expected_distance: np.ndarray  # from the unknown one


class Sweep:
    """`mean_factor` is a factor of β's prior covariance, and `noise` the coefficients of the log variance."""

    def __init__(
        self,
        layout: Layout,
        cov_factor: np.ndarray,
        mean_factor: np.ndarray,
        noise: np.ndarray,
        scales: np.ndarray,
        trust: np.ndarray,
    ) -> None:
        self.layout, self.cov_factor, self.scales, self.trust = layout, cov_factor, scales, trust
        rows, cluster, q = layout.sketch.rows, layout.sketch.cluster, len(mean_factor)
        self.noise_var = np.exp(layout.noise_design @ noise) / (1.0 if rows.weights is None else rows.weights)
        root = np.sqrt(trust / self.noise_var)
        products, log_det, self.solved = np.zeros((q + 1, q + 1)), -2 * np.log(root).sum(), []
        for part in layout.parts:
            solved, own_log_det = _solve(part, cov_factor, root)
            weighted = solved.columns / scales[part.subjects, None, None]
            products += _flat(weighted).T @ _flat(solved.solved_columns)
            # Just more than the rounding in that product, which would otherwise leave it indefinite.
            products += np.diag(1e-14 * np.einsum("srk,srk->k", weighted, solved.columns))
            log_det += own_log_det
            self.solved.append(solved)
        products = cluster.sum(products + products.T) / 2 + np.outer(layout.height_row, layout.height_row)
        # With β = mean_factor @ e, the prior of e is standard normal.
        lower = _precision_factor(products[:q, :q], mean_factor)
        self.white_root = np.linalg.inv(lower).T
        self.mean_root = mean_factor @ self.white_root
        self.white_mean = self.white_root @ (products[q, :q] @ self.mean_root)
        self.mean_coef = mean_factor @ self.white_mean
        v, squares = np.append(-self.mean_coef, 1.0), 0.0
        for part, solved in zip(layout.parts, self.solved, strict=True):
            squares += np.sum(
                (solved.columns @ v) * (solved.solved_columns @ v) / scales[part.subjects, None]
            )
        of_mean = self.white_mean @ self.white_mean + 2 * np.log(lower.diagonal()).sum()
        of_mean += (layout.height_row @ v) ** 2
        self.deviance = float(cluster.sum(log_det + squares) + of_mean)

    @lazy
    def white_information(self) -> np.ndarray:
        """The share of e's prior variance that the data remove; its trace is the mean's effective size."""
        return np.eye(len(self.white_root)) - self.white_root @ self.white_root.T

    @lazy
    def row_terms(self) -> RowTerms:
        q, n = len(self.mean_coef), self.layout.sketch.rows.n_subjects
        to_errors = np.block([[self.mean_root, -self.mean_coef[:, None]], [np.zeros(q), 1.0]])
        terms = RowTerms([], [], np.zeros(n), np.zeros(n))
        for part, solved in zip(self.layout.parts, self.solved, strict=True):
            errors = (_flat(solved.solved_columns) @ to_errors).reshape(solved.columns.shape)
            each = np.einsum("srk,srk->sk", (_flat(solved.columns) @ to_errors).reshape(errors.shape), errors)
            terms.distance[part.subjects], terms.expected_distance[part.subjects] = (
                each[:, -1],
                each.sum(axis=1),
            )
            terms.errors.append(errors)
            terms.free.append(1 - np.einsum("srk,srk->sr", solved.loadings, solved.solved_loadings))
        return terms

    @lazy
    def slopes(self) -> Slopes:
        m, k = len(self.cov_factor), self.layout.noise.size
        r, (rows, cols), count = vech_size(m), vech_indices(m), vech_multiplicity(m)
        in_cov, in_noise = np.zeros((m, m)), np.zeros(k)
        cov_cov, noise_cov, noise_noise = np.zeros((r, r)), np.zeros((k, m, m)), np.zeros((k, k))
        for part, solved, errors, free in zip(
            self.layout.parts, self.solved, *self.row_terms[:2], strict=True
        ):
            loadings, solved_loadings, basis = solved.loadings, solved.solved_loadings, part.noise
            errors = errors / np.sqrt(self.scales[part.subjects, None, None])
            precision, pulls = loadings.mT @ solved_loadings, errors.mT @ loadings
            in_cov += precision.sum(axis=0) - _flat(pulls).T @ _flat(pulls)
            in_noise += (free - np.einsum("srk,srk->sr", errors, errors)).ravel() @ _flat(basis)

            pull, packed = pulls[:, -1], precision[:, rows, cols]
            cov_cov += packed.T @ (packed + pull[:, rows] * pull[:, cols])
            moved = basis * errors[..., -1:]
            carried = moved.mT @ solved_loadings
            noise_cov += (_flat(basis).T[:, None] * _flat(solved_loadings).T) @ _flat(solved_loadings)
            noise_cov += np.tensordot(carried, pull, (0, 0))
            noise_noise += _flat(moved).T @ _flat(moved) + _noise_information(solved, basis, free)
            noise_noise -= np.tensordot(carried, moved.mT @ loadings, ((0, 2), (0, 2)))
        same, crossed = _pairs(m)
        products = (cov_cov + cov_cov.T).ravel()
        cov_cov = (products[same] + products[crossed]) * np.outer(count, count) / 4
        noise_cov = (noise_cov + noise_cov.mT)[:, rows, cols] * count / 2
        curvature = np.block([[cov_cov, noise_cov.T], [noise_cov, noise_noise]]) / 2
        total = self.layout.sketch.cluster.sum
        return Slopes(total(np.append(in_cov[rows, cols] * count, in_noise)), total(curvature))

    @lazy
    def used_by_mean(self) -> list[np.ndarray]:
        """Of each part: the share of each row's noise that the fitted mean takes up."""
        pairs = zip(self.layout.parts, self.row_terms.errors, strict=True)
        return [np.sum(e[..., :-1] ** 2, axis=-1) / self.scales[part.subjects, None] for part, e in pairs]

    def left_out(self, level: float) -> LeftOut:
        """With the mean, too, fitted without the row. `level` is the scale of the typical subject."""
        rows, terms = self.layout.sketch.rows, self.row_terms
        residual, free = np.zeros((2, len(rows.time)))
        for part, errors, own, by_mean in zip(self.layout.parts, *terms[:2], self.used_by_mean, strict=True):
            at = part.positions[part.real]
            residual[at], free[at] = errors[..., -1][part.real], np.maximum(own - by_mean, 1e-12)[part.real]
        own_var = self.noise_var / self.trust
        return LeftOut(
            rows.subject,
            residual / free * np.sqrt(own_var),
            level * own_var * np.maximum(1 / free - 1, 0),
            level * self.noise_var,
            self.trust,
            terms.distance[rows.subject] / level,
            rows.index.sizes[rows.subject],
        )


def _precision_factor(information: np.ndarray, prior_factor: np.ndarray) -> np.ndarray:
    """A lower triangular factor of I + Fᵀ information F."""
    identity = np.eye(len(information))
    try:
        return np.linalg.cholesky(identity + prior_factor.T @ information @ prior_factor)
    except np.linalg.LinAlgError:
        # Values with no noise make the product so large that its rounding outweighs I.
        sizes, axes = np.linalg.eigh(information)
        root = (axes * np.sqrt(np.maximum(sizes, 0))).T @ prior_factor
        lower = triangular_factor(np.vstack([root, identity])).T
        return lower * np.sign(lower.diagonal())


def _solve(part: Part, cov_factor: np.ndarray, root: np.ndarray) -> tuple[Solved, float]:
    (n, length, m), weights = part.random.shape, (root[part.positions] * part.real)[..., None]
    loadings, columns = (
        (_flat(part.random) @ cov_factor).reshape(n, length, m) * weights,
        part.columns * weights,
    )
    # W depends on A only through A Aᵀ, so a short subject needs only as many columns as it has rows.
    narrow = loadings if length >= m else triangular_factor(loadings.mT).mT
    k = narrow.shape[-1]
    triangle = eliminate(np.concatenate([narrow, np.zeros((n, k, k))], axis=1), k).triangle
    inverse = np.linalg.inv(triangle)
    explained = narrow @ inverse
    if length >= m:
        solved_loadings = explained @ inverse.mT
    else:
        solved_loadings = loadings - explained @ (explained.mT @ loadings)
    solved = Solved(loadings, columns, solved_loadings, columns - explained @ (explained.mT @ columns))
    return solved, float(2 * np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum())


def _noise_information(solved: Solved, basis: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Σ Bᵀ (W⁻¹ ∘ W⁻¹) B, by whichever of two ways has the smaller arrays."""
    length, m = solved.loadings.shape[1:]
    if length <= 4 * m:
        inverse = np.eye(length) - solved.solved_loadings @ solved.loadings.mT
        return _flat(basis).T @ _flat(inverse**2 @ basis)
    each = (solved.loadings.mT[:, None] * basis.mT[:, :, None]) @ solved.solved_loadings[:, None]
    pairs = np.tensordot(each, each, ((0, 2, 3), (0, 3, 2)))
    return _flat(basis).T @ _flat(basis * (2 * free[..., None] - 1)) + pairs


@cache
def _pairs(m: int) -> tuple[np.ndarray, np.ndarray]:
    """Where Σ vech P vech Qᵀ has the two products that make up tr(D P D' Q)."""
    (rows, cols), at, r = vech_indices(m), vech_positions(m), vech_size(m)
    crossed = at[np.ix_(rows, cols)]
    return at[np.ix_(rows, rows)] * r + at[np.ix_(cols, cols)], crossed * r + crossed.T


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])
