"""Reads each column in its role (subject, time, value, weight, covariate) and marks what is missing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data import doubts
from jaxmixed.data.labels import code_labels, combine_labels
from jaxmixed.data.observations import Columns
from jaxmixed.data.readers.convert import as_series, to_numbers, to_text, to_times
from jaxmixed.data.readers.frames import get_column, has_column, resolve_column
from jaxmixed.data.readers.source import Locate, Source, locator, show
from jaxmixed.data.readers.time_text import ParsedTimes
from jaxmixed.data.time_axis import Times
from jaxmixed.errors import DataError
from jaxmixed.notes import Note, Severity

_YES_NO = {
    "yes": "no", "y": "n", "true": "false", "t": "f", "positive": "negative", "pos": "neg",
    "present": "absent",
}  # fmt: skip
_SIGN = r"^\s*[<>≤≥]=?\s*"


@dataclass
class ConvertedRows:
    """The rows of a table, converted. The arrays may be views of it."""

    labels: pd.Index
    subject: np.ndarray
    time: Times
    value: np.ndarray
    dayfirst: bool | None
    unit: str | None = None  # as in `ParsedTimes`
    counted: bool = False
    zone: str | None = None  # of the timestamps, under a period
    weights: np.ndarray | None = None
    size: np.ndarray | None = None
    censored: np.ndarray | None = None
    covariates: pd.DataFrame | None = None
    kept: np.ndarray | None = None  # as in `Observations`
    n_dropped: int = 0
    missing: dict[str, np.ndarray] = field(default_factory=dict)  # only the columns that have gaps
    notes: list[Note] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)  # those of the notes that are not yet warned of

    def note(self, code: str, text: str | None) -> None:
        if text is not None:
            self.notes.append(note := Note(code, text))
            if note.severity is Severity.WARNING:
                self.warnings.append(note)

    def mark(self, name: str, missing: np.ndarray) -> None:
        if missing.any():
            self.missing[name] = missing


def resolve_roles(frame: pd.DataFrame, names: Columns) -> Columns:
    """The frame's own spelling of each name. No column may serve twice, but for a part of the subject."""
    taken: dict[Any, str] = {}

    def claim(name: Any, role: str) -> Any:
        if name is None:
            return None
        actual = resolve_column(frame, name)
        if actual in taken:
            raise DataError(
                f"Column {actual!r} is given as both {taken[actual]} and {role}. Give it one role."
            )
        taken[actual] = role
        return actual

    subject = [claim(name, "the subject") for name in names.outer.subject_names]
    if names.nested:
        subject.append(names.within if _is_derived(frame, names) else claim(names.within, "the inner curves"))
    time, value = claim(names.time, "the time"), claim(names.value, "the value")
    weights = claim(names.weights, "the weights")
    size, censored = claim(names.size, "the trials or exposure"), claim(names.censored, "the censoring")
    if len(subject) > 1:
        taken = {name: role for name, role in taken.items() if name not in subject}
    covariates = tuple(claim(name, "a covariate") for name in dict.fromkeys(names.covariates))
    found = replace(
        names, time=time, value=value, weights=weights, covariates=covariates, size=size, censored=censored
    )
    return found.with_subject(subject)


def _is_derived(frame: pd.DataFrame, columns: Columns) -> bool:
    return columns.labels_from_times and not has_column(frame, columns.within)


def _local_times(
    frame: pd.DataFrame, columns: Columns, dayfirst: bool | None, check_zone: bool
) -> tuple[ParsedTimes, str | None, Note | None]:
    """The times, on the local clock if there are cycles; then also their zone, and any note on it."""
    source, cycles, name = Source.of(frame), columns.cycles, columns.time
    column = get_column(frame, name, source)
    column = column if cycles is None else cycles.without_offsets(column)
    times = to_times(column, name, source, locator(frame), dayfirst)
    if cycles is None:
        return times, None, None
    zone = None
    if isinstance(dates := times.values, pd.DatetimeIndex):
        zone = str(dates.tz) if dates.tz else None
        times = times._replace(values=cycles.local(dates, name))
    if check_zone and cycles.timezone and not zone:
        raise DataError(
            f"Column {name!r} has no time zone for timezone= to convert from. Leave that out if the times "
            "are local already; if they are in UTC, add a Z to each, or use .dt.tz_localize('UTC')."
        )
    text = f"The times in {name!r} are in UTC, and so are the days. For a local clock, give timezone=."
    in_utc = zone == "UTC" and not cycles.timezone and cycles.keeps_step_with_days and check_zone
    return times, zone, Note("in_utc", text) if in_utc else None


