"""The subjects' conditional distributions and the EM step of the paper's Appendix A."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elimination import decorrelate, inverse_factor
from jaxmixed.core.likelihood import check_arguments
from jaxmixed.core.params import Array, Params


def _conditional(params: Params, random: Array, mean: Array) -> tuple[Array, Array]:
    """Mean and covariance of one subject's γ given its data, in the form that does not invert Γ."""
    relative_cov = params.random_cov / params.noise_var
    residual = mean @ jnp.append(-params.mean_coef, 1.0)
    pivots, white = decorrelate(random, relative_cov, jnp.column_stack([random.T @ relative_cov, residual]))
    products = white[:, :-1].T @ (white / pivots[:, None])
    return products[:, -1], params.random_cov - params.noise_var * products[:, :-1]


def _over_subjects(of_subject: Callable, data: Compressed, reduce: Callable) -> Array:
    """vmap over the subjects of each block in turn, so that memory does not grow with their number."""

    def of_block(block: tuple[Array, ...]) -> Array:
        return jax.tree.map(reduce, jax.vmap(of_subject, in_axes=-1)(*block))

    return lax.map(of_block, tuple(data.blocks[:3]))


def _total(of_subject: Callable, data: Compressed) -> Array:
    add = partial(jnp.sum, axis=0)
    return jax.tree.map(add, _over_subjects(of_subject, data, add))


@jax.jit
def _random_effects(params: Params, data: Compressed) -> Array:
    effects = _over_subjects(lambda random, mean, _: _conditional(params, random, mean)[0], data, jnp.asarray)
    return effects.reshape(-1, len(params.random_cov))[: data.n_subjects]


def random_effects(params: Params, data: Compressed) -> Array:
    """The BLUPs γ_i = Γ Z_iᵀ W_i⁻¹ (x_i − F_i β), of shape (subjects, m)."""
    check_arguments(params, data)
    return _random_effects(params, data)


@jax.jit
def _em_step(params: Params, data: Compressed) -> Params:
    v = jnp.append(-params.mean_coef, 1.0)

    def expectations(random: Array, mean: Array, count: Array) -> tuple[Array, ...]:
        effect, covariance = _conditional(params, random, mean)
        residual = mean @ v - effect @ random
        squares = residual @ residual + count * jnp.sum(random * (covariance @ random))
        return squares, jnp.outer(effect, effect), residual @ mean[:, :-1], mean[:, :-1].T @ mean[:, :-1]

    squares, outer, moment, gram = _total(expectations, data)
    noise_var = (squares + v @ data.leftover @ v) / data.n_obs

    # Step 3 of the paper pairs the old γ_i with a covariance at the new σ².
    renewed = params._replace(noise_var=noise_var)
    spread = _total(lambda random, mean, count: count * _conditional(renewed, random, mean)[1], data)
    random_cov = (outer + spread) / jnp.sum(data.blocks.shares)

    pivots, inverse = inverse_factor(gram + data.leftover[:-1, :-1])
    step = inverse.T @ (inverse @ (moment + data.leftover[:-1] @ v) / pivots)
    return Params(params.mean_coef + step, (random_cov + random_cov.T) / 2, noise_var)


def em_step(params: Params, data: Compressed) -> Params:
    """Steps 1 to 4 of Appendix A, once."""
    check_arguments(params, data)
    return _em_step(params, data)
