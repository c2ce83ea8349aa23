"""The marginal log-likelihood, written once, and what follows from it by differentiation."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.checks import check_params, moving_with
from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elementwise import inverse_factor
from jaxmixed.core.nested import Nested, nested_sum
from jaxmixed.core.params import Array, NestedParams, Params, require_float64, to_vector
from jaxmixed.core.subject_sum import subject_sum
from jaxmixed.core.theta import theta_blocks
from jaxmixed.core.vech import vech_size
from jaxmixed.errors import DataError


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


def _check_data(data: Any, *, nested: bool = False) -> None:
    if isinstance(data, Nested) and not nested:
        raise TypeError(
            "This takes data of one level. Make them with integrate_within(within_cov, noise_var, data), and "
            "give the same σ² here."
        )
    if not isinstance(data, Compressed | Nested):
        raise TypeError(
            f"data must come from compress, compress_nested or to_core(); this is a {type(data).__name__}."
        )
    require_float64(data)


def check_arguments(params: Any, data: Any, *, nested: bool = False) -> Any:
    """The parameters as arrays, if they suit the data. Both may be of two levels if `nested`."""
    _check_data(data, nested=nested)
    params = check_params(params, len(data.leftover) - 1, data.sizes)
    if isinstance(data, Nested) or data.integrated_at is None:
        return params
    return params._replace(noise_var=moving_with(params.noise_var, data.integrated_at))


_log_likelihood = jax.jit(vector_log_likelihood)
_hessian = jax.jit(jax.hessian(vector_log_likelihood))


def log_likelihood(params: Params | NestedParams, data: Compressed | Nested | tuple) -> Array:
    """The marginal log-likelihood. It is smooth in Γ and Δ, also where they are singular.

    For groups with their own spread, `data` is a tuple of each one's data, and the covariances and σ² have a
    leading axis of groups.
    """
    if type(data) is not tuple:
        return _log_likelihood(to_vector(check_arguments(params, data, nested=True)), data)
    for own in data:
        _check_data(own, nested=True)
    mean_coef, *variances = params
    if not data or any(np.shape(part)[:1] != (len(data),) for part in variances):
        raise DataError(
            f"For data of {len(data)} groups, the covariances and σ² need a first axis that long."
        )
    return sum(
        log_likelihood(type(params)(mean_coef, *own), rows)
        for rows, *own in zip(data, *variances, strict=True)
    )


def information(params: Params | NestedParams, data: Compressed | Nested) -> Array:
    """The paper's I(θ): minus the Hessian in θ = (β, vech Γ, σ²), divided by the number of subjects."""
    params = check_arguments(params, data, nested=True)
    n_subjects = data.n_subjects if isinstance(data, Nested) else jnp.sum(data.blocks.shares)
    return -_hessian(to_vector(params), data) / n_subjects


def _gls(random_cov: Array, noise_var: Array, data: Compressed) -> tuple[Array, Array, Array]:
    """β̂, its covariance and log|Σ Fᵀ W⁻¹ F|. l is quadratic in β, so one Newton step is exact."""
    _check_data(data)

    def gradient(mean_coef: Array) -> Array:
        return jax.grad(lambda coef: log_likelihood(Params(coef, random_cov, noise_var), data))(mean_coef)

    zero = jnp.zeros(len(data.leftover) - 1)
    pivots, inverse = inverse_factor(-jax.jacfwd(gradient)(zero))
    covariance = inverse.T @ (inverse / pivots[:, None])
    return covariance @ gradient(zero), covariance, jnp.sum(jnp.log(pivots))


def gls(random_cov: Array, noise_var: Array, data: Compressed) -> tuple[Array, Array]:
    """The generalized least-squares β for known variances, (q,), and its covariance, (q, q)."""
    return _gls(random_cov, noise_var, data)[:2]


def restricted_log_likelihood(random_cov: Array, noise_var: Array, data: Compressed) -> Array:
    """The REML log-likelihood, with lme4's constant."""
    mean_coef, _, log_det = _gls(random_cov, noise_var, data)
    at_best_mean = log_likelihood(Params(mean_coef, random_cov, noise_var), data)
    return at_best_mean - (log_det - len(mean_coef) * np.log(2 * np.pi)) / 2
