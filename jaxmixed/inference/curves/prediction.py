"""Subjects' curves, with intervals, at any times. `Fit` documents the arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.readers.frames import has_column, resolve_column
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.marginal_design import marginal_design
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import marginal_of, warn_of_stray_average
from jaxmixed.inference.curves.calibration import Limits
from jaxmixed.inference.curves.curve import Pointwise
from jaxmixed.inference.curves.posterior import new_noise, subject_values, uncorrected_values
from jaxmixed.inference.curves.predictive import quantiles, spread
from jaxmixed.inference.curves.request import SOURCES, Part, make_request
from jaxmixed.inference.curves.scales import View, chain_rule
from jaxmixed.inference.curves.tables import normal_quantile, table_with_keys
from jaxmixed.inference.curves.times import positions_of, warn_of_unknown_noise
from jaxmixed.model.links import IDENTITY
from jaxmixed.model.rows import Schedule


def predict(
    fit: Fitted,
    new: Any,
    history: Any,
    limits: Limits,
    derivative: int = 0,
    interval: str = "curve",
    extrapolate: bool = False,
    scale: str = "data",
    average: str = "median",
    within: bool = True,
) -> pd.DataFrame:
    quantile = normal_quantile(limits.level)
    checks.choice("interval", interval, ("curve", "observation"))
    if interval == "observation" and derivative:
        raise DataError("Noise has no derivative: use interval='curve' with derivative=1 or 2.")
    flags = checks.flag("extrapolate", extrapolate), checks.flag("within", within)
    request = make_request(fit, new, history, derivative, *flags)
    z, calibration = quantile if limits.corrected else None, cache(limits.calibration)
    view, with_noise = View.of(fit, scale, average, derivative), interval == "observation"
    counted = with_noise and not fit.model.response.has_noise_var
    adds_noise = with_noise and not counted
    if counted and scale == "model":
        raise DataError("A family's measurements have no value on the model's scale. Use scale='data'.")
    if request.rows.owners_only and (with_noise or view.mean):
        raise DataError(
            "A measurement belongs to an inner curve, so interval='observation' and average='mean' need the "
            f"column {fit.description.columns.within!r}. For a new curve, give it a label that is not in use."
        )
    if view.mean:
        warn_of_stray_average(fit)
    results = np.empty((4, len(request.source)))
    for part in request.groups:
        (at, evidence, targets), record, rate = part, part.record(fit), None
        if derivative and view.link != IDENTITY:
            # A derivative in the data's units has the errors of a linear blend of those on the model's scale.
            curves = [
                uncorrected_values(record.conditioner, evidence, targets, k)[0] for k in range(derivative + 1)
            ]
            rate, blend = chain_rule(view.link, curves)
            targets = replace(targets, blend=blend)
        values, se = subject_values(record, evidence, targets, derivative, adds_noise, z)
        if with_noise:
            # What is as good as known has been measured already.
            warn_of_unknown_noise(fit, targets.time, bool(np.any(se**2 < 3 * fit.estimates.noise_var)))
        eta, half_width = values.estimate, values.half_width(quantile)
        if (calibrated := calibration(record)) is not None:
            multipliers = calibrated.of_subjects(evidence, targets, derivative, adds_noise)
            half_width = np.maximum(half_width, se * multipliers)
        if rate is not None or view.link == IDENTITY:
            eta = eta if rate is None else rate
            results[:, at] = eta, se, eta - half_width, eta + half_width
        else:
            results[:, at] = _carried_back(record, part, view, with_noise, eta, se, half_width)
            if view.mean and evidence is None and (marginal := marginal_of(fit)) is not None:
                results[0, at] = view.link.inverse(
                    marginal_design(fit)(targets.time, targets.covariates) @ marginal.coef
                )
        if scale == "data" and targets.size is not None:
            results[:, at] *= fit.model.response.exposure(targets.size)
        if counted:
            results[1:, at] = _of_measurements(record, targets.size, eta, half_width / quantile, quantile)
    frame, columns = request.frame, fit.description.columns
    named: dict[str, Any] = dict(zip(("estimate", "se", "lower", "upper"), results, strict=True))
    named["source"] = pd.Categorical.from_codes(request.source, SOURCES[: 3 + columns.nested])
    return table_with_keys(key_columns(frame, [*columns.subject_names, columns.time]), named, frame.index)


def _carried_back(
    fit: Fitted,
    part: Part,
    view: View,
    with_noise: bool,
    eta: np.ndarray,
    se: np.ndarray,
    half: np.ndarray,
) -> tuple[np.ndarray, ...]:
    link = view.link
    if not view.mean:
        return tuple(Pointwise(eta, se, np.inf).columns(half, link).values())
    # The noise is either averaged over or, for a new measurement, within the limits already.
    averaged = fit.model.response.has_noise_var and not with_noise
    noise = new_noise(fit, part.evidence, part.targets) if averaged else 0.0
    estimate, slope = (link.average(eta, se**2 + noise, order) for order in (0, 1))
    return estimate, se * slope, link.average(eta - half, noise), link.average(eta + half, noise)


def _of_measurements(
    fit: Fitted, size: np.ndarray | None, eta: np.ndarray, sd: np.ndarray, quantile: float
) -> tuple[np.ndarray, ...]:
    """A standard deviation and limits, under a family. Successes are a share of their trials."""
    assert size is not None
    per = size if fit.model.response.size_name == "trials" else 1.0
    lower, upper = (
        quantiles(fit, eta, sd, size, z, "interval='observation'") / per for z in (-quantile, quantile)
    )
    return spread(fit, eta, sd, size) / per, lower, upper


def noise_variance(fit: Fitted, times: Any) -> np.ndarray:
    if (family := fit.model.response.family) is not None:
        raise DataError(f"Under family={family.name!r} the noise follows the curve. See fit.family_params.")
    positions = positions_of(fit, times, extrapolate=True)
    return fit.noise_variance(Schedule.at(positions)) * np.ones(len(positions))


def key_columns(frame: pd.DataFrame, names: Sequence[Any]) -> dict[Any, Any]:
    """Copies of those of the columns that the table has."""
    found = [resolve_column(frame, name) for name in names if has_column(frame, name)]
    return {name: frame[name].array.copy() for name in found if name in frame.columns}
