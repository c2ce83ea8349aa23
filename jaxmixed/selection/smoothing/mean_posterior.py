"""β integrated out under its prior, from the cross-products of the mean's columns and the values."""

from __future__ import annotations

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.runtime.lazy import lazy


class MeanPosterior:
    """With β = prior_factor @ e, the prior of e is standard normal. `products` are [F x]ᵀ W⁻¹ [F x]."""

    def __init__(self, products: np.ndarray, prior_factor: np.ndarray, height_row: np.ndarray) -> None:
        products, q = (products + products.T) / 2 + np.outer(height_row, height_row), len(prior_factor)
        lower = _precision_factor(products[:q, :q], prior_factor)
        self._white_root = np.linalg.inv(lower).T
        self.root = prior_factor @ self._white_root
        self.white_coef = self._white_root @ (products[q, :q] @ self.root)
        self.coef = prior_factor @ self.white_coef
        self.to_residual = np.append(-self.coef, 1.0)
        # What the deviance has besides log|W| and the residuals' squares.
        self.cost = self.white_coef @ self.white_coef + 2 * np.log(lower.diagonal()).sum()
        self.cost += (height_row @ self.to_residual) ** 2

    @lazy
    def white_information(self) -> np.ndarray:
        """The share of e's prior variance that the data remove; its trace is the mean's effective size."""
        return np.eye(len(self._white_root)) - self._white_root @ self._white_root.T

    @property
    def to_errors(self) -> np.ndarray:
        """From [F x] to [F root, x − F β]."""
        return np.column_stack([np.pad(self.root, ((0, 1), (0, 0))), self.to_residual])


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
