"""An objective with all its terms as one JAX function of a flat, well-scaled vector. Use under enable_x64."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elimination import decorrelate, inverse_factor
from jaxmixed.core.likelihood import log_likelihood
from jaxmixed.core.params import Array, Params
from jaxmixed.problem.point import Expansion, Point
from jaxmixed.problem.problem import Problem
from jaxmixed.solvers.custom_penalty import CustomPenalty, UserUnits
from jaxmixed.solvers.objective import Objective
from jaxmixed.solvers.quadratic import in_factor, n_cov_params
from jaxmixed.solvers.terms import Restriction, Ridge, Shrinkage
from jaxmixed.solvers.whitened import whitened_data
from jaxmixed.vech import vech_indices

# A direction with less curvature than this, per subject, is scaled as if it had this much.
LEAST_CURVATURE = 1e-5


class Chart(NamedTuple):
    """Coordinates z around a point: (b, L, log σ²) = origin + scaling @ z, with Γ = frame L Lᵀ frameᵀ."""

    origin: Array
    scaling: Array
    frame: Array

    @classmethod
    def around(cls, objective: Objective, total: Expansion, *, newton: bool) -> Chart:
        """With `newton`, the Hessian of the objective over 2 n is the identity at `total.point`.

        That holds only nearby. Otherwise just its three diagonal blocks are brought to a size of about 1.
        """
        problem, point, rank = objective.problem, total.point, objective.rank
        q, m, n_mean, size = problem.q, problem.m, problem.shape.mean - 1, problem.shape.random
        hessian = in_factor(total, rank)[1] / (2 * problem.sample.n_subjects)
        entries = n_mean + np.arange(size * size).reshape(size, size)
        origin = np.zeros(n_mean + size * size + 1)
        origin[:q], origin[-1] = point.mean, np.log(point.noise_var)
        origin[entries.diagonal()[:m]] = point.local_spread
        scaling = np.zeros((len(origin), len(origin)))
        if newton:
            column, row = (index[: n_cov_params(m, rank)] for index in vech_indices(m))
            free = np.r_[:q, entries[row, column], -1]
            scaling[np.ix_(free, free)] = _unit_curvature(hessian)
        else:
            free = entries[:m, :rank].ravel()
            scaling[:q, :q] = _unit_curvature(hessian[:q, :q])
            scaling[free, free] = max(float(np.linalg.norm(hessian[q:-1, q:-1], 2)), 1.0) ** -0.5
            scaling[-1, -1] = max(abs(hessian[-1, -1]), 1.0) ** -0.5
        return cls(origin, scaling, np.pad(point.frame, (0, size - m)))

    def _parts(self, z: Array) -> tuple[Array, Array, Array]:
        moved, size = self.origin + self.scaling @ z, len(self.frame)
        start = -1 - size * size
        return moved[:start], self.frame @ moved[start:-1].reshape(size, size), moved[-1]

    def params(self, z: Array) -> Params:
        mean, factor, log_noise = self._parts(z)
        return Params(mean, factor @ factor.T, jnp.exp(log_noise))

    def point(self, z: np.ndarray, objective: Objective) -> Point:
        mean, factor, log_noise = self._parts(z)
        problem = objective.problem
        return Point.from_factor(mean[: problem.q], factor[: problem.m, : objective.rank], np.exp(log_noise))


def _unit_curvature(hessian: np.ndarray) -> np.ndarray:
    """W with Wᵀ |hessian| W = I. The diagonal goes first, since a penalty can make parts of it huge."""
    scale = np.maximum(np.abs(hessian.diagonal()), 1.0) ** -0.5
    curvatures, directions = np.linalg.eigh(hessian * scale * scale[:, None])
    return scale[:, None] * (directions / np.sqrt(np.abs(curvatures) + LEAST_CURVATURE)) @ directions.T


class Traced(NamedTuple):
    """The arrays of an Objective, padded like the kernel's, with None for the terms that it lacks."""

    data: Compressed
    slope: Array
    offset: Array
    restricted: Array | None = None  # 1 for each real entry of b
    shrinkage: tuple[Array, Array, Array] | None = None  # strength, factor, and the identity on the padding
    to_user: UserUnits | None = None

    @classmethod
    def of(cls, objective: Objective) -> Traced:
        problem = objective.problem
        nothing, spare = np.zeros(problem.shape.mean - 1), (0, problem.shape.mean - 1 - problem.q)
        traced = cls(whitened_data(problem), nothing, nothing)
        for term in objective.terms:
            if isinstance(term, Ridge):
                traced = traced._replace(slope=np.pad(term.slope, spare), offset=np.pad(term.offset, spare))
            elif isinstance(term, Restriction):
                traced = traced._replace(restricted=np.pad(np.ones(problem.q), spare))
            elif isinstance(term, Shrinkage):
                traced = traced._replace(shrinkage=_padded_shrinkage(problem, term))
            elif isinstance(term, CustomPenalty):
                traced = traced._replace(to_user=UserUnits.of(problem))
            else:
                raise TypeError(f"{type(term).__name__} has no JAX form, which method='optax' needs.")
        return jax.device_put(traced)

    def __call__(self, params: Params, custom: CustomPenalty | None) -> Array:
        total = -2 * log_likelihood(params, self.data)
        total += jnp.sum((self.slope * params.mean_coef + self.offset) ** 2)
        if self.restricted is not None:
            precision = _mean_precision(params, self.data) + jnp.diag(self.slope**2)
            real = jnp.outer(self.restricted, self.restricted)
            padded = real * precision / (2 * np.pi) + jnp.diag(1 - self.restricted)
            total += jnp.sum(jnp.log(inverse_factor(padded)[0]))
        if self.shrinkage is not None:
            strength, factor, padding = self.shrinkage
            pivots, inverse = inverse_factor(params.random_cov + padding)
            log_ratio = jnp.sum(jnp.log(factor.diagonal() ** 2 / pivots))
            total += strength * (jnp.sum((inverse @ factor) ** 2 / pivots[:, None]) - log_ratio - len(factor))
        if custom is not None and self.to_user is not None:
            total += custom.deviance(params, self.to_user)
        return total


def _padded_shrinkage(problem: Problem, term: Shrinkage) -> tuple[Array, Array, Array]:
    size = problem.shape.random
    padding = np.diag(np.arange(size) >= problem.m).astype(np.float64)
    lower = np.linalg.qr(term.factor.T)[1].T
    return np.float64(term.strength), np.pad(lower, (0, size - problem.m)) + padding, padding


def _mean_precision(params: Params, data: Compressed) -> Array:
    """Σ Fᵀ W⁻¹ F. As a Hessian of the likelihood, its gradient would be a costly third derivative."""

    @jax.checkpoint
    def of_block(block: tuple[Array, Array]) -> Array:
        pivots, white = decorrelate(block[0], params.random_cov / params.noise_var, block[1][:, :-1])
        return jnp.tensordot(white, white / pivots[:, None], ((0, 2), (0, 2)))

    subjects = jax.lax.map(of_block, (data.blocks.random, data.blocks.mean)).sum(axis=0)
    return (subjects + data.leftover[:-1, :-1]) / params.noise_var