def read_rows(
    frame: pd.DataFrame,
    columns: Columns,
    *,
    dayfirst: bool | None = None,
    weights: Any = None,
    fitted: Columns | None = None,
    fitted_dayfirst: bool | None = None,
    periodic: bool = False,
) -> ConvertedRows:
    """Every row, with each column converted for its role.

    `weights` is an array in place of a column. `fitted` gives the names that covariates had at the fit.
    `periodic` says that times are taken modulo a period, so clock times may pass midnight.
    """
    source, locate = Source.of(frame), locator(frame)

    def column(name: str) -> pd.Series:
        return get_column(frame, name, source)

    dayfirst = next((flag for flag in (dayfirst, source.dayfirst, fitted_dayfirst) if flag is not None), None)
    named = (columns.outer if _is_derived(frame, columns) else columns).subject_names
    parts = {name: _labels(column(name), name, source) for name in named if name is not None}
    times, zone, on_zone = _local_times(frame, columns, dayfirst, check_zone=fitted is None)
    all_parts = list(parts.values())
    if columns.cycles is not None and _is_derived(frame, columns):
        if not isinstance(times.values, pd.DatetimeIndex):
            raise DataError(
                f"There is no column {columns.within!r}, and {columns.time!r} has no dates to take it from. "
                "Add that column, or give timestamps."
            )
        all_parts.append(code_labels(pd.Series(columns.cycles.first_days(times.values)), str(columns.within)))
    codes, labels = combine_labels(all_parts) if all_parts else (np.full(len(frame), -1), pd.Index([]))
    value, sides = np.empty(0), None
    if columns.value is not None:
        value, sides = _read_values(column(columns.value), columns.value, columns.reading, source, locate)
    dayfirst = dayfirst if times.dayfirst is None else times.dayfirst
    rows = ConvertedRows(labels, codes, times.values, value, dayfirst, times.unit, times.counted, zone)
    rows.notes += source.notes
    if times.dayfirst is not None:
        first = "day" if dayfirst else "month"
        rows.note("reading", f"Dates in {columns.time!r} were read with the {first} first.")
    for note in filter(None, (times.note, on_zone)):
        rows.note(note.code, note)
    for name, (own_codes, own_labels) in parts.items():
        rows.mark(name, own_codes < 0)
        rows.note("doubtful_reading", doubts.twin_labels(own_labels, name))
        rows.note("doubtful_reading", doubts.summary_labels(own_labels, name))
    rows.mark(columns.time, pd.isna(rows.time))
    if not periodic:
        rows.note("doubtful_reading", doubts.past_midnight(rows.time, codes, columns.time, locate))
    rows.mark(columns.value, np.isnan(value))
    if columns.weights is not None or weights is not None:
        name = "weights" if columns.weights is None else columns.weights
        given = _weights_column(weights, frame) if columns.weights is None else column(name)
        rows.weights = to_numbers(given, name, source, locate)
        if (negative := rows.weights < 0).any():
            row = int(negative.argmax())
            raise DataError(
                f"Weights cannot be negative, but {name!r} is {rows.weights[row]:g} at {locate(row)}."
            )
        rows.mark(name, np.isnan(rows.weights))
    rows.censored = sides
    if columns.censored is not None:
        rows.censored = _read_sides(column(columns.censored), columns.censored, source, locate)
        if (unknown := np.isnan(rows.censored) & ~np.isnan(value)).any():
            raise DataError(
                f"Column {columns.censored!r} is empty at {locate(int(unknown.argmax()))}, which has a "
                "value. Write 0 for a value that is not censored."
            )
        rows.note("doubtful_reading", doubts.swapped_sides(value, rows.censored, columns.censored))
    if columns.size is not None:
        rows.size = to_numbers(column(columns.size), columns.size, source, locate)
        rows.mark(columns.size, np.isnan(rows.size))
    if columns.covariates:
        covariates = {}
        for name, key in zip(columns.covariates, (fitted or columns).covariates, strict=True):
            covariates[key], missing, levels = _covariate(column(name), name, source, locate)
            rows.mark(name, missing)
            if levels is not None and name not in parts:
                rows.note("doubtful_reading", doubts.twin_labels(levels, name))
        rows.covariates = pd.DataFrame(covariates, copy=True)
    used: Any = [*parts, columns.time, columns.value, columns.weights, columns.size, *columns.covariates]
    for name in dict.fromkeys(used):
        rows.note("reading", source.remarks.get(name))
        rows.note("doubtful_reading", source.doubts.get(name))
    return rows


