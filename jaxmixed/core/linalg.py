"""Small dense helpers for host code."""

from collections.abc import Sequence
from typing import cast

import numpy as np

_REDUNDANT = 1e-9  # of a column's spread
_ROUNDING = 1e-13  # of its size


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition, for one matrix or a stack."""
    return cast(np.ndarray, np.linalg.qr(matrix, mode="r"))


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """As SciPy's, which a fit does not wait to import."""
    whole, (row, column) = np.zeros(np.sum([block.shape for block in blocks], axis=0)), (0, 0)
    for block in blocks:
        whole[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return whole


def log_volume(columns: np.ndarray) -> float:
    """½ log|columnsᵀ columns|."""
    return float(np.log(np.abs(triangular_factor(columns).diagonal())).sum())


def symmetric_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix whose diagonal may span many orders of magnitude."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    scales = scale * scale[:, None]
    return np.linalg.inv(matrix * scales) * scales


def inverse_root(matrix: np.ndarray, floor: float = 1e-16) -> np.ndarray:
    """A factor A with A Aᵀ the inverse of such a matrix; `floor` bounds its scaled eigenvalues."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, floor))


def lower_inverse(lower: np.ndarray) -> np.ndarray:
    """Forward substitution in all subjects at once; for many, that is quicker than a LAPACK call each."""
    n, length, _ = lower.shape
    if n < 3 * length:
        return np.linalg.inv(lower)
    reciprocal = 1 / lower.diagonal(axis1=1, axis2=2)
    scaled, inverse = (lower * -reciprocal[..., None]).transpose(1, 2, 0).copy(), np.zeros(lower.T.shape)
    inverse[np.arange(length), np.arange(length)] = reciprocal.T
    for row in range(1, length):
        np.einsum("ks,kjs->js", scaled[row, :row], inverse[:row, :row], out=inverse[row, :row])
    return inverse.transpose(2, 0, 1).copy()


def without_zero_columns(factor: np.ndarray) -> np.ndarray:
    """A factor of the same covariance that has at least one column, and no other column of zeros."""
    return factor[:, factor.any(axis=0) | (np.arange(factor.shape[1]) == 0)]


def redundant_columns(triangle: np.ndarray, intercept: bool = False) -> dict[int, np.ndarray]:
    """Each column that the earlier ones make up, with a null vector that is 1 there and 0 at the other such.

    `triangle` is the square R of the columns. With an `intercept` in front, they are judged by their spread.
    """
    largest = np.abs(triangle).max(axis=0)
    scales = np.where(largest > 0, largest, 1)
    columns = triangle / scales  # so that no square overflows
    least = _REDUNDANT * np.linalg.norm(columns[intercept:], axis=0) + _ROUNDING
    if np.all(np.abs(columns.diagonal()) > least):
        return {}
    kept: list[int] = []
    basis, found = np.zeros((len(columns), 0)), {}
    for j, rest in enumerate(columns.T):
        for _ in range(2):  # the second pass removes the first one's rounding
            rest = rest - basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > least[j]:
            basis = np.column_stack([basis, rest / length])
            kept.append(j)
            continue
        shares = np.linalg.solve(basis.T @ columns[:, kept], columns[:, j] @ basis)
        found[j] = np.eye(len(columns))[j]
        found[j][kept] = -shares * (np.abs(shares) > _REDUNDANT * (not intercept)) * scales[j] / scales[kept]
    return found
