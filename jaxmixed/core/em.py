"""One subject's posterior, and the EM step of the paper's Appendix A as a `vmap` of it.

It uses the elementwise algebra of `subject_sum`. Through `Elimination` a step takes over twice as long.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elementwise import cross, decorrelate, inverse_factor
from jaxmixed.core.likelihood import check_arguments
from jaxmixed.core.params import Array, Params


class _Posterior(NamedTuple):
    """What a subject's rows say of its γ, with Λ = Γ / σ² and M = I + Z Λ Zᵀ."""

    effect: Array  # (m,): the posterior mean
    residual: Array  # (rows,): x − F β − Z effect
    root: Array  # (rows, m): A with Aᵀ A = Zᵀ M⁻¹ Z, so that the posterior covariance is Γ − Γ Aᵀ A Λ


@custom_vmap
def _posterior(params: Params, random: Array, mean: Array) -> _Posterior:
    """One subject's posterior, given its Zᵀ, (m, rows), and its [F x], (rows, q + 1). Γ may be singular."""
    relative_cov = params.random_cov / params.noise_var
    residual = jnp.einsum("rk...,k->r...", mean, jnp.append(-params.mean_coef, 1.0))
    columns = jnp.concatenate([random.swapaxes(0, 1), residual[:, None]], axis=1)
    pivots, white = decorrelate(random, relative_cov, columns)
    white = white * lax.rsqrt(pivots)[:, None]
    effect = jnp.tensordot(relative_cov, cross(white[:, -1:], white[:, :-1])[0], 1)
    return _Posterior(effect, residual - cross(effect[:, None], random)[0], white[:, :-1])


@_posterior.def_vmap
def _with_subjects_last(
    size: int, batched: list, params: Params, *own: Array
) -> tuple[_Posterior, _Posterior]:
    """`vmap` would put the subjects first. XLA vectorizes over the last axis, up to twice as fast."""
    found = _posterior.fun(params, *(jnp.moveaxis(array, 0, -1) for array in own))
    return _Posterior(*(jnp.moveaxis(array, -1, 0) for array in found)), _Posterior(True, True, True)


# Callers take one block of subjects at a time, so that memory does not grow with their number.
_posteriors = jax.vmap(_posterior, in_axes=(None, -1, -1), out_axes=-1)


@jax.jit
def _random_effects(params: Params, data: Compressed) -> Array:
    effects = lax.map(lambda block: _posteriors(params, *block).effect.T, tuple(data.blocks[:2]))
    return effects.reshape(-1, len(params.random_cov))[: data.n_subjects]


def random_effects(params: Params, data: Compressed) -> Array:
    """The BLUPs γ_i = Γ Z_iᵀ W_i⁻¹ (x_i − F_i β), of shape (subjects, m)."""
    check_arguments(params, data)
    return _random_effects(params, data)


def _expected_sums(params: Params, block: tuple[Array, ...]) -> tuple[Array, ...]:
    """A block's Σ Aᵀ A, its squared residuals, its Σ γ γᵀ, and both sides of its normal equations for β."""
    random, mean, count = block
    effect, residual, root = _posteriors(params, random, mean)
    information = cross(root, root) @ count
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
    check_arguments(params, data)
    return _em_step(params, data)
