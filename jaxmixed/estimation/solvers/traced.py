"""An objective and its data in JAX, for solvers whose loops are compiled. Use under `own_jax`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Blocks, Compressed
from jaxmixed.core.likelihood import log_likelihood
from jaxmixed.core.params import Array, Params
from jaxmixed.core.theta import theta_blocks
from jaxmixed.core.vech import n_cov_params, vech_indices
from jaxmixed.estimation.problem.one_level import KernelProblem, on_kernel
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.solvers.objective import Objective
from jaxmixed.estimation.solvers.terms.ridge import Ridge

# A direction with less curvature than this, per subject, is scaled as if it had this much.
LEAST_CURVATURE = 1e-5


@jax.jit
def _whiten(random: Array, whiten: Array) -> Array:
    return jnp.einsum("jk,bjrs->bkrs", whiten, random)


def whitened_data(problem: KernelProblem) -> Compressed:
    """The data in the coordinates of a WhitenedPoint, padded like the kernel's."""
    shape = problem.shape
    chunks = problem.chunks + [chunk for batch in problem.unheld for chunk in problem.chunks_of(batch)]
    of_chunks = zip(*(chunk[:3] for chunk in chunks), strict=True)
    random, mean, count = (parts[0] if len(parts) == 1 else jnp.concatenate(parts) for parts in of_chunks)
    whiten = np.pad(problem.random.whiten, (0, shape.random - problem.m))
    # A unit cross-product for each padding column keeps the normal equations regular and its coefficient 0.
    padding = np.arange(shape.mean) >= problem.q
    padding[-1] = False
    leftover = problem.leftover + np.diag(padding)
    return Compressed(
        Blocks(_whiten(random, whiten), mean, count), leftover, float(problem.sample.n_obs), 0.0
    )


def padded_params(problem: KernelProblem, point: WhitenedPoint) -> Params:
    shape = problem.shape
    mean = np.pad(point.mean, (0, shape.mean - 1 - problem.q))
    return Params(mean, np.pad(point.cov, (0, shape.random - problem.m)), np.float64(point.noise_var))


def unpadded_point(problem: KernelProblem, params: Params) -> WhitenedPoint:
    mean, cov, noise_var = (np.asarray(part) for part in params)
    return WhitenedPoint.from_cov(mean[: problem.q], cov[: problem.m, : problem.m], float(noise_var))


class PaddedChart(NamedTuple):
    """Coordinates z around a point: (b, L, log σ²) = origin + scaling @ z, with Γ = frame L Lᵀ frameᵀ."""

    origin: Array
    scaling: Array
    frame: Array

    @classmethod
    def around(cls, objective: Objective, total: Expansion, *, newton: bool) -> PaddedChart:
        """The chart at `total.point`. With `newton`, the objective's Hessian over 2 n is the identity there.

        That holds only nearby. Otherwise just its three diagonal blocks are brought to a size of about 1.
        """
        problem, point, rank = on_kernel(objective.problem), total.point, objective.rank
        q, m, size = problem.q, problem.m, problem.shape.random
        coordinates = objective.coordinates(point)
        real, padded = coordinates.layout, theta_blocks(problem.shape.mean - 1, (size * size,))
        hessian = coordinates.derivatives(total)[1] / (2 * problem.sample.n_subjects)
        entries = padded.cov.start + np.arange(size * size).reshape(size, size)
        origin = np.zeros(padded.size)
        origin[:q], origin[padded.noise] = point.mean, np.log(point.noise_var)
        origin[entries.diagonal()[:m]] = point.local_spread
        scaling = np.zeros((len(origin), len(origin)))
        if newton:
            column, row = (index[: n_cov_params(m, rank)] for index in vech_indices(m))
            free = padded.join(np.arange(q), entries[row, column], padded.noise.start)
            scaling[np.ix_(free, free)] = _unit_curvature(hessian)
        else:
            free = entries[:m, :rank].ravel()
            scaling[:q, :q] = _unit_curvature(hessian[real.mean_block])
            scaling[free, free] = max(float(np.linalg.norm(hessian[real.cov, real.cov], 2)), 1.0) ** -0.5
            scaling[padded.noise, padded.noise] = (
                np.maximum(abs(hessian[real.noise, real.noise]), 1.0) ** -0.5
            )
        return cls(origin, scaling, np.pad(point.frame, (0, size - m)))

    def _parts(self, z: Array) -> tuple[Array, Array, Array]:
        moved, size = self.origin + self.scaling @ z, len(self.frame)
        layout = theta_blocks(len(moved) - size * size - 1, (size * size,))
        factor = self.frame @ moved[layout.cov].reshape(size, size)
        return moved[layout.mean], factor, moved[layout.noise.start]

    def params(self, z: Array) -> Params:
        mean, factor, log_noise = self._parts(z)
        return Params(mean, factor @ factor.T, jnp.exp(log_noise))

    def point(self, z: np.ndarray, objective: Objective) -> WhitenedPoint:
        mean, factor, log_noise = self._parts(z)
        problem = on_kernel(objective.problem)
        return WhitenedPoint.from_factor(
            mean[: problem.q], factor[: problem.m, : objective.rank], np.exp(log_noise)
        )


def _unit_curvature(hessian: np.ndarray) -> np.ndarray:
    """W with Wᵀ |hessian| W = I. The diagonal goes first, since a penalty can make parts of it huge."""
    scale = np.maximum(np.abs(hessian.diagonal()), 1.0) ** -0.5
    curvatures, directions = np.linalg.eigh(hessian * scale * scale[:, None])
    return scale[:, None] * (directions / np.sqrt(np.abs(curvatures) + LEAST_CURVATURE)) @ directions.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """An Objective as a pytree. Fits with the same `forms` and padded shapes share a compilation."""

    data: Compressed
    arrays: tuple[Any, ...]  # for each of `forms`
    forms: tuple[Callable[[Any, Params, Compressed], Array], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, objective: Objective) -> Traced:
        problem = on_kernel(objective.problem)
        # A ridge of zero, unless a real one replaces it, so that plain and penalized fits compile as one.
        terms = {term.traced: term.padded(problem) for term in (Ridge.zero(problem.q), *objective.terms)}
        return jax.device_put(cls(whitened_data(problem), tuple(terms.values()), tuple(terms)))

    def __call__(self, params: Params) -> Array:
        total = -2 * log_likelihood(params, self.data)
        for form, arrays in zip(self.forms, self.arrays, strict=True):
            total += form(arrays, params, self.data)
        return total
