"""Any kind of table to a pandas frame, and the columns of that frame."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmixed.data.readers.convert import arrow_to_pandas, as_series
from jaxmixed.data.readers.names import matching_names, names_of, resolve_name
from jaxmixed.data.readers.read import read_with_labels
from jaxmixed.data.readers.source import Source
from jaxmixed.errors import DataError


def as_frame(
    data: Any, *, text_columns: Sequence[str] = (), keep_offsets: bool = False, dayfirst: bool | None = None
) -> pd.DataFrame:
    """A pandas frame that may share memory with `data`.

    If `data` is a file, those of `text_columns` that it has are read as labels: exactly as typed, which for
    plain integers means as integers. An entry may be a list of names, as `subject` may.
    """
    if isinstance(data, str | os.PathLike) or hasattr(type(data), "read"):
        labels = [name for names in text_columns for name in names_of(names)]
        return read_with_labels(data, labels, keep_offsets=keep_offsets, dayfirst=dayfirst)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _from_mapping({name: [row.get(name) for row in data] for name in names})
    return _from_other_library(data)


def is_matrix(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], list | tuple | np.ndarray)
    return getattr(type(data), "ndim", None) is not None and data.ndim == 2 and not hasattr(data, "columns")


def subject_names(subject: Any, frame: pd.DataFrame) -> tuple[Any, ...]:
    """The columns that `subject=` names. A tuple is one name only if the frame has a column of that name."""
    return (subject,) if isinstance(subject, tuple) and has_column(frame, subject) else names_of(subject)


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    return bool(matching_names(_names(frame), name))


def resolve_column(frame: pd.DataFrame, name: Any) -> Any:
    """The frame's own spelling of `name`. A named index level counts as a column."""
    return resolve_name(_names(frame), name, Source.of(frame))


def get_column(frame: pd.DataFrame, name: Any, source: Source) -> pd.Series:
    """The column with this resolved name. A doubt that the reader had about it is raised now."""
    if name in source.problems:
        raise DataError(source.problems[name])
    column = frame[name] if name in frame.columns else pd.Series(frame.index.get_level_values(name))
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{name!r} names several columns. Give the table one row of distinct headers.")
    return column


def _names(frame: pd.DataFrame) -> list[Any]:
    columns = frame.columns.tolist()
    return columns + [name for name in frame.index.names if name is not None and name not in columns]


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: as_series(values, name) for name, values in data.items()}
    scalars = [name for name in data if not pd.api.types.is_list_like(data[name])]
    lengths = {name: len(column) for name, column in columns.items() if name not in scalars}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {sizes}. Give one entry a row in each.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError("The columns are Series with different indexes. Align them, or pass their arrays.")
    n_rows = next(iter(lengths.values()), 1 if columns else 0)
    for name in scalars:
        columns[name] = columns[name].repeat(n_rows)
    frame = pd.DataFrame({name: c.reset_index(drop=True) for name, c in columns.items()}, copy=False)
    if indexes:
        frame.index = indexes[0]
    return frame


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals as nw

    if isinstance(data, pa.Table):
        return arrow_to_pandas(data)
    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.DataFrame):
        return arrow_to_pandas(table.to_arrow())
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series) and table is data:
        return arrow_to_pandas(pa.table(data))
    remedy = " For a subjects × times array, use from_wide(array, times=...)." if is_matrix(data) else ""
    raise DataError(
        "The data must be a pandas or polars frame, an Arrow table, a mapping of arrays or a file's path, "
        f"not {type(data).__name__}.{remedy}"
    )
