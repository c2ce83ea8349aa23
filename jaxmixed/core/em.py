"""The BLUPs, and the EM step of the paper's Appendix A, as a `vmap` of one subject's posterior."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.conditioning import Conditioned, condition
from jaxmixed.core.elementwise import inverse_factor
from jaxmixed.core.likelihood import check_arguments
from jaxmixed.core.params import Array, Params
from jaxmixed.core.vech import vech_positions


def _posteriors(params: Params, random: Array, mean: Array) -> tuple[Array, Conditioned]:
    """The posterior means of one block of subjects, (m, width), and the rest of their conditioning."""
    relative_cov = params.random_cov / params.noise_var
    residuals = jnp.einsum("rks,k->rs", mean, jnp.append(-params.mean_coef, 1.0))
    each = jax.vmap(condition, in_axes=(None, -1, -1, None), out_axes=-1)
    found = each(relative_cov, random.swapaxes(0, 1), residuals, np.ones(len(mean)))
    return relative_cov @ found.solved, found


@jax.jit
def _random_effects(params: Params, data: Compressed) -> Array:
    effects = lax.map(lambda block: _posteriors(params, *block)[0].T, tuple(data.blocks[:2]))
    return effects.reshape(-1, len(params.random_cov))[: data.n_subjects]


def random_effects(params: Params, data: Compressed) -> Array:
    """The BLUPs γ_i = Γ Z_iᵀ W_i⁻¹ (x_i − F_i β), of shape (subjects, m)."""
    return _random_effects(check_arguments(params, data), data)


def _expected_sums(params: Params, block: tuple[Array, ...]) -> tuple[Array, ...]:
    """A block's Σ Zᵀ V⁻¹ Z, squared residuals and Σ γ γᵀ, and both sides of its normal equations for β."""
    random, mean, count = block
    effect, found = _posteriors(params, random, mean)
    information, residual = (found.precision @ count)[vech_positions(len(random))], found.errors
    design = mean[:, :-1].swapaxes(0, 1).reshape(len(params.mean_coef), -1)
    return information, jnp.sum(residual**2), effect @ effect.T, design @ residual.ravel(), design @ design.T


@jax.jit
def _em_step(params: Params, data: Compressed) -> Params:
    def totals(at: Params) -> list[Array]:
        return [part.sum(axis=0) for part in lax.map(partial(_expected_sums, at), tuple(data.blocks[:3]))]

    v, cov = jnp.append(-params.mean_coef, 1.0), params.random_cov
    information, squares, outer, moment, gram = totals(params)
    noise_var = (squares + v @ data.leftover @ v + jnp.sum(information * cov)) / data.n_obs

    # Step 3 of the paper pairs the old γ_i with a covariance at the new σ².
    explained = cov @ totals(params._replace(noise_var=noise_var))[0] @ cov / noise_var
    random_cov = cov + (outer - explained) / jnp.sum(data.blocks.shares)

    pivots, inverse = inverse_factor(gram + data.leftover[:-1, :-1])
    step = inverse.T @ (inverse @ (moment + data.leftover[:-1] @ v) / pivots)
    return Params(params.mean_coef + step, (random_cov + random_cov.T) / 2, noise_var)


def em_step(params: Params, data: Compressed) -> Params:
    """Steps 1 to 4 of Appendix A, once."""
    return _em_step(check_arguments(params, data), data)
