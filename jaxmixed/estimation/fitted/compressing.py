"""A fit's parameters and rows in the forms of `jaxmixed.core`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmixed.core.compressed import Compressed, compress
from jaxmixed.core.nested import Nested, compress_nested
from jaxmixed.core.params import NestedParams, Params
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.threads import own_jax


def params_kind(model: Model) -> Any:
    """The class of `core` that holds this model's parameters."""
    return Params if model.within is None else NestedParams


def core_params(model: Model, params: FactoredParams) -> Params | NestedParams:
    """The parameters as `core` takes them. The variances of free groups have a leading axis of groups."""
    sets = [model.params_of(params, code) for code in range(len(params.groups))] or [params]
    variances = [(*own.covariances, own.noise_var) for own in sets]
    stacked = (np.array(part if model.has_free_groups else part[0]) for part in zip(*variances, strict=True))
    return params_kind(model)(params.mean_coef, *stacked)


def to_core(fit: Fitted) -> tuple[Any, Any]:
    """The parameters and the data. For free groups the data are a tuple, with each group's."""
    rows, model = fit.rows_for("to_core"), fit.model
    with own_jax():
        data = compressed(fit, model.mean(rows.time, rows.covariates), rows.value)
        if model.response.approximate:
            share = rows.n_owners / fit.description.n_subjects / len(data)
            missed = share * fit.criteria.loglik - _log_likelihood_of_sites(fit) / len(data)
            data = tuple(replace(own, log_weight=own.log_weight + 2 * missed) for own in data)
        return jax.device_put(core_params(model, fit.estimates)), data if model.has_free_groups else data[0]


def _log_likelihood_of_sites(fit: Fitted) -> float:
    rows, conditioner = fit.rows, fit.conditioner
    n_exact, constant = fit.model.beyond_normal(rows)
    deviance = np.sum(np.log(2 * np.pi * fit.noise_variance(rows) * np.ones(len(rows.time))))
    deviance += constant - n_exact * np.log(2 * np.pi * fit.estimates.noise_var)
    for group in conditioner.groups(rows):
        subjects = conditioner.eliminated(rows, group)
        deviance += subjects.log_det + subjects.products[-1, -1]
    return float(rows.log_jacobian - deviance / 2)


def level_designs(model: Model, rows: Rows) -> list[np.ndarray]:
    """Each level's design for the model's own covariances: a tied group's is multiplied by its map."""
    designs = [basis(rows.time) for basis in model.bases]
    for code, tie in enumerate(model.spread.ties if model.spread else ()):
        for design, own in zip(designs, tie.maps, strict=True):
            design[rows.group == code] = design[rows.group == code] @ own
    return designs


def noise_precisions(model: Model, rows: Rows) -> np.ndarray:
    """The σ² of each row's set of variances, over the row's noise variance."""
    precision = model.noise.precision(rows)
    precision = np.ones(len(rows.time)) if precision is None else precision
    if model.spread is None or model.spread.is_free:
        return precision
    return precision / np.array([tie.noise for tie in model.spread.ties])[rows.group]


def rows_by_set(model: Model, rows: Rows) -> list[np.ndarray]:
    """The positions of the rows that each set of variances serves."""
    codes = rows.group if model.has_free_groups else np.zeros(len(rows.time), dtype=np.intp)
    return [np.flatnonzero(codes == code) for code in range(model.n_sets)]


def compressed(fit: Fitted, mean_design: np.ndarray, values: np.ndarray) -> tuple[Compressed | Nested, ...]:
    """The fit's weighted rows with this design and these values, for each set of variances."""
    rows, model = fit.rows, fit.model
    root = (np.sqrt(rows.row_scales) * np.ones(len(rows.time)))[:, None]
    mean, values, precision = mean_design / root, values / root[:, 0], noise_precisions(model, rows)
    (random, *inner), (n_exact, constant) = level_designs(model, rows), model.beyond_normal(rows)

    def of_set(at: np.ndarray) -> Compressed | Nested:
        data: Any
        if inner:
            designs = mean[at], (random / root)[at], inner[0][at]
            data = compress_nested(*designs, values[at], rows.owner[at], rows.subject[at], precision[at])
        else:
            data = compress(mean[at], random[at], values[at], rows.subject[at], precision[at])
        share = len(at) / len(values)
        log_weight = data.log_weight + share * (2 * rows.log_jacobian - constant)
        return replace(data, n_obs=data.n_obs - share * n_exact, log_weight=log_weight)

    return tuple(map(of_set, rows_by_set(model, rows)))
