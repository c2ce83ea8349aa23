"""What is fitted, in the user's units and with every choice made: enough to fit new data the same way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.noise import CONSTANT_NOISE, Noise
from jaxmixed.model.response import NORMAL, Response
from jaxmixed.model.robustness import Robustness
from jaxmixed.model.rows import Rows


@dataclass(frozen=True, eq=False)
class MeanPenalty:
    """Subtracts (n / 2) ‖root β‖² from the log-likelihood: rootᵀ root = ζ Ω, with independent rows."""

    strength: float  # ζ; where curves have strengths of their own, the mean curve's
    root: np.ndarray
    shapes: np.ndarray | None = (
        None  # (basis size, k): the shapes in which to test an effect, if they are fixed
    )


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """Shrinks Γ toward `target` as if `strength` more subjects had been seen whose covariance it is."""

    strength: float
    target: np.ndarray
    dof: float = 0.0  # effective parameters that reach Γ through a target fitted to the same data
    # (k, m, m): how the target moves with one prior standard deviation of each of its own parameters
    tangents: np.ndarray | None = None
    # Imagined subjects hardly stop Γ from growing. This share of the strength acts with the roles exchanged.
    ceiling: float = 0.0


@dataclass(frozen=True)
class NoisePrior:
    """Holds σ² near `target` as if `strength` more rows had been seen whose noise variance it is."""

    strength: float
    target: float
    doubt: float  # the posterior variance of a typical row's log noise variance

    @classmethod
    def holding(cls, noise_var: float, n_obs: int) -> NoisePrior:
        """So strong that `n_obs` rows cannot move σ²."""
        return cls(1e3 * n_obs, noise_var, 0.0)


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
    noise_prior: NoisePrior | None = None
    robustness: Robustness | None = None
    response: Response = NORMAL
    within: Basis | None = None  # of the curves within a subject
    within_prior: CovariancePrior | None = None

    @property
    def bases(self) -> tuple[Basis, ...]:
        """Of each level."""
        return (self.random,) if self.within is None else (self.random, self.within)

    @property
    def priors(self) -> tuple[CovariancePrior, ...]:
        """Of each level, if there are any."""
        return tuple(filter(None, (self.cov_prior, self.within_prior)))

    @property
    def tuning_dof(self) -> float:
        """Effective parameters that were estimated outside the objective, and are fixed within it."""
        return self.noise.dof + sum(prior.dof for prior in self.priors) + (self.robustness is not None)

    def beyond_normal(self, rows: Rows) -> tuple[int, float]:
        """The rows to leave out of N log 2πσ², and a constant to add to the normal deviance.

        Exact rows have no residuals, so without their normalizing terms they do not count at all.
        """
        n_exact, constant = 0, 0.0
        if (exact := self.noise.exact(rows)) is not None and (
            precision := self.noise.precision(rows)
        ) is not None:
            n_exact, constant = int(exact.sum()), float(np.log(precision[exact]).sum())
            constant += 2 * self.response.log_jacobian(self.response.link.inverse(rows.value[exact]))
        if self.robustness is not None and rows.scales is not None:
            constant += self.robustness.scale_deviance(rows.scales, self.noise.sizes(rows))
        elif rows.scales is not None:
            constant += float(self.noise.sizes(rows) @ np.log(rows.scales))
        return n_exact, constant

    def weighted(self, noise_var: float, n_obs: int) -> Model:
        """The normal model for sites. Their variances are known, so σ² is held."""
        if not self.response.approximate:
            return self
        return replace(self, response=NORMAL, noise_prior=NoisePrior.holding(noise_var, n_obs))

    @property
    def mean_strength(self) -> float:
        """ζ; 0 without a penalty on the mean."""
        return self.mean_penalty.strength if self.mean_penalty else 0.0
