"""A problem as one `core.Compressed`, for solvers whose loops run inside JAX. Use under `own_jax`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Blocks, Compressed
from jaxmixed.core.params import Array, Params
from jaxmixed.estimation.problem.one_level import KernelProblem
from jaxmixed.estimation.problem.point import WhitenedPoint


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
