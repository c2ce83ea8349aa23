"""The model's parameters, as a pytree and as the paper's vector θ."""

from __future__ import annotations

from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.theta import theta_blocks
from jaxmixed.core.vech import vech_indices, vech_positions, vech_size
from jaxmixed.errors import DataError

Array = Any  # a NumPy array, a JAX array or a tracer


class Params(NamedTuple):
    """β of shape (q,), the symmetric Γ of shape (m, m) and the scalar σ²."""

    mean_coef: Array
    random_cov: Array
    noise_var: Array


class NestedParams(NamedTuple):
    """β, Γ, σ² and the symmetric Δ of shape (k, k), the covariance of the curves within a subject."""

    mean_coef: Array
    random_cov: Array
    within_cov: Array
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
        if isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64:
            raise TypeError(
                f"jaxmixed.core needs float64 but was given {dtype}: "
                "create the arrays inside `with jax.enable_x64(True):`."
            )


def vech(matrix: Array) -> Array:
    """The upper triangle of the symmetric part, so that gradients in the matrix come out symmetric."""
    matrix = jnp.asarray(matrix)
    return ((matrix + matrix.T) / 2)[vech_indices(len(matrix))]


def to_vector(params: Params | NestedParams) -> Array:
    """θ = (β, vech Γ, σ²), with vech in `np.triu_indices` order. vech Δ, if there is one, follows vech Γ."""
    require_float64(params)
    mean_coef, *covariances, noise_var = params
    shapes = [np.shape(part) for part in params]
    if (
        len(shapes[0]) != 1
        or np.size(noise_var) != 1
        or any(own != own[:1] * 2 or not own for own in shapes[1:-1])
    ):
        raise DataError(f"θ is made of a vector, square matrices and a number, not of shapes {shapes}.")
    return jnp.concatenate([jnp.asarray(mean_coef), *map(vech, covariances), jnp.reshape(noise_var, 1)])


@overload
def from_vector(theta: Array, random_basis: int) -> Params: ...
@overload
def from_vector(theta: Array, random_basis: int, within_basis: int) -> NestedParams: ...
def from_vector(theta: Array, random_basis: int, within_basis: int | None = None) -> Params | NestedParams:
    """The inverse of `to_vector`, for a Γ with `random_basis` rows and a Δ with `within_basis`."""
    require_float64(theta)
    sizes = (random_basis,) if within_basis is None else (random_basis, within_basis)
    if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise DataError(f"The sizes of the bases must be fixed positive whole numbers, not {sizes}.")
    if np.ndim(theta) != 1:
        raise DataError(
            f"θ must be a vector, not an array of shape {np.shape(theta)}. For many, use jax.vmap."
        )
    n_covs = tuple(map(vech_size, sizes))
    if (n_mean := len(theta) - theta_blocks(0, n_covs).size) < 0:
        raise DataError(f"θ has {len(theta)} entries, too few for a Γ with {random_basis} rows.")
    layout = theta_blocks(n_mean, n_covs)
    covariances = [theta[block][vech_positions(m)] for block, m in zip(layout.covs, sizes, strict=True)]
    kind: Any = Params if within_basis is None else NestedParams
    return kind(theta[layout.mean], *covariances, theta[layout.noise.start])
