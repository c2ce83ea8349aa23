"""The marginal log-likelihood, written once, and what follows from it by differentiation."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elementwise import inverse_factor
from jaxmixed.core.nested import Nested, nested_sum
from jaxmixed.core.params import Array, NestedParams, Params, require_float64, to_vector
from jaxmixed.core.subject_sum import subject_sum
from jaxmixed.core.theta import theta_blocks
from jaxmixed.core.vech import vech_size


def vector_log_likelihood(theta: Array, data: Compressed | Nested, response: Array = 1.0) -> Array:
    """l(θ) for θ = (β, the vech of each level's covariance, σ²), with the responses multiplied by `response`.

    With `response=0` its derivatives are the design's own sums, such as the expected information.
    """
    layout = theta_blocks(len(data.leftover) - 1, tuple(map(vech_size, data.sizes)))
    noise_var = theta[layout.noise.start]
    w = jnp.append(-theta[layout.mean], response) / jnp.sqrt(noise_var)
    point = jnp.concatenate([theta[layout.cov] / noise_var, w])
    subjects = nested_sum(point, data) if isinstance(data, Nested) else subject_sum(point, data.blocks)
    normalizer = data.n_obs * jnp.log(2 * np.pi * noise_var) - data.log_weight
    return -(normalizer + subjects + w @ data.leftover @ w) / 2


def require_one_level(*given: object) -> None:
    if any(isinstance(each, Nested | NestedParams) for each in given):
        raise TypeError(
            "Only log_likelihood and information take two levels, as NestedParams and Nested data. For this, "
            "give Params and the data from integrate_within(within_cov, noise_var, data)."
        )


def check_arguments(params: Any, data: Any, *, nested: bool = False) -> None:
    """Raises unless the parameters suit the data. Both may be of two levels if `nested`."""
    if not (nested and isinstance(params, NestedParams) and isinstance(data, Nested)):
        require_one_level(params, data)
    require_float64(params, data)
    needed = ((len(data.leftover) - 1,), *((size, size) for size in data.sizes), ())
    if (shapes := tuple(jnp.shape(part) for part in params)) != needed:
        names = "β, Γ, Δ and σ²" if len(data.sizes) > 1 else "β, Γ and σ²"
        raise ValueError(f"These data need {names} of shapes {needed}, not {shapes}.")


_log_likelihood = jax.jit(vector_log_likelihood)
_hessian = jax.jit(jax.hessian(vector_log_likelihood))


def log_likelihood(params: Params | NestedParams, data: Compressed | Nested) -> Array:
    """The marginal log-likelihood. It is smooth in Γ and Δ, also where they are singular."""
    check_arguments(params, data, nested=True)
    return _log_likelihood(to_vector(params), data)


def information(params: Params | NestedParams, data: Compressed | Nested) -> Array:
    """The paper's I(θ): minus the Hessian in θ = (β, vech Γ, σ²), divided by the number of subjects."""
    check_arguments(params, data, nested=True)
    n_subjects = data.n_subjects if isinstance(data, Nested) else jnp.sum(data.blocks.shares)
    return -_hessian(to_vector(params), data) / n_subjects


def _gls(random_cov: Array, noise_var: Array, data: Compressed) -> tuple[Array, Array, Array]:
    """β̂, its covariance and log|Σ Fᵀ W⁻¹ F|. l is quadratic in β, so one Newton step is exact."""
    require_one_level(data)

    def gradient(mean_coef: Array) -> Array:
        return jax.grad(lambda coef: log_likelihood(Params(coef, random_cov, noise_var), data))(mean_coef)

    zero = jnp.zeros(len(data.leftover) - 1)
    pivots, inverse = inverse_factor(-jax.jacfwd(gradient)(zero))
    covariance = inverse.T @ (inverse / pivots[:, None])
    return covariance @ gradient(zero), covariance, jnp.sum(jnp.log(pivots))


def gls(random_cov: Array, noise_var: Array, data: Compressed) -> tuple[Array, Array]:
    """The generalized least-squares β for known variances, (q,), and its covariance, (q, q)."""
    require_float64(random_cov, noise_var, data)
    return _gls(random_cov, noise_var, data)[:2]


def restricted_log_likelihood(random_cov: Array, noise_var: Array, data: Compressed) -> Array:
    """The REML log-likelihood, with lme4's constant."""
    require_float64(random_cov, noise_var, data)
    mean_coef, _, log_det = _gls(random_cov, noise_var, data)
    at_best_mean = log_likelihood(Params(mean_coef, random_cov, noise_var), data)
    return at_best_mean - (log_det - len(mean_coef) * np.log(2 * np.pi)) / 2
