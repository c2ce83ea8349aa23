"""New subjects drawn from a fitted model, as a table in the columns that it was fitted to."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.labels import outer_labels
from jaxmixed.data.prepare import observe_history, prediction_rows, table_for
from jaxmixed.data.readers.frames import get_column, has_column, resolve_column
from jaxmixed.data.readers.source import Source
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.request import first_visits, schedule_of
from jaxmixed.inference.curves.simulation import draw, generator, in_data_units, resampled_observations
from jaxmixed.inference.curves.times import check_domain
from jaxmixed.model.rows import Schedule

MAX_SIMULATED_SUBJECTS = 100_000_000


# Rows to draw, and the subjects' labels, the times and the covariates as the user writes them.
Design = tuple[Schedule, pd.Index, Any, pd.DataFrame | None]


def simulated_table(fit: Fitted, design: Any, seed: Any, n_subjects: int | None) -> pd.DataFrame:
    rng, columns = generator(seed), fit.description.columns
    if n_subjects is not None:
        n_subjects = checks.integer("n_subjects", n_subjects, 1, MAX_SIMULATED_SUBJECTS)
    rows, labels, times, covariates = (
        _own_design(fit, n_subjects, rng) if design is None else _given_design(fit, design, n_subjects)
    )
    drawn, response = draw(fit, rows, rng), fit.model.response
    truth = response.link.inverse(drawn.truth) * response.exposure(rows.size)
    values = in_data_units(fit, drawn)
    if drawn.censored is not None and columns.censored is None:
        values = _with_signs(values, drawn.censored)
    table = columns.label_columns(labels, rows.subject) | {columns.time: times, columns.value: values}
    for name, column in () if covariates is None else covariates.items():
        table.setdefault(name, column.array.copy())
    if rows.weights is not None:
        name = _unused("weights", table) if columns.weights is None else columns.weights
        table.setdefault(name, rows.weights.copy())
    for name, column in ((columns.size, rows.size), (columns.censored, drawn.censored)):
        if name is not None and column is not None:
            table.setdefault(name, column.copy())
    return pd.DataFrame(table | {_unused("truth", table): truth}, copy=False)


def _with_signs(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Censored values as the fit read them: numbers, and text such as <50."""
    cells, at = values.astype(object), np.flatnonzero(sides)
    cells[at] = [
        f"{'<' if side < 0 else '>'}{limit:.12g}" for side, limit in zip(sides[at], values[at], strict=True)
    ]
    return cells


def _own_design(fit: Fitted, n_subjects: int | None, rng: np.random.Generator) -> Design:
    if (data := fit.data) is None:
        raise DataError("This model was saved without its subjects' rows. Give simulate a design.")
    if n_subjects is not None:
        data = resampled_observations(fit, rng.integers(len(data.outer[1]), size=n_subjects))
    rows = fit.model.rows_of(data)
    return rows, data.labels, data.given_times(slice(None)), data.covariates


def _given_design(fit: Fitted, design: Any, n_subjects: int | None) -> Design:
    columns, axis = fit.description.columns, fit.description.axis
    frame, numbered = table_for(design, columns), columns.outer.own_subject_names[-1]
    if has_column(frame, numbered) == (n_subjects is not None):
        raise DataError(f"Give either a column {numbered!r} in the design or n_subjects, not both.")
    if n_subjects is not None:
        labels = np.repeat(np.arange(1, n_subjects + 1), len(frame))
        frame = frame.take(np.tile(np.arange(len(frame)), n_subjects))
        for name in columns.outer.own_subject_names:
            if not has_column(frame, name):
                frame[name] = labels
    origins = None
    if axis.since_first:
        measured = frame.copy(deep=False)
        measured[columns.value] = 0.0
        origins = first_visits(observe_history(measured, replace(columns, size=None, censored=None), axis))
    given = prediction_rows(frame, columns, axis, first_visit=origins)
    if given.owners_only:
        raise DataError(f"The design needs the column {columns.within!r}, which names each subject's curves.")
    check_domain(fit, given.time, None, "design")
    rows = replace(schedule_of(fit, given), owners=outer_labels(given.labels)[0] if columns.nested else None)
    if fit.model.spread is not None and rows.group is not None:
        labels = outer_labels(given.labels)[1] if columns.nested else given.labels
        rows = replace(rows, group=fit.model.spread.one_for_each(rows.group, rows.owner, labels))
    times = get_column(frame, resolve_column(frame, columns.time), Source.of(frame))
    return rows, given.labels, times.array.copy(), given.covariates


def _unused(name: str, table: dict[Any, Any]) -> str:
    return _unused(f"{name}_", table) if name in table else name
