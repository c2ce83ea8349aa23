"""W⁻¹ for subjects of one padded length, where W = I + A Aᵀ and A is (subjects, length, m)."""

from __future__ import annotations

import numpy as np

from jaxmixed.core.linalg import lower_inverse
from jaxmixed.estimation.fitted.conditioning import eliminate

# Up to these, W itself is the quicker to invert, and rounding in it leaves I good to six digits.
SHORT, LARGEST_LOADING = 24, 1e4


class ExplicitInverse:
    def __init__(self, loadings: np.ndarray) -> None:
        lower = np.linalg.cholesky(loadings @ loadings.mT + np.eye(loadings.shape[1]))
        self.log_det = float(2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum())
        root = lower_inverse(lower)
        self._loadings, self._matrix = loadings, root.mT @ root

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._matrix @ columns

    def times_loadings(self) -> np.ndarray:
        return self._matrix @ self._loadings

    def diagonal(self) -> np.ndarray:
        return self._matrix.diagonal(axis1=1, axis2=2)

    def squared_between(self, basis: np.ndarray) -> np.ndarray:
        """Σ Bᵀ (W⁻¹ ∘ W⁻¹) B."""
        return flat(basis).T @ flat(self._matrix**2 @ basis)


class FactoredInverse:
    """W⁻¹ = I − E Eᵀ, with no matrix of a subject's length squared."""

    def __init__(self, loadings: np.ndarray) -> None:
        n, _, m = loadings.shape
        triangle = eliminate(np.concatenate([loadings, np.zeros((n, m, m))], axis=1), m).triangle
        self.log_det = float(2 * np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).sum())
        self._root = np.linalg.inv(triangle)
        self._explained = loadings @ self._root

    def times(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._explained @ (self._explained.mT @ columns)

    def times_loadings(self) -> np.ndarray:
        return self._explained @ self._root.mT

    def diagonal(self) -> np.ndarray:
        return 1 - np.einsum("srk,srk->sr", self._explained, self._explained)

    def squared_between(self, basis: np.ndarray) -> np.ndarray:
        explained = self._explained
        each = (explained.mT[:, None] * basis.mT[:, :, None]) @ explained[:, None]
        pairs = np.tensordot(each, each, ((0, 2, 3), (0, 2, 3)))
        return flat(basis).T @ flat(basis * (2 * self.diagonal()[..., None] - 1)) + pairs


def inverse_of(loadings: np.ndarray) -> ExplicitInverse | FactoredInverse:
    short = loadings.shape[1] <= SHORT and np.abs(loadings).max() < LARGEST_LOADING
    return ExplicitInverse(loadings) if short else FactoredInverse(loadings)


def flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])
