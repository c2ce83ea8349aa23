"""The covariance of a level's coefficients: which matrices it may be, and its prior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxmixed.core.params import Array
from jaxmixed.core.vech import n_cov_params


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

    def scaled(self, ratio: float) -> CovariancePrior:
        """The prior of `ratio` times the covariance."""
        tangents = None if self.tangents is None else ratio * self.tangents
        return CovariancePrior(self.strength, ratio * self.target, self.dof, tangents, self.ceiling)


class Covariance(ABC):
    """The matrices that a level's covariance may be. `size` is that of the level's basis."""

    prior: CovariancePrior | None = None
    includes_noise: ClassVar[bool] = False  # then σ² is no parameter, and keeps its start

    @abstractmethod
    def n_params(self, size: int) -> int:
        """The length of its block of θ."""

    def rank(self, size: int) -> int:
        """The highest rank that it can have."""
        return size


@dataclass(frozen=True, eq=False)
class Unstructured(Covariance):
    """Any covariance of rank at most `max_rank`. Its parameters are that many columns of a triangular factor.

    The paper's Γ has no limit and no prior; `smooth` shrinks it by a `prior`.
    """

    max_rank: int | None = None
    prior: CovariancePrior | None = None

    @classmethod
    def of_rank(cls, rank: int, size: int, prior: CovariancePrior | None = None) -> Unstructured:
        return cls(rank if rank < size else None, prior)

    def n_params(self, size: int) -> int:
        return n_cov_params(size, self.rank(size))

    def rank(self, size: int) -> int:
        return self.max_rank or size


@dataclass(frozen=True, eq=False)
class Marginal(Unstructured):
    """The covariance of the measurements themselves, for a basis that can pass through all of them.

    The data then tell only the sum of Γ and the noise. Γ stands for that sum, beside a negligible σ².
    """

    includes_noise: ClassVar[bool] = True


@dataclass(frozen=True)
class Known(Covariance):
    """A covariance that is not estimated: it keeps the value that the fit starts from."""

    def n_params(self, size: int) -> int:
        return 0


class Structured(Covariance):
    """A covariance that is a smooth function of a few parameters. A subclass needs `factor` and `nearest`."""

    kind: ClassVar[str]  # its name in a saved model

    @abstractmethod
    def factor(self, theta: Array, size: int) -> Array:
        """L of shape (size, k) with covariance L Lᵀ in the user's units, in JAX. Every θ must be valid."""

    @abstractmethod
    def nearest(self, cov: np.ndarray) -> np.ndarray:
        """The θ of `cov` if that has this structure, and otherwise of a similar matrix that has."""

    def n_params(self, size: int) -> int:
        return len(self.nearest(np.eye(size)))

    def to_stored(self) -> dict[str, Any]:
        """Plain JSON. A subclass with fields extends this and `from_stored`."""
        return {"kind": self.kind}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Structured:
        return cls()


def divergence(target_root: np.ndarray, ceiling: float) -> tuple[float, np.ndarray]:
    """(1 − ceiling) d(Γ⁻¹ Γ₀) + ceiling d(Γ₀⁻¹ Γ) with d(A) = tr A − log|A| − m, and its gradient in Γ.

    Both are taken in coordinates where Γ is the identity and Γ₀ is target_root target_rootᵀ.
    """
    inverse, identity = np.linalg.inv(target_root), np.eye(len(target_root))
    down, up = target_root @ target_root.T - identity, inverse.T @ inverse - identity
    log_ratio = 2 * np.linalg.slogdet(target_root)[1]
    value = (1 - ceiling) * (down.trace() - log_ratio) + ceiling * (up.trace() + log_ratio)
    return float(value), ceiling * up - (1 - ceiling) * down
