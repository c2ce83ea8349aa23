"""Wide tables to the long form."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmixed.data.arrays import from_matrix
from jaxmixed.data.orientation import (
    BY_COLUMNS,
    has_subjects_in_columns,
    header_times,
    is_reading_of_instrument,
)
from jaxmixed.data.readers.convert import as_series, to_numbers
from jaxmixed.data.readers.frames import (
    as_frame,
    get_column,
    has_column,
    is_matrix,
    resolve_column,
    subject_names,
)
from jaxmixed.data.readers.names import names_of
from jaxmixed.data.readers.source import ROW_NAMES, Locate, Source, count, locator, show
from jaxmixed.data.subject_columns import unstack_columns
from jaxmixed.errors import DataError

_SUBJECT_LIKE = re.compile(rf"(?i:subj|patient|participant|\bid\b|_id$|^id_|^{ROW_NAMES}$)|[a-z]I[Dd]$")


def from_wide(
    table: Any,
    *,
    subject: Any = None,
    times: Any = None,
    keep: Sequence[str] = (),
    time_name: str = "time",
    value_name: str = "value",
    subjects_in: Literal["rows", "columns"] | None = None,
) -> pd.DataFrame:
    """A table of subjects by times, either way round, as one row for each measurement.

    An empty cell is a visit that did not happen and gives no row.

    Args:
        table: A frame, a file's path or an array.
        subject: The column of labels, or several; for an array, the labels. By default the first column if
            it plainly holds labels, or else the index. With subjects in columns, the result's column of them.
        times: By default read from the headers (0, 2.5, "day 7", "X12", dates). Otherwise a mapping from
            header to time, a list of the columns to use, or a time for each column in order. With subjects
            in columns, a time for each row, if no column has them.
        keep: Columns to repeat on each of a subject's rows, such as covariates.
        time_name: The result's column of times. With subjects in columns, also the table's, if it has it.
        value_name: The result's column of measurements.
        subjects_in: "rows" for a row for each subject, "columns" for a column for each. By default rows,
            unless the first column plainly holds the times.
    """
    if subjects_in not in (None, "rows", "columns"):
        raise DataError(f'subjects_in must be "rows" or "columns"; got {subjects_in!r}.')
    if is_matrix(table):
        if names_of(keep):
            raise DataError("An array has no named columns to keep. Pass a frame, or leave out keep=.")
        _check_distinct(["subject", time_name, value_name])
        long = from_matrix(table, subject, times, transpose=subjects_in == "columns")[0]
        return long.rename(columns={"time": time_name, "value": value_name})
    frame = as_frame(table, text_columns=(ROW_NAMES if subject is None else subject,))
    source = Source.of(frame)
    kept = [resolve_column(frame, name) for name in names_of(keep)]
    index = [name for name in frame.index.names[:1] if name is not None and name not in frame.columns]
    names = [name for name in (*index, *frame.columns) if name not in kept]
    if subjects_in == "columns" or (
        subjects_in is None
        and times is None
        and not isinstance(subject, list | tuple)
        and has_subjects_in_columns(frame, names, subject, source)
    ):
        if isinstance(subject, list):
            raise DataError(
                "With a column for each subject, the headers name them. Leave out subject= (--subject)."
            )
        new = ["subject" if subject is None else subject, time_name, value_name]
        _check_distinct([*new, *kept])
        columns = unstack_columns(frame, names, times, kept, new, source)
    else:
        columns = _unstack_rows(frame, subject, times, kept, [time_name, value_name], source)
    return replace(source, name=None, lines="").attach(pd.DataFrame(columns, copy=False))


def _unstack_rows(
    frame: pd.DataFrame, subject: Any, times: Any, kept: list[Any], new: list[str], source: Source
) -> dict[Any, Any]:
    """The long table's columns. `new` names those of the times and the values."""
    locate = locator(frame)
    if subject is None:
        subject = _find_subject(frame, kept)
    names = [resolve_column(frame, name) for name in subject_names(subject, frame)]
    labels = {name: get_column(frame, name, source) for name in names} or {"subject": pd.Series(frame.index)}
    kept = [name for name in kept if len(names) < 2 or name not in names]
    headers, grid = _time_columns(frame, times, [*names, *kept], source)
    _check_distinct([*labels, *new, *kept])
    values = np.column_stack([to_numbers(get_column(frame, h, source), h, source, locate) for h in headers])
    not_subjects = _rows_of_instrument(next(iter(labels.values())), locate, source)
    values[not_subjects] = np.nan
    row, column = np.nonzero(~np.isnan(values))
    long = {name: part.array.take(row) for name, part in labels.items()}
    long |= {new[0]: grid.array.take(column), new[1]: values[row, column]}
    long |= {name: get_column(frame, name, source).array.take(row) for name in kept}
    source.note(f"The wide table has {count(len(headers), 'time')} and {count(len(row), 'value')}.")
    who = pd.DataFrame({k: part.array for k, part in enumerate(labels.values())})
    if (repeated := who.duplicated() & who.notna().all(axis=1)).any():
        at = int(repeated.argmax())
        label = ", ".join(show(part.iloc[at]) for part in labels.values())
        source.note(
            f"Subject {label} appears again at {locate(at)}; its rows count as replicates.",
            "doubtful_reading",
        )
    if (empty := int(np.isnan(values).all(axis=1).sum()) - len(not_subjects)) > 0:
        source.note(
            f"Left out {count(empty, 'row')} of the wide table with no value at any time.", "left_out"
        )
    return long


def _rows_of_instrument(labels: pd.Series, locate: Locate, source: Source) -> list[int]:
    """Rows of times and temperatures above the wells."""
    rows = [row for row, label in enumerate(labels.iloc[:3]) if is_reading_of_instrument(label)]
    for row in rows:
        if labels.iloc[row].casefold().startswith("time"):
            raise DataError(
                f"The times seem to be in {locate(row)}, which starts with {show(labels.iloc[row])}, and not "
                "in the headers. Make that the header with header_row= (--header-row)."
            )
        source.note(
            f"Left out {show(labels.iloc[row])} at {locate(row)}, which is not a subject.", "left_out"
        )
    return rows


def _find_subject(frame: pd.DataFrame, kept: list[Any]) -> Any:
    """The first column if it cannot be a measurement, a named index, or None for the row numbers."""
    if frame.index.nlevels == 1 and frame.index.name is not None:
        return frame.index.name
    name = next((name for name in frame.columns if name not in kept), None)
    if not isinstance(name, str) or re.search(r"\d", name):
        return None
    column = get_column(frame, resolve_column(frame, name), Source())
    if _SUBJECT_LIKE.search(name) or (column.dtype.kind in "OM" and name not in Source.of(frame).number_text):
        return name
    raise DataError(
        f"The first column, {name!r}, could hold labels or measurements. Set subject= (--subject); or, if it "
        f"holds the times and each other column is a subject, {BY_COLUMNS}."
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
    _check_distinct([*headers, *taken])
    return headers, pd.Series(header_times(headers, source)) if grid is None else grid


def _check_distinct(names: list[Any]) -> None:
    if (repeated := pd.Index(names, dtype=object).duplicated()).any():
        raise DataError(f"The name {show(names[repeated.argmax()])} would serve two columns. Change one.")