def _labels(column: pd.Series, name: str, source: Source) -> tuple[np.ndarray, pd.Index]:
    if name in source.rounded:
        raise DataError(
            f"Column {name!r} has long labels that were saved as rounded numbers, such as 1.23457E+18, so "
            "subjects may have merged. Format the column as text and enter them again."
        )
    return code_labels(column, name)


def _read_values(
    column: pd.Series, name: str, reading: str, source: Source, locate: Locate
) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers; and for "limits", −1 where one stood after <, and 1 after >."""
    if reading == "numbers" or column.dtype.kind not in "OU":
        sides = np.zeros(len(column)) if reading == "limits" else None
        return to_numbers(column, name, source, locate), sides
    column = column.astype(object)
    text = pd.Series(to_text(column).to_pandas().to_numpy(dtype=object), column.index, dtype=object)
    if reading == "yes_no":
        return _yes_or_no(column, text, name, source, locate), None
    side = text.str[0].map({"<": -1.0, "≤": -1.0, ">": 1.0, "≥": 1.0}).fillna(0.0).to_numpy(dtype=np.float64)
    limits = text.str.replace(_SIGN, "", regex=True)
    if (unnumbered := (side != 0) & ~limits.str.contains(r"\d", na=False).to_numpy(dtype=bool)).any():
        row = int(unnumbered.argmax())
        raise DataError(
            f"Column {name!r} has {show(text.iloc[row])} at {locate(row)}. Write the limit itself, as in <50."
        )
    return to_numbers(column.mask(side != 0, limits), name, source, locate), side


def _yes_or_no(column: pd.Series, text: pd.Series, name: str, source: Source, locate: Locate) -> np.ndarray:
    words = text.str.lower()
    codes = words.map(dict.fromkeys(_YES_NO, 1.0) | dict.fromkeys(_YES_NO.values(), 0.0))
    if (other := (codes.isna() & ~words.str.contains(r"\d", na=True)).to_numpy(dtype=bool)).any():
        row = int(other.argmax())
        raise DataError(
            f"Column {name!r} has {show(text.iloc[row])} at {locate(row)}, and it is not clear whether that "
            "is a yes or a no. Code the column as 1 and 0, or as yes and no."
        )
    return np.where(codes.isna(), to_numbers(column.mask(codes.notna()), name, source, locate), codes)


def _read_sides(column: pd.Series, name: str, source: Source, locate: Locate) -> np.ndarray:
    """A column that says which values are censored. True would not say on which side."""
    meaning = "-1 where the truth is below the value, 1 where it is above, and otherwise 0"
    if pd.api.types.infer_dtype(column) == "boolean":
        raise DataError(f"Column {name!r} holds true and false, which do not tell the side. Write {meaning}.")
    sides = to_numbers(column, name, source, locate)
    if (wrong := ~(np.isin(sides, (-1, 0, 1)) | np.isnan(sides))).any():
        row = int(wrong.argmax())
        raise DataError(f"Column {name!r} has {sides[row]:g} at {locate(row)}. It must hold {meaning}.")
    return sides


def _weights_column(weights: Any, frame: pd.DataFrame) -> pd.Series:
    column = as_series(weights, "weights")
    if len(column) != len(frame):
        raise DataError(f"There are {len(column):,} weights for {len(frame):,} rows. Give one for each row.")
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise DataError("The weights' index differs from the data's. Align them, or pass weights.to_numpy().")
    return column


def _covariate(
    column: pd.Series, name: str, source: Source, locate: Locate
) -> tuple[pd.Series, np.ndarray, pd.Index | None]:
    """The column, where it is missing, and its levels if it holds words."""
    column = column.reset_index(drop=True)
    column.attrs = {}
    if isinstance(column.dtype, pd.ArrowDtype):
        column = as_series(column.array.__arrow_array__(), name)
    if column.dtype.kind in "fc" or _holds_numbers(column, name, source):
        numbers = to_numbers(column, name, source, locate)
        return pd.Series(numbers), np.isnan(numbers), None
    if column.dtype.kind in "iubmM":
        return column, column.isna().to_numpy(), None
    codes, levels = code_labels(column, name)
    return column, codes < 0, levels


def _holds_numbers(column: pd.Series, name: str, source: Source) -> bool:
    """Whether a column of objects or text holds numbers, which would pass for a factor's levels."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if name in source.number_text:
        return True
    return pd.api.types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float", "decimal")
