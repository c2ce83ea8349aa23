"""A shortcut in conditioning, for subjects with hardly more rows than Γ has directions.

With rows scaled to unit noise and A = Z L, a subject's covariance is I + A Aᵀ. Inverting that small matrix
is several times faster than the QR of `conditioning.py`, but loses as many digits as A Aᵀ is large.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.estimation.problem.batches import make_batch
from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.rows import Rows

SPARE_ROWS = 8
# Of a row's variance between subjects to that of its noise. Eleven digits are left.
LARGEST_RATIO = 1e5


@dataclass(frozen=True, eq=False)
class ShortSubjects:
    """Arrays have the axes (subjects, length, ...). Padding has a root of zero."""

    root: np.ndarray  # one over the noise's standard deviation
    design: np.ndarray
    mean: np.ndarray
    residual: np.ndarray  # from the mean, times the root
    loadings: np.ndarray  # A
    signal: np.ndarray  # A Aᵀ

    @classmethod
    def of(
        cls, model: Model, params: FactoredParams, rows: Rows, part: tuple[np.ndarray, int]
    ) -> ShortSubjects | None:
        """None where the shortcut would be slow or inexact."""
        if part[1] > params.cov_factor.shape[1] + SPARE_ROWS:
            return None
        batch = make_batch(rows, model.noise, *part)
        root, loadings = (
            batch.root / np.sqrt(params.noise_var),
            _times(model.random(batch.time), params.cov_factor),
        )
        loadings *= root[..., None]
        signal = loadings @ loadings.mT
        if not signal.diagonal(axis1=1, axis2=2).max() < LARGEST_RATIO:
            return None
        design = model.mean(batch.time, batch.covariates)
        mean = _times(design, params.mean_coef[:, None])[..., 0]
        return cls(root, design, mean, (batch.value - mean) * root, loadings, signal)

    @property
    def _covariance(self) -> np.ndarray:
        return self.signal + np.eye(self.signal.shape[1])

    def standard_effects(self) -> np.ndarray:
        """The means of e, (subjects, k), where γ = L e."""
        return (self.loadings.mT @ np.linalg.solve(self._covariance, self.residual[..., None]))[..., 0]

    def at_rows(self, mean_root: np.ndarray) -> tuple[np.ndarray, ...]:
        """Estimates and their variances from γ and from β, with the padding; and the subjects' distances."""
        inverse, sd = np.linalg.inv(self._covariance), 1 / np.where(self.root > 0, self.root, 1.0)
        left = inverse @ self.residual[..., None]
        # Each form of the leverage keeps its digits where the other would cancel.
        free = inverse.diagonal(axis1=1, axis2=2)
        leverage = np.where(free < 0.5, 1 - free, np.einsum("sij,sji->si", self.signal, inverse).clip(0))
        moved = (inverse * self.root[:, None]) @ _times(self.design, mean_root)
        return (
            self.mean + (self.signal @ left)[..., 0] * sd,
            leverage * sd**2,
            np.einsum("sij,sij->si", moved, moved) * sd**2,
            np.einsum("si,si->s", left[..., 0], self.residual),
        )


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As one product, where NumPy would make one for each subject."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
