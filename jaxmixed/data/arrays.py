"""Subjects x times arrays and per-subject lists to the long form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.convert import as_series, to_numbers
from jaxmixed.data.readers.frames import is_matrix
from jaxmixed.data.readers.source import Source, count, show
from jaxmixed.errors import DataError


def from_lists(times: Any, values: Any, *, subjects: Any = None) -> pd.DataFrame:
    """One sequence of times and one of values for each subject, as columns subject, time and value.

    Args:
        times: A sequence for each subject, or a mapping from label to sequence.
        values: Each subject's measurements, in either of those forms.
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
    frame, present = from_matrix(value, subject, time)
    if weights is not None:
        weights = _matrix(weights, "weights")
        if weights.shape != present.shape:
            raise DataError(f"The weights have shape {weights.shape} but the values {present.shape}.")
        weights = weights[present]
    return frame, weights


def from_matrix(
    table: Any, subjects: Any, times: Any, transpose: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """The long table, and where the array has a value."""
    values = _matrix(table, "value")
    if transpose:
        values, times = values.T, np.transpose(times) if times is not None and _is_nested(times) else times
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
