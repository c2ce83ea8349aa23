"""How far a covariance is from its target: the prior under which `smooth` both tunes and fits."""

from __future__ import annotations

import numpy as np


def divergence(target_root: np.ndarray, ceiling: float) -> tuple[float, np.ndarray]:
    """(1 − ceiling) d(Γ⁻¹ Γ₀) + ceiling d(Γ₀⁻¹ Γ) with d(A) = tr A − log|A| − m, and its gradient in Γ.

    Both are taken in coordinates where Γ is the identity and Γ₀ is target_root target_rootᵀ.
    """
    inverse, identity = np.linalg.inv(target_root), np.eye(len(target_root))
    down, up = target_root @ target_root.T - identity, inverse.T @ inverse - identity
    log_ratio = 2 * np.linalg.slogdet(target_root)[1]
    value = (1 - ceiling) * (down.trace() - log_ratio) + ceiling * (up.trace() + log_ratio)
    return float(value), ceiling * up - (1 - ceiling) * down
