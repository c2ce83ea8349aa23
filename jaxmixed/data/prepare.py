"""Tables to validated arrays: for a fit, for a subject's history and for prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.arrays import from_arrays
from jaxmixed.data.cycles import Cycles
from jaxmixed.data.doubts import dose_records
from jaxmixed.data.labels import drop_unused, match_labels
from jaxmixed.data.observations import Columns, Observations
from jaxmixed.data.orientation import wide_advice
from jaxmixed.data.readers.convert import to_times
from jaxmixed.data.readers.frames import (
    as_frame,
    get_column,
    has_column,
    is_matrix,
    resolve_column,
    subject_names,
)
from jaxmixed.data.readers.names import names_of
from jaxmixed.data.readers.source import Source, count, locator, show
from jaxmixed.data.roles import ConvertedRows, read_rows, resolve_roles
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.errors import DataError, warn_user


class NoRows(DataError):
    """The table is empty, or every row was dropped. One process's share of the data may be so."""


@dataclass(frozen=True, eq=False)
class PredictionRows:
    """One entry for each row of the input."""

    frame: pd.DataFrame
    labels: pd.Index
    subject: np.ndarray  # positions in `labels`; -1 throughout when there is no subject column
    time: np.ndarray  # float64 on the model's axis
    weights: np.ndarray | None = None
    covariates: pd.DataFrame | None = None  # under the fit's column names, with a RangeIndex
    size: np.ndarray | None = None
    owners_only: bool = False  # of two levels, only the subjects are named


def observe(
    data: Any = None,
    *,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    weights: Any = None,
    covariates: Sequence[str] = (),
    time_unit: str | None = None,
    since_first: bool = False,
    dayfirst: bool | None = None,
    periodic: bool = False,
    size: Any = None,
    censored: Any = None,
    reading: str = "numbers",
    within: Any = None,
    cycles: Cycles | None = None,
    counts_hours: bool = False,
    check: bool = True,
) -> Observations:
    """The usable rows of a long table, a subjects x times array, or per-subject lists.

    `check=False` is for one process's share of the data: it may be too small to fit alone, and its dates
    count days from 1970, so that all shares agree on the axis.
    """
    if data is None or is_matrix(data):
        data, weights = from_arrays(data, subject, time, value, weights)
        subject = time = value = None
    subject = "subject" if subject is None else subject
    frame = as_frame(data, text_columns=(subject,), dayfirst=dayfirst)
    names = Columns(
        "subject",
        "time" if time is None else time,
        "value" if value is None else value,
        None if pd.api.types.is_list_like(weights) else weights,
        names_of(covariates),
        size=size,
        censored=censored,
        reading=reading,
        nested=within is not None,
        cycles=cycles,
    ).with_subject([*_subject_names(subject, frame), *[within] * (within is not None)])
    if not len(frame):
        raise NoRows("The data has no rows.")
    try:
        columns = resolve_roles(frame, names)
    except DataError as error:
        is_long = has_column(frame, names.value) and has_column(frame, names.time)
        raise DataError(f"{error}{'' if is_long else wide_advice(frame)}") from None
    weights = weights if names.weights is None else None
    periodic = periodic and not since_first
    rows = read_rows(frame, columns, dayfirst=dayfirst, weights=weights, periodic=periodic)
    _drop_unusable(rows, frame, columns)
    if not len(rows.subject):
        raise NoRows(f"No usable rows are left. {' '.join(rows.warnings)}")
    unit = rows.unit if time_unit is None and (check or rows.counted) else time_unit
    axis = TimeAxis.for_times(rows.time, unit, bool(since_first), rows.dayfirst, shared=not check)
    if rows.counted:
        axis = replace(axis, kind="number")
    cycles = cycles.at_home_in(rows.zone) if cycles and isinstance(rows.time, pd.DatetimeIndex) else None
    columns = replace(columns, cycles=cycles)
    if cycles is not None and columns.nested:
        origin = cycles.first_days(pd.DatetimeIndex([rows.time.min()]))[0].isoformat()
        unit = axis.unit if time_unit else "hours" if counts_hours else "days"
        axis = replace(axis, kind="datetime", unit=unit, origin=origin, on_clock=True)
    observations = _assemble(rows, columns, axis)
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        observations = replace(observations, index=frame.index.copy(deep=True))
    if check:
        _check_fittable(observations)
    _warn(rows)
    return observations


def table_for(data: Any, columns: Columns) -> pd.DataFrame:
    """A table in a fit's columns."""
    return as_frame(data, text_columns=columns.subject_names, keep_offsets=columns.cycles is not None)


