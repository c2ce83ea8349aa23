"""Checks of what users give to `core`. Shapes are always checked, and numbers unless they are traced."""

from __future__ import annotations

from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.custom_derivatives import SymbolicZero

from jaxmixed.core.params import Array, NestedParams, Params, require_float64
from jaxmixed.errors import DataError

# Whether `maximize` is differentiating its objective in the parameters.
SEARCHING = ContextVar("searching", default=False)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(name: str, given: Any) -> Array:
    """A float64 array from any array, list or column, with NaN for what is missing."""
    require_float64(given)
    if isinstance(given, jax.Array) or is_traced(given):
        array: Array = jnp.asarray(given)
    else:
        try:
            array = np.ma.filled(given.astype(float), np.nan) if np.ma.is_masked(given) else np.asarray(given)
            if array.dtype == object:  # as from a nullable column
                array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, not {array.dtype}.")
    return array if array.dtype == np.float64 else array.astype(np.float64)


def label_codes(name: str, labels: Any) -> np.ndarray:
    """Each row's position among the sorted labels."""
    if is_traced(labels):
        raise TypeError(f"{name} must be concrete labels: close over them.")
    array = np.asarray(labels)
    if array.ndim != 1:
        raise DataError(f"{name} has shape {array.shape}; it needs one label for each row.")
    # NumPy writes a NaN in a list of strings as "nan".
    missing = pd.isna(np.asarray(labels, object) if isinstance(labels, list | tuple) else array)
    if np.ma.is_masked(labels):
        missing = missing | np.ma.getmaskarray(labels)
    if missing.any():
        raise DataError(
            f"{name} has no label in {missing.sum()} of {len(array)} rows; drop those rows first."
        )
    try:
        return np.unique(array, return_inverse=True)[1]
    except TypeError:
        raise DataError(f"{name} mixes labels that cannot be sorted, such as numbers and text.") from None


def check_params(params: Any, n_mean: int, sizes: tuple[int, ...]) -> Any:
    """The parameters as arrays, if they suit a mean of `n_mean` columns and levels of these sizes."""
    kind: Any = NestedParams if len(sizes) > 1 else Params
    if not isinstance(params, tuple | list) or len(params) != len(kind._fields):
        raise TypeError(f"These data need a core.{kind.__name__}, not a {type(params).__name__}.")
    params = kind(*map(as_numbers, kind._fields, params))
    needed = ((n_mean,), *((size, size) for size in sizes), ())
    if (shapes := tuple(part.shape for part in params)) != needed:
        names = "β, Γ, Δ and σ²" if len(sizes) > 1 else "β, Γ and σ²"
        raise DataError(f"These data need {names} of shapes {needed}, not {shapes}.")
    return params


def check_rows(n_rows: int, **given: Any) -> list[Array]:
    """The designs, values and weights of long-format rows, in the order given. Weights are 1 by default."""
    if not n_rows:
        raise DataError("There are no rows.")
    if given["weights"] is None:
        given["weights"] = np.ones(n_rows)
    arrays = {name: as_numbers(name, array) for name, array in given.items()}
    for name, array in arrays.items():
        dimensions = 2 if name.endswith("design") else 1
        if array.ndim != dimensions or len(array) != n_rows:
            raise DataError(f"{name} has shape {array.shape}; it needs {dimensions} axes and {n_rows} rows.")
        if not is_traced(array) and not np.isfinite(np.asarray(array)).all():
            raise DataError(f"{name} holds a missing or infinite value; drop those rows first.")
        if name in ("mean_design", "values"):
            continue
        if is_traced(array):
            raise TypeError(
                f"compress needs a concrete {name}: close over it. To differentiate in it, use "
                "jax.vmap of subject_log_likelihood."
            )
        if not array.size:
            raise DataError(f"{name} has no columns.")
        arrays[name] = np.asarray(array)
    if np.any(arrays["weights"] <= 0):
        raise DataError("weights must be positive; drop the rows with no weight first.")
    return list(arrays.values())


@jax.custom_jvp
def moving_with(noise_var: Array, integrated_at: Array) -> Array:
    """σ² itself. It stops a `maximize` that would move σ² but not the one inside integrated data."""
    return noise_var


@partial(moving_with.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    if SEARCHING.get() and isinstance(tangents[1], SymbolicZero):
        raise TypeError(
            "maximize cannot use data that integrate_within made beforehand: they hold Δ / σ² fixed, which "
            "is another model. Start from NestedParams, and give log_likelihood the Nested data, or call "
            "integrate_within(params.within_cov, params.noise_var, data) inside the objective."
        )
    return primals[0], tangents[0]
