"""What is fitted, in the user's units and with every choice made: enough to fit new data the same way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.noise import CONSTANT_NOISE, Noise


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
class Model:
    mean: MeanDesign
    random: Basis
    rank: int
    reml: bool = False
    mean_penalty: MeanPenalty | None = None
    cov_prior: CovariancePrior | None = None
    noise: Noise = CONSTANT_NOISE
    known_variances: bool = False
    has_custom_penalty: bool = False
    custom_penalty: Callable[[Any], Any] | None = None  # code, so a saved or pickled fit loses it

    @property
    def tuning_dof(self) -> float:
        """Effective parameters that were estimated outside the objective, and are fixed within it."""
        return self.noise.dof + (self.cov_prior.dof if self.cov_prior else 0)

    @property
    def mean_strength(self) -> float:
        """ζ; 0 without a penalty on the mean."""
        return self.mean_penalty.strength if self.mean_penalty else 0.0
