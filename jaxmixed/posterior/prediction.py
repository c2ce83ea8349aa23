"""Subjects' curves, with intervals, at any times. `Fit` documents the arguments."""

from __future__ import annotations

from functools import cache
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.fitted.record import Fitted
from jaxmixed.io.frames import has_column, resolve_column
from jaxmixed.model.rows import Schedule
from jaxmixed.posterior.calibration import Calibration, Uncertainty, calibration_for
from jaxmixed.posterior.correction import (
    for_changing_noise,
    for_doubtful_scale,
    subject_half_widths,
    variance_errors,
)
from jaxmixed.posterior.request import SOURCES, Request, make_request
from jaxmixed.posterior.tables import normal_quantile, table_with_keys
from jaxmixed.posterior.times import positions_of


def predict(
    fit: Fitted,
    new: Any,
    history: Any = None,
    level: float = 0.95,
    derivative: int = 0,
    *,
    interval: Literal["curve", "observation"] = "curve",
    extrapolate: bool = False,
    uncertainty: Uncertainty = "corrected",
    replicates: int = 200,
    seed: Any = 0,
) -> pd.DataFrame:
    quantile = normal_quantile(level)
    checks.choice("interval", interval, ("curve", "observation"))
    if interval == "observation" and derivative:
        raise DataError("Noise has no derivative: use interval='curve' with derivative=1 or 2.")
    request = make_request(fit.individual, new, history, derivative, checks.flag("extrapolate", extrapolate))
    checks.choice("uncertainty", uncertainty, get_args(Uncertainty))
    calibration = cache(lambda record: calibration_for(record, uncertainty, level, replicates, seed))
    results = np.empty((3, len(request.source)))
    for at, part in request.parts():
        record = fit if part.groups[0][1] is None else fit.individual
        results[:, at] = _limits(
            record, part, quantile, interval == "observation", uncertainty != "plugin", calibration(record)
        )
    return _prediction_table(fit, request, *results)


def _limits(
    fit: Fitted,
    request: Request,
    quantile: float,
    with_noise: bool,
    corrected: bool,
    calibration: Calibration | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimates, standard errors and half-widths of a request with one group."""
    ((_, evidence, targets),), model = request.groups, fit.model
    estimate, variance = request.answer(fit.conditioner)
    if with_noise:
        variance += request.noise_variance(fit)
    half_width = quantile * np.sqrt(variance)
    if corrected and (errors := variance_errors(fit)) is not None:
        half_width = subject_half_widths(
            fit, errors, evidence, targets, request.derivative, variance, quantile
        )
        if with_noise and model.noise.changes_with_time and not model.noise_prior:
            half_width *= for_changing_noise(quantile, fit.description.n_obs, model.noise.dof)
    if corrected and model.noise_prior is not None:
        half_width *= for_doubtful_scale(fit, evidence, targets, quantile)
    se = np.sqrt(variance, out=variance)
    if calibration is not None:
        half_width = np.maximum(half_width, se * calibration.of_subjects(request, with_noise))
    return estimate, se, half_width


def noise_variance(fit: Fitted, times: Any) -> np.ndarray:
    positions = positions_of(fit, times, extrapolate=True)
    return fit.noise_variance(Schedule.at(positions)) * np.ones(len(positions))


def _prediction_table(
    fit: Fitted, request: Request, estimate: np.ndarray, se: np.ndarray, half_width: np.ndarray
) -> pd.DataFrame:
    frame, columns = request.frame, fit.description.columns
    names = [
        resolve_column(frame, name)
        for name in (*columns.subject_names, columns.time)
        if has_column(frame, name)
    ]
    keys = {name: frame[name].array.copy() for name in names if name in frame.columns}
    results = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - half_width,
        "upper": np.add(estimate, half_width, out=half_width),
        "source": pd.Categorical.from_codes(request.source, SOURCES),
    }
    return table_with_keys(keys, results, frame.index)
