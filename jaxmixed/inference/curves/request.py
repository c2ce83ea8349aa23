"""Rows to predict, grouped by what is known of their subjects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.labels import match_labels
from jaxmixed.data.observations import Observations
from jaxmixed.data.prepare import PredictionRows, observe_history, prediction_rows, table_for
from jaxmixed.data.readers.frames import has_column
from jaxmixed.data.readers.source import locator
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.evidence import Evidence
from jaxmixed.inference.curves.times import check_derivative, check_domain
from jaxmixed.model.design import encode_covariates
from jaxmixed.model.possible import check_possible, check_sizes
from jaxmixed.model.rows import Rows, Schedule

# The last is for a new inner curve of a known subject.
SOURCES = ("fit", "history", "mean", "subject")


class Part(NamedTuple):
    """The rows of a request that rest on one source of evidence, or on none."""

    at: np.ndarray | slice  # among the request's rows
    evidence: Rows | None
    targets: Schedule

    def record(self, fit: Fitted) -> Fitted:
        """The fit that answers it: the robust one for curves that have rows."""
        return fit if self.evidence is None or self.targets.owners_only else fit.individual


class Request(NamedTuple):
    """Rows to predict, and the evidence on their subjects."""

    frame: pd.DataFrame  # as the user gave it
    rows: Schedule
    source: np.ndarray  # positions in SOURCES
    groups: list[Part]


def make_request(
    fit: Fitted,
    new: Any,
    history: Any,
    derivative: int,
    extrapolate: bool,
    within: bool = True,
    origins: Observations | None = None,
) -> Request:
    """`origins` has first visits for subjects that neither the history nor the fit has."""
    columns, axis = fit.description.columns, fit.description.axis
    check_derivative(fit, derivative)
    given = None if history is None else read_history(fit, history)
    rows = prediction_rows(
        new, columns, axis, first_visit=first_visits(given, fit.data, origins), within=within
    )
    if given is not None and given.n_obs and len(rows.time) and not len(rows.labels):
        raise DataError(
            f"With history, the rows to predict need the column {columns.outer.own_subject_names[-1]!r}."
        )
    check_domain(fit, rows.time, extrapolate)
    schedule = schedule_of(fit, rows)
    # One more entry than labels: the last serves rows without a subject, whose code is −1.
    source = np.full(len(rows.labels) + 1, SOURCES.index("mean"), dtype=np.int8)
    code, is_new = np.zeros(len(source), dtype=np.intp), np.zeros(len(source), dtype=bool)
    evidence: dict[str, Evidence] = {}
    if fit.data is not None:
        evidence["fit"] = Evidence.of_fit(fit, rows.owners_only)
    if given is not None and given.n_obs:
        check_domain(fit, given.time, extrapolate, "history")
        evidence["history"] = Evidence.of_history(fit, given, rows.owners_only)
    for name, known in evidence.items():
        positions, new = known.find(rows.labels, rows.owners_only)
        found = np.flatnonzero(positions >= 0)
        source[found], code[found], is_new[found] = SOURCES.index(name), positions[found], new[found]
    source, groups = source[rows.subject], []
    for number, name in enumerate(SOURCES):
        if (mask := source == number).any():
            at: np.ndarray | slice = slice(None) if mask.all() else np.flatnonzero(mask)
            given_rows = evidence[name].rows if name in evidence else None
            n_subjects = 1 if given_rows is None else given_rows.n_subjects
            targets = replace(schedule.take(at), subject=code[rows.subject[at]], n_subjects=n_subjects)
            groups.append(Part(at, given_rows, targets))
    source[is_new[rows.subject]] = SOURCES.index("subject")
    return Request(rows.frame, schedule, source, groups)


def schedule_of(fit: Fitted, rows: PredictionRows) -> Schedule:
    """The rows to predict, with the covariates encoded and the trials or the exposure checked."""
    covariates = encode_covariates(fit.model.mean.encoding, rows.covariates)
    check_sizes(fit.model.response, rows.size, locator(rows.frame))
    size = fit.model.response.sizes(rows.size, len(rows.time))
    spread = fit.model.spread
    return Schedule(
        rows.subject,
        rows.time,
        rows.weights,
        covariates,
        len(rows.labels),
        size=size,
        group=None if spread is None else spread.codes(rows.covariates),
        owners_only=rows.owners_only,
    )


def read_history(fit: Fitted, history: Any, name: str = "the history") -> Observations:
    columns = fit.description.columns
    frame = table_for(history, columns)
    given, remedy = observe_history(frame, columns, fit.description.axis, fit.model.random.periodic), None
    check_possible(fit.model.response, given, locator(frame))
    if columns.weights is not None and not has_column(frame, columns.weights):
        remedy = f"Add the column {columns.weights!r}."
    elif columns.weights is None and fit.data is not None and fit.data.weights is not None:
        remedy = "To give them, fit with the weights as a column, not an array."
    if remedy and given.n_obs:
        warn_user(f"The fit has weights and {name} has none, so its rows get weight 1. {remedy}")
    return given


def first_visits(*tables: Observations | None) -> pd.Series | None:
    """Each subject's origin of time, from the first table that has the subject."""
    known = [
        pd.Series(t.first_visit, t.labels)
        for t in tables
        if t is not None and t.first_visit is not None and t.n_obs
    ]
    for later in known[1:]:
        known[0] = pd.concat([known[0], later[match_labels(known[0].index, later.index) < 0]])
    return known[0] if known else None