def observe_history(data: Any, columns: Columns, axis: TimeAxis, periodic: bool = False) -> Observations:
    """Earlier measurements of the subjects to predict, on the fit's axis. There may be none."""
    frame = table_for(data, columns)
    if frame.shape == (0, 0):
        names = (*columns.subject_names, columns.time, columns.value, *columns.covariates)
        names += tuple(name for name in (columns.size, columns.censored) if name is not None)
        frame = pd.DataFrame(columns=list(dict.fromkeys(names)), dtype=float)
    found, periodic = _resolve_again(frame, columns), periodic and not axis.since_first
    rows = read_rows(frame, found, fitted=columns, fitted_dayfirst=axis.dayfirst, periodic=periodic)
    _drop_unusable(rows, frame, columns)
    if columns.weights is not None and rows.weights is None:
        rows.weights = np.ones(len(rows.subject))
    _warn(rows)
    return _assemble(rows, columns, axis)


def prediction_rows(
    data: Any, columns: Columns, axis: TimeAxis, *, first_visit: pd.Series | None = None, within: bool = True
) -> PredictionRows:
    """The rows to predict. `first_visit` maps labels to `Observations.first_visit`."""
    frame = table_for(data, columns)
    wanted = replace(columns, value=None, censored=None)  # type: ignore[arg-type]
    if columns.size is not None and not has_column(frame, columns.size):
        wanted = replace(wanted, size=None)
    owners_only = columns.nested and not (within and _names_inner_curves(frame, columns, axis))
    if owners_only or not has_subject(frame, columns):
        wanted = wanted.outer
    if not has_subject(frame, columns):
        wanted = wanted.with_subject([None])
    rows = read_rows(frame, _resolve_again(frame, wanted), fitted=columns, fitted_dayfirst=axis.dayfirst)
    locate = locator(frame)
    for name, missing in rows.missing.items():
        raise DataError(
            f"Column {name!r} is missing at {locate(int(missing.argmax()))}, and every row to predict needs "
            "it. Fill it in or remove the row."
        )
    if rows.weights is not None and (zero := rows.weights == 0).any():
        raise DataError(
            f"The weight at {locate(int(zero.argmax()))} is 0. Rows to predict need positive ones."
        )
    time = axis.measure(rows.time, columns.time)
    fitted_type = {"number": np.ndarray, "duration": pd.TimedeltaIndex}.get(axis.kind, pd.DatetimeIndex)
    as_at_fit = isinstance(rows.time, fitted_type) or (rows.counted and axis.kind == "number")
    # A subject's own curve has no first visit, so its numbers are taken to count from one already.
    if axis.since_first and as_at_fit and not (owners_only and axis.origin is None):
        origins = np.full(len(rows.labels) + 1, np.nan)
        if first_visit is not None:
            positions = match_labels(first_visit.index, rows.labels)
            origins[:-1] = np.append(first_visit.to_numpy(dtype=np.float64), np.nan)[positions]
        origins = origins[rows.subject]
        if (unknown := np.isnan(origins)).any() and axis.kind != "duration":
            row = int(unknown.argmax())
            who = f"subject {show(rows.labels[rows.subject[row]])}" if len(rows.labels) else "no subject"
            raise DataError(
                f"Time counts from each subject's first visit, which is unknown for {locate(row)} ({who}). "
                "Give that subject's visits as history, "
                + ("or give the time as durations since then." if axis.unit else "or use mean_curve.")
            )
        time = axis.shift(time, np.nan_to_num(origins))
    weights = None if rows.weights is None else rows.weights.copy()
    return PredictionRows(
        frame, rows.labels, rows.subject, time, weights, rows.covariates, rows.size, owners_only
    )


def has_subject(frame: pd.DataFrame, columns: Columns) -> bool:
    """Whether rows are meant to name subjects. A part of the name that is a covariate is there regardless."""
    return any(has_column(frame, name) for name in columns.outer.own_subject_names)


def _names_inner_curves(frame: pd.DataFrame, columns: Columns, axis: TimeAxis) -> bool:
    if (is_named := has_column(frame, columns.within)) or not columns.labels_from_times:
        return is_named
    name, source = resolve_column(frame, columns.time), Source.of(frame)
    sample = get_column(frame, name, source).dropna()[:25]
    times = to_times(sample, name, source, locator(frame), bool(axis.dayfirst))
    return isinstance(times.values, pd.DatetimeIndex)


def _subject_names(subject: Any, frame: pd.DataFrame) -> tuple[Any, ...]:
    names = subject_names(subject, frame) if isinstance(subject, list | tuple) else (subject,)
    if not names or (len(names) == len(frame) > len(frame.columns)):
        raise DataError("With a table as data, subject= must be a column's name, or a list of such names.")
    return names


def _resolve_again(frame: pd.DataFrame, columns: Columns) -> Columns:
    if columns.weights is not None and not has_column(frame, columns.weights):
        columns = replace(columns, weights=None)
    return resolve_roles(frame, columns)


