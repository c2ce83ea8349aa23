"""The covariances that `smooth` tunes: those of its processes, and a level's, which may leave its process."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions, vech_size
from jaxmixed.model.covariance import divergence
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.priors import CEILING, Places, cov_and_jacobian


@dataclass(frozen=True, eq=False)
class Process:
    """The covariance of a curve's coefficients under the priors' structure, at given hyperparameters."""

    prior: np.ndarray  # (2, hyperparameters): their means and standard deviations
    standard: np.ndarray  # their values, in those standard deviations from those means
    places: Places
    added: np.ndarray | float = 0.0  # a further covariance, which does not depend on them

    @lazy
    def cov_and_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        cov, jacobian = cov_and_jacobian(self.prior, self.standard, self.places)
        return cov + self.added, jacobian

    @lazy
    def factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.cov_and_jacobian[0])

    @lazy
    def white_jacobian(self) -> np.ndarray:
        """(hyperparameters, m, m): the covariance's Jacobian, in coordinates where it is the identity."""
        inverse = np.linalg.inv(self.factor)
        return inverse @ self.cov_and_jacobian[1] @ inverse.T

    def moved(self, step: np.ndarray) -> Process:
        return replace(self, standard=self.standard + step)


@dataclass(frozen=True, eq=False)
class LevelCov:
    """A level's covariance. At first it is that of `process`, and its parameters are that one's.

    Once freed it is L Lᵀ for the factor `free`, held to the process by the weight of `strength` subjects.
    Its parameters are then vech D, for the covariance L exp(D) Lᵀ.
    """

    process: Process
    free: np.ndarray | None = None
    strength: float = 0.0

    @property
    def factor(self) -> np.ndarray:
        return self.process.factor if self.free is None else self.free

    @property
    def n_params(self) -> int:
        return len(self.process.standard) if self.free is None else vech_size(len(self.free))

    @property
    def jacobian(self) -> np.ndarray:
        """(vech size, hyperparameters): how D moves with the process's hyperparameters, until it is freed."""
        return self.process.white_jacobian[:, *vech_indices(len(self.factor))].T

    @lazy
    def penalty(self) -> tuple[float, np.ndarray, np.ndarray]:
        """−2 log of its prior density, with that one's gradient and the diagonal of its expected Hessian."""
        standard, m = self.process.standard, len(self.factor)
        if self.free is None:
            return standard @ standard, 2 * standard, np.full(len(standard), 2.0)
        value, gradient = divergence(np.linalg.solve(self.free, self.process.factor), CEILING)
        weights = self.strength * vech_multiplicity(m)
        return standard @ standard + self.strength * value, weights * gradient[vech_indices(m)], weights

    def moved(self, step: np.ndarray) -> LevelCov:
        if self.free is None:
            return LevelCov(self.process.moved(step))
        logs, axes = np.linalg.eigh(step[vech_positions(len(self.free))])
        return replace(self, free=self.free @ axes * np.exp(logs / 2) @ axes.T)
