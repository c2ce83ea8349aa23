"""What is fitted, in the user's units and with every choice made: enough to fit new data the same way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign


class Parameters(NamedTuple):
    """β, a factor L with Γ = L Lᵀ, and σ², in the user's units and the paper's basis."""

    mean_coef: Any  # as a start value it may be None, for least squares
    cov_factor: np.ndarray
    noise_var: float


@dataclass(frozen=True, eq=False)
class MeanPenalty:
    """Subtracts (n / 2) ‖root β‖² from the log-likelihood: rootᵀ root = ζ Ω, with independent rows."""

    strength: float  # ζ; where curves have strengths of their own, the mean curve's
    root: np.ndarray


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """Shrinks Γ toward `target` as if `strength` more subjects had been seen whose covariance it is."""

    strength: float
    target: np.ndarray
    dof: float = 0.0  # effective parameters that reach Γ through a target fitted to the same data


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """The noise variance is σ² exp(basis(t) @ coef), held level beyond the domain."""

    basis: Basis
    coef: np.ndarray
    dof: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.exp(self.basis(np.clip(times, self.basis.low, self.basis.high)) @ self.coef)


@dataclass(frozen=True, eq=False)
class Model:
    mean: MeanDesign
    random: Basis
    rank: int
    reml: bool = False
    mean_penalty: MeanPenalty | None = None
    cov_prior: CovariancePrior | None = None
    noise_shape: NoiseShape | None = None
    known_variances: bool = False
    has_custom_penalty: bool = False
    custom_penalty: Callable[[Any], Any] | None = None  # code, so a saved or pickled fit loses it

    @property
    def tuning_dof(self) -> float:
        """Effective parameters that were estimated outside the objective, and are fixed within it."""
        return sum(part.dof for part in (self.noise_shape, self.cov_prior) if part is not None)

    def precision(self, times: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        """σ² over each row's noise variance; None when that is 1 throughout."""
        if self.noise_shape is None:
            return weights
        return (1.0 if weights is None else weights) / self.noise_shape(times)
