"""Validation of the options that say how to fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmixed import checks
from jaxmixed.distributed.cluster import Cluster
from jaxmixed.errors import DataError
from jaxmixed.model.model import Model, Parameters
from jaxmixed.solvers.driver import METHODS, Method

PARAMETER_NAMES = ("mean_coef", "random_cov", "noise_var")


def make_method(
    name: str, tol: Any, max_steps: Any, optimizer: Any, cluster: Cluster, **extensions: bool
) -> Method:
    """`extensions` says which of the options that the paper's EM has no step for are in use."""
    checks.choice("method", name, METHODS)
    if name == "auto" and (optimizer is not None or extensions.get("penalty")):
        name = "optax"
    if optimizer is not None and name != "optax":
        raise DataError(f"optimizer belongs to method='optax', not to method={name!r}.")
    if name == "em" and (used := [option for option, in_use in extensions.items() if in_use]):
        raise DataError(
            f"method='em' maximizes the plain likelihood and cannot take {used[0]}. Use method='auto'."
        )
    if name in ("em", "optax") and not cluster.threads:
        raise DataError(f"method={name!r} runs on one device. With several, use method='auto' or 'newton'.")
    steps = None if max_steps is None else checks.integer("max_steps", max_steps, 0)
    return Method(name, checks.number("tol", tol, zero=True), steps, optimizer)


def start_parameters(start: Any, model: Model, name: str = "start") -> Parameters | None:
    """From a Fit, a `core.Params`, a tuple or a mapping. A number for Γ is that multiple of the identity."""
    if start is None:
        return None
    if isinstance(start, Mapping) and {"random_cov", "noise_var"} <= set(start) <= set(PARAMETER_NAMES):
        mean_coef, cov, noise_var = (start.get(key) for key in PARAMETER_NAMES)
    elif all(hasattr(start, key) for key in PARAMETER_NAMES):
        mean_coef, cov, noise_var = (getattr(start, key) for key in PARAMETER_NAMES)
    elif isinstance(start, tuple | list) and len(start) == 3:
        mean_coef, cov, noise_var = start
    else:
        raise DataError(f"{name} must be a Fit, or give random_cov, noise_var and optionally mean_coef.")
    m = model.random.size
    cov = float_array("random_cov", cov)
    factor = psd_root("random_cov", cov * np.eye(m) if cov.ndim == 0 else cov, m).T
    if mean_coef is not None and (mean_coef := float_array("mean_coef", mean_coef)).shape != (
        model.mean.size,
    ):
        raise DataError(f"mean_coef must have {model.mean.size} entries; got shape {mean_coef.shape}.")
    return Parameters(
        mean_coef, np.pad(factor, ((0, 0), (0, m - factor.shape[1]))), checks.number("noise_var", noise_var)
    )


def float_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{name} must hold numbers; got {values!r}.") from None
    if not np.isfinite(array).all():
        raise DataError(f"{name} must hold finite numbers.")
    return array


def psd_root(name: str, matrix: np.ndarray, size: int) -> np.ndarray:
    """K with independent rows and Kᵀ K = matrix, which must be symmetric and positive semi-definite."""
    if matrix.shape != (size, size):
        raise DataError(f"{name} must be {size} × {size}; got shape {matrix.shape}.")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = scale.max() or 1.0
    unit = matrix / scale / scale[:, None]
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if np.abs(unit - unit.T).max() > 1e-8 or values[0] < -1e-8:
        raise DataError(f"{name} must be symmetric and positive semi-definite.")
    positive = values > 1e-14 * size
    return (vectors[:, positive] * np.sqrt(values[positive])).T[::-1] * scale
