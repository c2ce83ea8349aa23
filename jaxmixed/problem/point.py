"""Parameter values as the solvers hold them, and the deviance's expansion around one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.theta import ThetaLayout, theta_layout
from jaxmixed.threads import lazy
from jaxmixed.vech import vech_multiplicity, vech_positions


@dataclass(frozen=True)
class WhitenedPoint:
    """Whitened parameters, with Γ = axes diag(spread²) axesᵀ and the spreads in falling order."""

    mean: np.ndarray
    axes: np.ndarray
    spread: np.ndarray
    noise_var: float
    dispersion: float = 1.0  # a family's

    @classmethod
    def from_factor(cls, mean: np.ndarray, factor: np.ndarray, noise_var: float) -> WhitenedPoint:
        """Γ = factor factorᵀ."""
        axes, spread, _ = np.linalg.svd(factor)
        if len(spread) < len(axes):
            spread = np.pad(spread, (0, len(axes) - len(spread)))
        return cls(mean, axes, spread, float(noise_var))

    @classmethod
    def from_cov(cls, mean: np.ndarray, cov: np.ndarray, noise_var: float) -> WhitenedPoint:
        variances, axes = np.linalg.eigh(cov)
        return cls(mean, axes[:, ::-1], np.sqrt(np.maximum(variances[::-1], 0)), float(noise_var))

    @property
    def layout(self) -> ThetaLayout:
        return theta_layout(len(self.mean))

    @property
    def factor(self) -> np.ndarray:
        return self.axes * self.spread

    @property
    def cov(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @lazy
    def units(self) -> np.ndarray:
        """A typical subject's standard deviation along each axis: the natural size of a step there."""
        return np.sqrt(self.spread**2 + self.noise_var)

    @property
    def frame(self) -> np.ndarray:
        """Local coordinates Γ' with Γ = frame Γ' frameᵀ, in which all curvatures are of one size."""
        return self.axes * self.units

    @lazy
    def local_spread(self) -> np.ndarray:
        """Γ' = diag(local_spread²) at this point."""
        return self.spread / self.units

    @property
    def fitted_rank(self) -> int:
        """The directions in which subjects differ by more than a ten-thousandth of the noise."""
        return int(np.sum(self.local_spread > 1e-4))

    def truncated(self, rank: int) -> WhitenedPoint:
        return replace(self, spread=self.spread * (np.arange(len(self.spread)) < rank))


@dataclass(frozen=True)
class Expansion:
    """A function's value, gradient and Hessian at a point, in (b, vech Γ', σ² / point.noise_var)."""

    point: WhitenedPoint
    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    def __add__(self, other: Expansion) -> Expansion:
        return Expansion(
            self.point, self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    @property
    def mean_gradient(self) -> np.ndarray:
        return self.gradient[self.point.layout.mean]

    @property
    def mean_hessian(self) -> np.ndarray:
        return self.hessian[self.point.layout.mean_block]

    @property
    def cov_gradient(self) -> np.ndarray:
        """The symmetric matrix G with d value = tr(G dΓ')."""
        m = len(self.point.spread)
        return (self.gradient[self.point.layout.cov] / vech_multiplicity(m))[vech_positions(m)]