def _drop_unusable(rows: ConvertedRows, frame: pd.DataFrame, columns: Columns) -> None:
    drop = np.zeros(len(frame), dtype=bool)
    locate = locator(frame)
    if events := dose_records(frame, resolve_column(frame, columns.value), rows.value):
        drop, note = events
        rows.note(note.code, note)
    if gaps := {name: missing & ~drop for name, missing in rows.missing.items() if (missing & ~drop).any()}:
        incomplete = np.logical_or.reduce(list(gaps.values()))
        where = ", ".join(f"{int(missing.sum()):,} in {name!r}" for name, missing in gaps.items())
        rows.note(
            "rows_dropped",
            f"Dropped {count(int(incomplete.sum()), 'row')} of {len(frame):,} with a missing entry "
            f"({where}); the first is {locate(int(incomplete.argmax()))}.",
        )
        drop |= incomplete
    if rows.weights is not None and (zero := (rows.weights == 0) & ~drop).any():
        rows.note("rows_dropped", f"Dropped {count(int(zero.sum()), 'row')} with a weight of zero.")
        drop |= zero
    if rows.size is not None and (empty := (rows.size == 0) & (rows.value == 0) & ~drop).any():
        rows.note("rows_dropped", f"Dropped {count(int(empty.sum()), 'row')} with 0 in {columns.size!r}.")
        drop |= empty
    if not drop.any():
        return
    rows.kept = kept = np.flatnonzero(~drop)
    rows.n_dropped = len(frame) - len(kept)
    n_labels = len(rows.labels)
    rows.subject, rows.labels = drop_unused(rows.subject[kept], rows.labels)
    if len(rows.labels) < n_labels and len(kept):
        rows.note("rows_dropped", f"That left {count(n_labels - len(rows.labels), 'subject')} with no rows.")
    rows.time, rows.value = rows.time[kept], rows.value[kept]
    rows.weights, rows.size, rows.censored = (
        None if column is None else column[kept] for column in (rows.weights, rows.size, rows.censored)
    )
    if rows.covariates is not None:
        rows.covariates = rows.covariates.iloc[kept].reset_index(drop=True)


def _assemble(rows: ConvertedRows, columns: Columns, axis: TimeAxis) -> Observations:
    time, first_visit = axis.measure(rows.time, columns.time), None
    if axis.since_first:
        first_visit = np.full(len(rows.labels), np.inf)
        np.minimum.at(first_visit, rows.subject, time)
        time = axis.shift(time, first_visit[rows.subject])
    value, weights, covariates = rows.value, rows.weights, rows.covariates
    if rows.kept is None:  # dropping rows has otherwise made the copies
        value, weights = value.copy(), None if weights is None else weights.copy()
    if covariates is not None:
        for name in covariates.select_dtypes("category"):
            covariates[name] = covariates[name].cat.remove_unused_categories()
    notes = tuple(filter(None, (*rows.notes, axis.describe(columns.nested))))
    return Observations(
        columns,
        axis,
        rows.labels,
        rows.subject,
        time,
        value,
        weights,
        covariates,
        rows.kept,
        rows.n_dropped,
        first_visit,
        notes,
        size=None if rows.size is None else rows.size.copy(),
        censored=None if rows.censored is None else rows.censored.astype(np.int8),
    )


def _check_fittable(data: Observations) -> None:
    columns = data.columns
    after = f" after dropping {count(data.n_dropped, 'row')}" if data.n_dropped else ""
    subjects, name = data.outer[1], columns.outer.subject
    if len(subjects) < 2:
        raise DataError(
            f"Column {name!r} has only one subject{after}, {show(subjects[0])}. The model "
            "needs at least two: check that this column names the subjects."
        )
    check_levels(columns, len(subjects), data.n_subjects, data.n_obs, after)
    if data.time.min() == data.time.max():
        what = "one time for each subject" if data.axis.since_first else "the same time in every row"
        raise DataError(f"Column {columns.time!r} is constant{after}: it has {what}. A curve needs several.")
    if data.value.min() == data.value.max():
        raise DataError(
            f"Column {columns.value!r} is constant{after}: every value is {data.value[0]:g}, so there is "
            "nothing to fit. Check that this column holds the measurements."
        )


def check_levels(columns: Columns, n_subjects: int, n_curves: int, n_obs: int, after: str = "") -> None:
    """Refuses two levels that these counts cannot tell apart, from each other or from the noise."""
    name = columns.outer.subject
    if columns.nested and n_subjects == n_curves:
        raise DataError(
            f"No subject in {name!r} has two curves in {columns.within!r}{after}, so differences between "
            "subjects cannot be separated from those within them. Leave out within=, or if the two columns "
            "are the wrong way round, exchange them."
        )
    if columns.nested and n_curves == n_obs:
        raise DataError(
            f"Each curve in {columns.within!r} has a single row{after}, so it cannot be told from noise. "
            "Leave out within=, or check that this column names the curves of a subject."
        )


def _warn(rows: ConvertedRows) -> None:
    if rows.warnings:
        warn_user(" ".join(rows.warnings))
