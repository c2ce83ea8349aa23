"""Wide tables, subjects x times arrays and per-subject lists to the long form."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.wide_headers import header_times
from jaxmixed.errors import DataError
from jaxmixed.io.convert import as_series, to_numbers
from jaxmixed.io.frames import as_frame, get_column, has_column, is_matrix, resolve_column
from jaxmixed.io.names import names_of
from jaxmixed.io.source import ROW_NAMES, Source, count, locator, show

_SUBJECT_LIKE = re.compile(rf"(?i:subj|patient|participant|\bid\b|_id$|^id_|^{ROW_NAMES}$)|[a-z]I[Dd]$")


def from_wide(
    table: Any,
    *,
    subject: Any = None,
    times: Any = None,
    keep: Sequence[str] = (),
    time_name: str = "time",
    value_name: str = "value",
) -> pd.DataFrame:
    """A table with a row for each subject and a column for each time, as one row for each measurement.

    An empty cell is a visit that did not happen and gives no row.

    Args:
        table: A frame, a file's path or a subjects x times array.
        subject: The column of labels; for an array, the labels. By default the first column if it plainly
            holds labels, or else the index.
        times: By default read from the headers (0, 2.5, "day 7", "X12", dates). Otherwise a mapping from
            header to time, a list of the columns to use, or a time for each column in order.
        keep: Columns to repeat on each of a subject's rows, such as covariates.
        time_name: The result's column of times.
        value_name: The result's column of measurements.
    """
    if is_matrix(table):
        if names_of(keep):
            raise DataError("An array has no named columns to keep. Pass a frame, or leave out keep=.")
        _check_distinct(["subject", time_name, value_name])
        return _from_matrix(table, subject, times)[0].rename(columns={"time": time_name, "value": value_name})
    frame = as_frame(table, text_columns=(ROW_NAMES if subject is None else subject,))
    source, locate = Source.of(frame), locator(frame)
    kept = [resolve_column(frame, name) for name in names_of(keep)]
    subject = _find_subject(frame, kept) if subject is None else resolve_column(frame, subject)
    labels = pd.Series(frame.index) if subject is None else get_column(frame, subject, source)
    headers, grid = _time_columns(frame, times, [subject, *kept], source)
    subject = "subject" if subject is None else subject
    _check_distinct([subject, time_name, value_name, *kept])
    values = np.column_stack([to_numbers(get_column(frame, h, source), h, source, locate) for h in headers])
    row, column = np.nonzero(~np.isnan(values))
    long = {
        subject: labels.array.take(row),
        time_name: grid.array.take(column),
        value_name: values[row, column],
    }
    long |= {name: get_column(frame, name, source).array.take(row) for name in kept}
    source.note(f"The wide table has {count(len(headers), 'time')} and {count(len(row), 'value')}.")
    if (repeated := labels.duplicated() & labels.notna()).any():
        at = int(repeated.argmax())
        source.note(
            f"Subject {show(labels.iloc[at])} appears again at {locate(at)}; its rows count as replicates.",
            "doubtful_reading",
        )
    if empty := int(np.isnan(values).all(axis=1).sum()):
        source.note(
            f"Left out {count(empty, 'row')} of the wide table with no value at any time.", "left_out"
        )
    return replace(source, name=None, lines="").attach(pd.DataFrame(long, copy=False))


def from_lists(times: Any, values: Any, *, subjects: Any = None) -> pd.DataFrame:
    """One sequence of times and one of values for each subject, as columns subject, time and value.

    Args:
        times: A sequence for each subject, or a mapping from label to sequence.
        values: The same for the measurements.
        subjects: The labels; by default the mapping's keys, or 0, 1, 2, ...
    """
    if subjects is None and isinstance(values, Mapping):
        subjects = list(values)
    times, values = _per_subject(times, subjects, "times"), _per_subject(values, subjects, "values")
    if len(times) != len(values):
        raise DataError(f"There are times for {count(len(times), 'subject')} but values for {len(values)}.")
    labels = _labels(subjects, len(values))
    for i, (own_times, own_values) in enumerate(zip(times, values, strict=True)):
        if len(own_times) != len(own_values):
            raise DataError(
                f"Subject {show(labels.iloc[i])} has {count(len(own_times), 'time')} but "
                f"{count(len(own_values), 'value')}. Give one time for each value."
            )
    subject = labels.array.repeat([len(own) for own in values])
    return pd.DataFrame({"subject": subject, "time": _join(times, "time"), "value": _join(values, "value")})


def from_arrays(data: Any, subject: Any, time: Any, value: Any, weights: Any) -> tuple[Any, Any]:
    """What `observe` takes in place of a table, as a long table and its weights."""
    if data is not None and value is not None:
        raise DataError("An array is read as subjects x times and has no columns to name. Leave out value=.")
    value = value if data is None else data
    if not pd.api.types.is_list_like(value):
        raise DataError(
            "There is no data. Pass a table, or time= and value= with a sequence for each subject."
        )
    for role, given in (("subject", subject), ("time", time), ("weights", weights)):
        if given is not None and not pd.api.types.is_list_like(given):
            raise DataError(f"With arrays as data, {role}= must be an array too, not {given!r}.")
    if not _is_nested(value):
        if subject is None or time is None:
            raise DataError(
                "With one flat array of values, subject= and time= must be arrays of that length."
            )
        return {"subject": subject, "time": time, "value": value}, weights
    if time is not None and _is_nested(time) and not (hasattr(value, "shape") and is_matrix(value)):
        if weights is not None and _is_nested(weights):
            weights = from_lists(time, weights, subjects=subject)["value"]
        return from_lists(time, value, subjects=subject), weights
    frame, present = _from_matrix(value, subject, time)
    if weights is not None:
        weights = _matrix(weights, "weights")
        if weights.shape != present.shape:
            raise DataError(f"The weights have shape {weights.shape} but the values {present.shape}.")
        weights = weights[present]
    return frame, weights


def _find_subject(frame: pd.DataFrame, kept: list[Any]) -> Any:
    """The first column if it cannot be a measurement, a named index, or None for the row numbers."""
    if frame.index.nlevels == 1 and frame.index.name is not None:
        return frame.index.name
    name = next((name for name in frame.columns if name not in kept), None)
    if not isinstance(name, str) or re.search(r"\d", name):
        return None
    column = get_column(frame, resolve_column(frame, name), Source())
    if _SUBJECT_LIKE.search(name) or (column.dtype.kind == "O" and name not in Source.of(frame).number_text):
        return name
    raise DataError(
        f"The first column, {name!r}, could hold labels or measurements. Set subject= (--subject)."
    )


def _time_columns(
    frame: pd.DataFrame, times: Any, taken: list[Any], source: Source
) -> tuple[list[Any], pd.Series]:
    headers, grid = [name for name in frame.columns if name not in taken], None
    if isinstance(times, Mapping):
        headers, grid = list(times), as_series(list(times.values()), "times")
    elif times is not None:
        grid = as_series(times, "times")
        if all(has_column(frame, name) for name in grid):
            headers, grid = grid.tolist(), None
        elif len(grid) != len(headers):
            raise DataError(
                f"times= has {count(len(grid), 'time')} for {count(len(headers), 'column')} of measurements. "
                "Give one for each, or a mapping from header to time."
            )
    headers = [resolve_column(frame, name) for name in headers]
    if not headers:
        raise DataError("The wide table has no columns of measurements. Check subject=, keep= and times=.")
    _check_distinct([*headers, *(name for name in taken if name is not None)])
    return headers, pd.Series(header_times(headers, source)) if grid is None else grid


def _from_matrix(table: Any, subjects: Any, times: Any) -> tuple[pd.DataFrame, np.ndarray]:
    values = _matrix(table, "value")
    present = ~np.isnan(values)
    row, column = np.nonzero(present)
    if times is not None and _is_nested(times):
        if np.shape(times) != values.shape:
            raise DataError(f"The times have shape {np.shape(times)} but the values {values.shape}.")
        time = as_series(np.asanyarray(times)[present], "time").array
    else:
        grid = as_series(np.arange(values.shape[1]) if times is None else times, "time")
        if len(grid) != values.shape[1]:
            raise DataError(
                f"There are {count(len(grid), 'time')} for an array of shape {values.shape}. It needs a row "
                "for each subject and a column for each time; transpose it if it is the other way round."
            )
        time = grid.array.take(column)
    subject = _labels(subjects, len(values)).array.take(row)
    return pd.DataFrame({"subject": subject, "time": time, "value": values[present]}, copy=False), present


def _matrix(table: Any, name: str) -> np.ndarray:
    try:
        array = np.asanyarray(table)
    except ValueError:
        raise DataError(f"The rows of {name!r} differ in length. Give each subject's times too.") from None
    if array.ndim != 2:
        raise DataError(f"{name!r} must be a subjects x times array, but has shape {array.shape}.")

    def locate(i: int) -> str:
        return "row {}, column {}".format(*divmod(i, array.shape[1]))

    flat = array.ravel() if np.ma.isMaskedArray(array) else np.asarray(array).ravel()
    return to_numbers(as_series(flat, name), name, Source(), locate).reshape(array.shape)


def _labels(subjects: Any, n: int) -> pd.Series:
    labels = as_series(np.arange(n) if subjects is None else subjects, "subject")
    if len(labels) != n:
        raise DataError(
            f"There are {count(len(labels), 'label')} for {count(n, 'subject')}. Give one for each."
        )
    return labels


def _is_nested(values: Any) -> bool:
    if isinstance(values, Mapping) or getattr(values, "ndim", 1) > 1:
        return True
    return pd.api.types.is_list_like(next(iter(values), None))


def _per_subject(sequences: Any, subjects: Any, name: str) -> list[Any]:
    if isinstance(sequences, Mapping):
        if subjects is None or set(subjects) != set(sequences):
            raise DataError(f"The keys of {name} must be the subjects' labels, the same in times and values.")
        sequences = [sequences[label] for label in subjects]
    if not pd.api.types.is_list_like(sequences) or not all(
        map(pd.api.types.is_list_like, sequences := list(sequences))
    ):
        raise DataError(f"{name} must hold one sequence for each subject, such as [[0, 1], [0, 2, 5]].")
    return sequences


def _join(sequences: list[Any], name: str) -> pd.Series:
    sequences = [own for own in sequences if len(own)]
    if sequences and all(type(own) is np.ndarray and own.dtype == sequences[0].dtype for own in sequences):
        return as_series(np.concatenate([own.ravel() for own in sequences]), name)
    plain = (own if isinstance(own, list | tuple) else as_series(own, name).tolist() for own in sequences)
    return as_series([item for own in plain for item in own], name)


def _check_distinct(names: list[Any]) -> None:
    if (repeated := pd.Index(names, dtype=object).duplicated()).any():
        raise DataError(f"The name {show(names[repeated.argmax()])} would serve two columns. Change one.")
