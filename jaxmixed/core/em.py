"""The subjects' conditional distributions and the EM step of the paper's Appendix A."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elimination import cross, decorrelate, inverse_factor
from jaxmixed.core.likelihood import check_arguments
from jaxmixed.core.params import Array, Params


def _conditional(params: Params, random: Array, mean: Array) -> tuple[Array, Array]:
    """Mean and covariance of γ given the data, for a block of subjects, in a form that does not invert Γ."""
    relative_cov = params.random_cov / params.noise_var
    residual = jnp.einsum("rks,k->rs", mean, jnp.append(-params.mean_coef, 1.0))
    columns = jnp.concatenate([jnp.einsum("jrs,jk->rks", random, relative_cov), residual[:, None]], axis=1)
    pivots, white = decorrelate(random, relative_cov, columns)
    products = cross(white[:, :-1], white / pivots[:, None])
    return products[:, -1], params.random_cov[..., None] - params.noise_var * products[:, :-1]


def _over_blocks(of_block: Callable, data: Compressed) -> Array:
    """One block at a time, so that memory does not grow with the number of subjects."""
    return lax.map(lambda block: of_block(*block), tuple(data.blocks[:3]))


def _total(of_block: Callable, data: Compressed) -> Array:
    return jax.tree.map(partial(jnp.sum, axis=0), _over_blocks(of_block, data))


@jax.jit
def _random_effects(params: Params, data: Compressed) -> Array:
    effects = _over_blocks(lambda random, mean, _: _conditional(params, random, mean)[0].T, data)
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
        residual = jnp.einsum("rks,k->rs", mean, v) - cross(effect[:, None], random)[0]
        squares = jnp.sum(residual**2) + jnp.sum(count[None, None] * random * cross(covariance, random))
        design = mean[:, :-1].swapaxes(0, 1).reshape(len(v) - 1, -1)
        return squares, effect @ effect.T, design @ residual.ravel(), design @ design.T

    squares, outer, moment, gram = _total(expectations, data)
    noise_var = (squares + v @ data.leftover @ v) / data.n_obs

    # Step 3 of the paper pairs the old γ_i with a covariance at the new σ².
    renewed = params._replace(noise_var=noise_var)
    spread = _total(lambda random, mean, count: _conditional(renewed, random, mean)[1] @ count, data)
    random_cov = (outer + spread) / jnp.sum(data.blocks.shares)

    pivots, inverse = inverse_factor(gram + data.leftover[:-1, :-1])
    step = inverse.T @ (inverse @ (moment + data.leftover[:-1] @ v) / pivots)
    return Params(params.mean_coef + step, (random_cov + random_cov.T) / 2, noise_var)


def em_step(params: Params, data: Compressed) -> Params:
    """Steps 1 to 4 of Appendix A, once."""
    check_arguments(params, data)
    return _em_step(params, data)
