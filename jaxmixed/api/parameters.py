"""The checks of parameters that the user gives to a fit's `objective` and `with_params`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmixed import checks
from jaxmixed.core.params import require_float64
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.compressing import params_kind
from jaxmixed.estimation.fitted.given import Draws
from jaxmixed.estimation.fitted.objective import Point
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.families.family import estimated_form, named
from jaxmixed.model.params import COVARIANCE_NAMES

ROUNDING = 1e-5  # of a correlation; a sampler may have run in single precision


def _fields(fit: Fitted, params: Any, family_params: Any) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Each parameter by name, with the shape of one value of it. One set of variances serves all groups."""
    model, kind = fit.model, params_kind(fit.model)
    if isinstance(params, Mapping) and set(params) == set(kind._fields):
        params = kind(**params)
    if not isinstance(params, tuple | list) or len(params) != len(kind._fields):
        raise DataError(
            f"params must be a core.{kind.__name__} of {', '.join(kind._fields)}, as from fit.to_core()[0]; "
            f"got a {type(params).__name__}."
        )
    mean_coef, *variances = params
    found: dict[str, tuple[Any, tuple[int, ...]]] = {"mean_coef": (mean_coef, (model.mean.size,))}
    shapes = [*((level.size, level.size) for level in model.levels), ()]
    for name, value, shape in zip(kind._fields[1:], variances, shapes, strict=True):
        if name == "noise_var" and not model.response.has_noise_var:
            value = 1.0
        by_group = model.has_free_groups and np.ndim(value) > len(shape)
        found[name] = value, (model.n_sets, *shape) if by_group else shape
    own = named(model.response.family, fit.estimates.family)
    given = {} if family_params is None else family_params
    if not isinstance(given, Mapping) or not set(given) <= set(own):
        allowed = f"a mapping with any of {', '.join(own)}" if own else "left out, since this fit has none"
        raise DataError(f"family_params must be {allowed}.")
    return found | {f"family_params[{name!r}]": (given.get(name, own[name]), ()) for name in own}


def traced_point(fit: Fitted, params: Any, family_params: Any) -> Point:
    """One value of the parameters, which may be traced, so that only their shapes are checked."""
    require_float64(params, family_params)
    model, values = fit.model, []
    for name, (value, shape) in _fields(fit, params, family_params).items():
        values.append(value := jnp.asarray(value, dtype=np.float64))
        if value.shape != shape:
            raise DataError(f"{name} must have shape {shape}; got {value.shape}. For draws, use jax.vmap.")
    n, family = len(model.levels), model.response.family
    covs = [jnp.broadcast_to(cov + cov.mT, (model.n_sets, *cov.shape[-2:])) / 2 for cov in values[1 : n + 1]]
    return Point(
        values[0],
        tuple(zip(*covs, strict=True)),
        jnp.broadcast_to(values[n + 1], (model.n_sets,)),
        None if family is None else jnp.array(estimated_form(family, values[n + 2 :]), dtype=np.float64),
    )


def checked_draws(fit: Fitted, params: Any, family_params: Any) -> Draws:
    """The parameters with one leading axis of draws, which has length 1 for a single value."""
    model, fields, leading = fit.model, {}, set()
    for name, (value, shape) in _fields(fit, params, family_params).items():
        array = checks.float_array(name, value)
        cut = array.ndim - len(shape)
        if cut < 0 or array.shape[cut:] != shape or not array.size:
            raise DataError(f"{name} must have shape {shape}, after any axes of draws; got {array.shape}.")
        if name in COVARIANCE_NAMES:
            _check_covariances(name, array, model.levels[COVARIANCE_NAMES.index(name)].rank)
        elif name != "mean_coef" and array.min() <= 0:
            raise DataError(f"{name} must be above 0; got {array.min():g}.")
        leading.add(array.shape[:cut])
        fields[name] = array.reshape(-1, *shape)
    if len(leading - {()}) > 1:
        shapes = " and ".join(map(str, sorted(leading - {()})))
        raise DataError(f"The parameters must have the same axes of draws; got {shapes}.")
    count, n, family = max(map(len, fields.values())), len(model.levels), model.response.family
    mean_coef, *rest = (np.broadcast_to(own, (count, *own.shape[1:])) for own in fields.values())
    for name in family.probabilities if family else ():
        if (largest := fields[f"family_params[{name!r}]"].max()) >= 1:
            raise DataError(f"{name} is a probability, so it must be below 1; got {largest:g}.")

    def by_set(array: np.ndarray, *shape: int) -> np.ndarray:
        return np.broadcast_to(array.reshape(count, -1, *shape), (count, model.n_sets, *shape))

    covs = tuple(by_set((cov + cov.mT) / 2, *cov.shape[-2:]) for cov in rest[:n])
    of_family = np.reshape(estimated_form(family, rest[n + 1 :]), (len(rest) - n - 1, count)).T
    return Draws(mean_coef, covs, by_set(rest[n]), of_family)


def _check_covariances(name: str, covs: np.ndarray, rank: int) -> None:
    variances = np.abs(covs.diagonal(0, -2, -1))
    # A variance of zero may have come out as rounding of the others, with either sign.
    sd = np.sqrt(np.maximum(variances, 1e-9 * variances.max(axis=-1, keepdims=True)) + 1e-300)
    unit = covs / sd[..., None] / sd[..., None, :]
    if np.abs(unit - unit.mT).max() > ROUNDING or (values := np.linalg.eigvalsh(unit)).min() < -ROUNDING:
        raise DataError(f"{name} must be symmetric and positive semi-definite. For a factor L, give L @ L.T.")
    if (found := int(np.sum(values > 10 * ROUNDING, axis=-1).max())) > rank:
        raise DataError(
            f"{name} has rank {found}, and this model allows {rank}. Call with_params on a fit without rank=."
        )
