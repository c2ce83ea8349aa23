"""The fitted subjects' curves on grids of the model's own time axis, for plots and reports."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.prediction import predict
from jaxmixed.inference.curves.times import before_the_seam


def visits(fit: Fitted, subjects: np.ndarray) -> list[np.ndarray]:
    """For each subject's code, the positions of its rows in order of time, or of phase in the cycle."""
    evidence = fit.rows
    rows, owners = evidence.index.rows_of(subjects)
    rows = rows[np.lexsort((fit.model.random.wrap(evidence.time[rows]), owners))]
    return np.split(rows, np.cumsum(evidence.index.sizes[subjects])[:-1])


def predicted(fit: Fitted, rows: np.ndarray, times: np.ndarray, **options: Any) -> dict[str, np.ndarray]:
    """`predict`'s estimate, se, lower and upper for these rows' subjects and covariates, at `times`.

    Counts are per unit of exposure.
    """
    data = fit.subject_data("This")
    subject = data.subject[rows]
    if options.get("within", True):
        times = before_the_seam(fit, times)
        if data.first_visit is not None and data.axis.kind == "number":
            times = times + data.first_visit[subject]  # `predict` shifts plain numbers itself
    new = pd.DataFrame() if data.covariates is None else data.covariates.iloc[rows].reset_index(drop=True)
    for name, column in (
        data.columns.label_columns(data.labels, subject) | {data.columns.time: times}
    ).items():
        new[name] = column
    table = predict(fit, new, extrapolate=True, **options)  # that shift may round past the domain's end
    exposure = fit.model.response.exposure(np.array(fit.model.response.size or 1.0))
    return {name: table[name].to_numpy() / exposure for name in ("estimate", "se", "lower", "upper")}


def subject_curves(
    fit: Fitted, subjects: np.ndarray, times: np.ndarray, **options: Any
) -> dict[str, np.ndarray]:
    """The columns of `predicted` as arrays (subjects, k), at times (k,) or (subjects, k).

    A covariate keeps the value of the latest visit, and before the first visit that of the first.
    """
    data, times = fit.subject_data("This"), np.broadcast_to(times, (len(subjects), times.shape[-1]))
    latest = [
        own[np.searchsorted(fit.model.random.wrap(data.time[own[1:]]), wanted, side="right")]
        for own, wanted in zip(visits(fit, subjects), times, strict=True)
    ]
    columns = predicted(fit, np.concatenate(latest), times.ravel(), **options)
    return {name: column.reshape(times.shape) for name, column in columns.items()}


def owner_curves(fit: Fitted, owners: np.ndarray, times: np.ndarray, **options: Any) -> dict[str, np.ndarray]:
    """`subject_curves` of the independent subjects, with the covariates of their first inner curves."""
    first = np.searchsorted(fit.subject_data("This").outer[0], owners)
    return subject_curves(fit, first, times, within=fit.model.within is None, **options)
