"""Small dense helpers for host code."""

from typing import cast

import numpy as np


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition, for one matrix or a stack."""
    return cast(np.ndarray, np.linalg.qr(matrix, mode="r"))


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
