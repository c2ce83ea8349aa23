"""The fitted subjects' curves on grids of the model's own time axis, for plots and reports."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmixed.results.conditioning import Targets

if TYPE_CHECKING:
    from jaxmixed.results.base import FitBase


def visits(fit: FitBase, subjects: np.ndarray) -> list[np.ndarray]:
    """For each subject's code, the positions of its rows in order of time."""
    evidence = fit._own_evidence
    rows, owners = evidence.index.rows_of(subjects)
    rows = rows[np.lexsort((evidence.rows.time[rows], owners))]
    return np.split(rows, np.cumsum(evidence.index.sizes[subjects])[:-1])


def time_spans(fit: FitBase) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's first and last time."""
    data = fit._subject_data("This")
    first, last = np.full(data.n_subjects, np.inf), np.full(data.n_subjects, -np.inf)
    np.minimum.at(first, data.subject, data.time)
    np.maximum.at(last, data.subject, data.time)
    return first, last


def subject_curves(fit: FitBase, subjects: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors, (subjects, k), at times (k,) or (subjects, k).

    A covariate keeps the value of the latest visit, and before the first visit that of the first.
    """
    rows, covariates = fit._own_evidence.rows, None
    times = np.broadcast_to(times, (len(subjects), times.shape[-1]))
    if rows.covariates is not None:
        latest = [
            own[np.maximum(np.searchsorted(rows.time[own], wanted, side="right") - 1, 0)]
            for own, wanted in zip(visits(fit, subjects), times, strict=True)
        ]
        covariates = rows.covariates[np.concatenate(latest)]
    targets = Targets(np.repeat(subjects, times.shape[1]), times.ravel(), covariates)
    estimate, variance = fit._conditioner.curves(fit._own_evidence, targets)
    return estimate.reshape(times.shape), np.sqrt(variance).reshape(times.shape)
