"""The model's parameters, as a pytree and as the paper's vector θ."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.theta import VARIANCES, theta_layout
from jaxmixed.vech import vech_indices, vech_positions, vech_size

Array = Any  # a NumPy array, a JAX array or a tracer


class Params(NamedTuple):
    """β of shape (q,), the symmetric Γ of shape (m, m) and the scalar σ²."""

    mean_coef: Array
    random_cov: Array
    noise_var: Array


def require_float64(*trees: Any) -> None:
    """Refuse to run in single precision, where the likelihood would be quietly wrong."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise TypeError(
            "jaxmixed.core needs float64: call it, and any jit or grad around it, "
            "inside `with jax.enable_x64(True):`."
        )
    for leaf in jax.tree.leaves(trees):
        dtype = getattr(leaf, "dtype", None)
        if dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64:
            raise TypeError(
                f"jaxmixed.core needs float64 but was given {dtype}: "
                "create the arrays inside `with jax.enable_x64(True):`."
            )


def vech(matrix: Array) -> Array:
    """The upper triangle of the symmetric part, so that gradients in the matrix come out symmetric."""
    matrix = jnp.asarray(matrix)
    return ((matrix + matrix.T) / 2)[vech_indices(len(matrix))]


def to_vector(params: Params) -> Array:
    """θ = (β, vech Γ, σ²), with vech in `np.triu_indices` order."""
    require_float64(params)
    layout = theta_layout(len(params.mean_coef))
    return layout.join(params.mean_coef, vech(params.random_cov), params.noise_var, jnp)


def from_vector(theta: Array, random_basis: int) -> Params:
    """The inverse of `to_vector`, for a Γ with `random_basis` rows."""
    require_float64(theta)
    n_mean = len(theta) - VARIANCES.size(vech_size(random_basis))
    if n_mean < 0:
        raise ValueError(f"θ has {len(theta)} entries, too few for a Γ with {random_basis} rows.")
    layout = theta_layout(n_mean)
    return Params(theta[layout.mean], theta[layout.cov][vech_positions(random_basis)], theta[layout.noise])
