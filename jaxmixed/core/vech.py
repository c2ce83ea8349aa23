"""Index tables for the half-vectorization of symmetric matrices, in `np.triu_indices` order."""

from functools import cache

import numpy as np


def vech_size(m: int) -> int:
    return m * (m + 1) // 2


def n_cov_params(m: int, rank: int) -> int:
    """The free entries of a covariance of that rank: the first `rank` rows of its vech."""
    return vech_size(m) - vech_size(m - rank)


@cache
def vech_indices(m: int) -> tuple[np.ndarray, np.ndarray]:
    """Row and column of each entry of vech."""
    rows, cols = np.triu_indices(m)
    return rows, cols


@cache
def vech_positions(m: int) -> np.ndarray:
    """(m, m) position in vech of each matrix entry: `vector[vech_positions(m)]` is the matrix."""
    rows, cols = vech_indices(m)
    positions = np.empty((m, m), dtype=np.int32)
    positions[rows, cols] = positions[cols, rows] = np.arange(len(rows))
    return positions


@cache
def vech_multiplicity(m: int) -> np.ndarray:
    """How often each entry of vech occurs in the matrix: 1 on the diagonal, 2 off it."""
    rows, cols = vech_indices(m)
    return np.where(rows == cols, 1.0, 2.0)


def vech_gradient(matrices: np.ndarray) -> np.ndarray:
    """The gradient of tr(S A) in vech S, for each square matrix A on the last two axes."""
    (rows, cols), m = vech_indices(matrices.shape[-1]), matrices.shape[-1]
    flat, half = matrices.reshape(*matrices.shape[:-2], m * m), vech_multiplicity(m) / 2
    return (flat.take(rows * m + cols, axis=-1) + flat.take(cols * m + rows, axis=-1)) * half


def form_slopes(rows: np.ndarray) -> np.ndarray:
    """For each row z, the gradient of zᵀ S z in vech S."""
    first, second = vech_indices(rows.shape[1])
    return rows[:, first] * rows[:, second] * vech_multiplicity(rows.shape[1])


def congruence(transform: np.ndarray) -> np.ndarray:
    """The matrix that takes vech(S) to vech(T S Tᵀ), for a square T."""
    m = len(transform)
    rows, cols = vech_indices(m)
    left, right = transform[rows], transform[cols]
    return (left[:, rows] * right[:, cols] + left[:, cols] * right[:, rows]) * (vech_multiplicity(m) / 2)
