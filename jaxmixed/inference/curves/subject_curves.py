"""The fitted subjects' curves on grids of the model's own time axis, for plots and reports."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.calibration import USUAL_LIMITS, Limits
from jaxmixed.inference.curves.prediction import predict
from jaxmixed.inference.curves.times import before_the_seam


def visits(fit: Fitted, subjects: np.ndarray) -> list[np.ndarray]:
    """For each subject's code, the positions of its rows in order of time, or of phase in the cycle."""
    evidence = fit.rows
    rows, owners = evidence.index.rows_of(subjects)
    rows = rows[np.lexsort((fit.model.random.wrap(evidence.time[rows]), owners))]
    return np.split(rows, np.cumsum(evidence.index.sizes[subjects])[:-1])


def predicted(
    fit: Fitted, rows: np.ndarray, times: np.ndarray, limits: Limits = USUAL_LIMITS, within: bool = True
) -> dict[str, np.ndarray]:
    """`predict`'s estimate, se, lower and upper for these rows' subjects and covariates, at `times`.

    Counts are per unit of exposure.
    """
    data = fit.subject_data("This")
    subject = data.subject[rows]
    if within:
        times = before_the_seam(fit, times)
        if data.first_visit is not None and data.axis.kind == "number":
            times = times + data.first_visit[subject]  # `predict` shifts plain numbers itself
    new = pd.DataFrame() if data.covariates is None else data.covariates.iloc[rows].reset_index(drop=True)
    for name, column in (
        data.columns.label_columns(data.labels, subject) | {data.columns.time: times}
    ).items():
        new[name] = column
    table = predict(fit, new, None, limits, extrapolate=True, within=within)  # that shift may round outward
    exposure = fit.model.response.exposure(np.array(fit.model.response.size or 1.0))
    return {name: table[name].to_numpy() / exposure for name in ("estimate", "se", "lower", "upper")}


def subject_curves(
    fit: Fitted, codes: np.ndarray, times: np.ndarray, within: bool, limits: Limits = USUAL_LIMITS
) -> dict[str, np.ndarray]:
    """The columns of `predicted` as arrays (subjects, k), at times (k,) or (subjects, k).

    The codes are of the independent subjects, or with `within` of the lowest level. A covariate keeps the
    value of the latest visit, or else of the first; with two levels, in a subject's first inner curve.
    """
    data, times = fit.subject_data("This"), np.broadcast_to(times, (len(codes), times.shape[-1]))
    subjects = codes if within else np.searchsorted(data.outer[0], codes)
    latest = [
        own[np.searchsorted(fit.model.random.wrap(data.time[own[1:]]), wanted, side="right")]
        for own, wanted in zip(visits(fit, subjects), times, strict=True)
    ]
    columns = predicted(fit, np.concatenate(latest), times.ravel(), limits, within or data.owners is None)
    return {name: column.reshape(times.shape) for name, column in columns.items()}
