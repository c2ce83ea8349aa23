"""The marginal log-likelihood, written once, and what follows from it by differentiation."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elimination import inverse_factor
from jaxmixed.core.params import Array, Params, require_float64, to_vector
from jaxmixed.core.subject_sum import subject_sum
from jaxmixed.theta import theta_layout


def vector_log_likelihood(theta: Array, data: Compressed, response: Array = 1.0) -> Array:
    """l(θ) for θ = (β, vech Γ, σ²), with the responses multiplied by `response`.

    With `response=0` its derivatives are the design's own sums, such as the expected information.
    """
    layout = theta_layout(len(data.leftover) - 1)
    noise_var = theta[layout.noise]
    w = jnp.append(-theta[layout.mean], response) / jnp.sqrt(noise_var)
    subjects = subject_sum(jnp.concatenate([theta[layout.cov] / noise_var, w]), data.blocks)
    normalizer = data.n_obs * jnp.log(2 * np.pi * noise_var) - data.log_weight
    return -(normalizer + subjects + w @ data.leftover @ w) / 2


def check_arguments(params: Params, data: Compressed) -> None:
    require_float64(params, data)
    q, m = len(data.leftover) - 1, data.blocks.random.shape[1]
    shapes = tuple(jnp.shape(part) for part in params)
    if shapes != ((q,), (m, m), ()):
        raise ValueError(f"These data need β, Γ and σ² of shapes {((q,), (m, m), ())}, not {shapes}.")


_log_likelihood = jax.jit(vector_log_likelihood)
_hessian = jax.jit(jax.hessian(vector_log_likelihood))


def log_likelihood(params: Params, data: Compressed) -> Array:
    """The marginal log-likelihood. It is smooth in Γ, also where Γ is singular."""
    check_arguments(params, data)
    return _log_likelihood(to_vector(params), data)


def information(params: Params, data: Compressed) -> Array:
    """The paper's I(θ): minus the Hessian in θ = (β, vech Γ, σ²), divided by the number of subjects."""
    check_arguments(params, data)
    return -_hessian(to_vector(params), data) / jnp.sum(data.blocks.shares)


def _gls(random_cov: Array, noise_var: Array, data: Compressed) -> tuple[Array, Array, Array]:
    """β̂, its covariance and log|Σ Fᵀ W⁻¹ F|. l is quadratic in β, so one Newton step is exact."""

    def slope(mean_coef: Array) -> Array:
        return jax.grad(lambda coef: log_likelihood(Params(coef, random_cov, noise_var), data))(mean_coef)

    zero = jnp.zeros(len(data.leftover) - 1)
    pivots, inverse = inverse_factor(-jax.jacfwd(slope)(zero))
    covariance = inverse.T @ (inverse / pivots[:, None])
    return covariance @ slope(zero), covariance, jnp.sum(jnp.log(pivots))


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
