"""Strengths of quadratic penalties, by the marginal likelihood of a Gaussian approximation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmixed.linalg import symmetric_inverse

# Relative to the data's information, these strengths are as good as none and as infinite.
WEAKEST, STRONGEST = 1e-9, 1e5


def marginal_strengths(
    precision: np.ndarray,
    moment: np.ndarray,
    penalties: Sequence[tuple[np.ndarray, np.ndarray]],
    least_free: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The λ_j for minimizing bᵀ precision b − 2 momentᵀ b + Σ λ_j ‖K_j b + c_j‖², given pairs (K_j, c_j).

    These are the Fellner–Schall updates. They start rough, since an infinite λ is often a local optimum.
    `least_free` holds each λ_j low enough to leave that many effective parameters in what it penalizes.
    """
    squares = np.array([root.T @ root for root, _ in penalties])
    pulls = np.array([root.T @ offset for root, offset in penalties])
    ranks = np.array([len(root) for root, _ in penalties])
    # At one unit, penalty and data are of the same order, whatever the scale of the problem.
    balanced = precision + np.tensordot(np.trace(precision) / np.einsum("jaa->j", squares), squares, 1)
    units = ranks / np.einsum("jab,ab->j", squares, symmetric_inverse(balanced))
    strengths = 1e-2 * units
    for _ in range(200):
        covariance = symmetric_inverse(precision + np.tensordot(strengths, squares, 1))
        estimate = covariance @ (moment - strengths @ pulls)
        roughness = np.array([np.sum((root @ estimate + offset) ** 2) for root, offset in penalties])
        free = np.maximum(ranks - strengths * np.einsum("jab,ab->j", squares, covariance), 1e-12)
        highest = np.minimum(STRONGEST * units * ranks**2, strengths * free / np.maximum(least_free, 1e-100))
        previous, strengths = (
            strengths,
            np.maximum(np.minimum(free / (roughness + 1e-200), highest), WEAKEST * units),
        )
        if np.abs(np.log(strengths / previous)).max() < 1e-3:
            break
    return strengths
