"""One column of any type to numbers, dates or durations."""

from __future__ import annotations

import datetime as dt
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmixed.data.readers.number_text import blank_out, parse_numbers
from jaxmixed.data.readers.source import Locate, Source, show
from jaxmixed.data.readers.time_text import ParsedTimes, parse_times
from jaxmixed.errors import DataError

EXACT_INTEGERS = 2**53  # float64 holds every integer up to here


def as_series(values: Any, name: str) -> pd.Series:
    """A scalar or any one-dimensional sequence, with masks honoured and no integer passed through float."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=False)
    if hasattr(values, "to_arrow"):
        values = values.to_arrow()
    if hasattr(values, "null_count"):
        return arrow_to_pandas(pa.table({"values": values}))["values"]
    if hasattr(values, "__array__"):
        return _array_to_series(np.atleast_1d(np.asanyarray(values)), name)
    if isinstance(values, set | frozenset | dict):
        raise DataError(f"{name!r} must be a list or an array, not a {type(values).__name__}.")
    items = list(values) if pd.api.types.is_list_like(values) else [values]
    series = pd.Series(items, dtype=None if items else float)
    if series.dtype.kind == "f" and any(isinstance(item, int | np.integer) for item in items):
        return pd.Series(items, dtype=object) if series.abs().max() >= EXACT_INTEGERS else series
    return series


def _array_to_series(array: np.ndarray, name: str) -> pd.Series:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"{name!r} must be one-dimensional, but has shape {array.shape}.")
    plain = np.asarray(array, dtype=array.dtype.newbyteorder("="))
    if not np.ma.is_masked(array):
        return pd.Series(plain, copy=False)
    mask = np.ma.getmaskarray(array)
    if plain.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(plain, mask))
    return pd.Series(plain).mask(mask)


def arrow_to_pandas(table: Any) -> pd.DataFrame:
    """Integers with gaps stay integers: pandas would make them floats and merge long labels."""
    for i, field in enumerate(table.schema):  # polars' categories, which older Arrow cannot convert
        if pa.types.is_dictionary(kind := field.type) and pa.types.is_unsigned_integer(kind.index_type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            table = table.set_column(i, field.name, table.column(i).cast(signed))
    frame = table.to_pandas(date_as_object=False, split_blocks=True)
    if frame.columns.is_unique:
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_integer(column.type) and column.null_count and name in frame:
                dtype = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
                frame[name] = dtype.__from_arrow__(column)
    return frame


def to_numbers(column: pd.Series, name: str, source: Source, locate: Locate) -> np.ndarray:
    """float64 with NaN where missing. It may be a view of the column."""
    column = _plain(column)
    kind = column.dtype.kind
    if kind == "c":
        if (imaginary := np.nan_to_num(column.to_numpy().imag) != 0).any():
            raise _wrong_cell(column, int(imaginary.argmax()), name, "real numbers", locate)
        numbers = column.to_numpy().real.astype(np.float64)
    elif kind in "fiub" and isinstance(column.dtype, np.dtype):
        numbers = column.to_numpy().astype(np.float64, copy=False)
    elif kind in "fiub":
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    elif kind in "mM" and column.notna().any():
        raise _wrong_cell(column, int(column.notna().argmax()), name, "numbers", locate)
    else:
        numbers = _mixed_to_numbers(column, name, source, locate)
    if (infinite := np.isinf(numbers)).any():
        raise DataError(
            f"Column {name!r} has an infinite value at {locate(int(infinite.argmax()))}. "
            "Correct it, or make it missing to drop the row."
        )
    return numbers


def to_times(
    column: pd.Series, name: str, source: Source, locate: Locate, dayfirst: bool | None
) -> ParsedTimes:
    column = _plain(column)
    kind = column.dtype.kind
    if kind in "mM":
        return ParsedTimes(pd.Index(column.array))
    if kind == "b":
        raise DataError(f"Column {name!r} holds true and false, not times. Name another column as the time.")
    if kind not in "fiuc" and (present := column.notna()).any():
        if isinstance(column.iloc[present.argmax()], dt.date | dt.timedelta | np.datetime64 | np.timedelta64):
            try:
                return ParsedTimes(_objects_to_times(column[present].iloc[0], column))
            except (TypeError, ValueError):
                pass  # a mixture: the text route names the cell
        if (times := parse_times(to_text(column).to_pandas(), name, dayfirst, locate)) is not None:
            return times
    numbers = to_numbers(column, name, source, locate)
    if kind != "f" and np.fmax.reduce(np.abs(numbers), initial=0) >= EXACT_INTEGERS:
        known = ~np.isnan(numbers)
        if column[known].nunique() > len(pd.unique(numbers[known])):
            raise DataError(
                f"Column {name!r} has integers too large for floating point to tell apart. Subtract the "
                "smallest from all of them, or convert them to dates."
            )
    return ParsedTimes(numbers)


def to_text(column: pd.Series) -> Any:
    """Trimmed Arrow text, null for the usual spellings of a missing value."""
    return blank_out(pc.utf8_trim_whitespace(pa.array(column.astype("string[pyarrow]"))))


def _plain(column: pd.Series) -> pd.Series:
    """Undo the wrappers: categories, periods, sparse and Arrow types."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        return _plain(as_series(pa.array(column), ""))
    if isinstance(dtype, pd.CategoricalDtype):
        categories = dtype.categories
        if categories.dtype.kind in "iub" and column.hasnans:
            categories = categories.astype(object)
        return _plain(pd.Series(categories.array.take(column.cat.codes.to_numpy(), allow_fill=True)))
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return column.sparse.to_dense() if isinstance(dtype, pd.SparseDtype) else column


def _mixed_to_numbers(column: pd.Series, name: str, source: Source, locate: Locate) -> np.ndarray:
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return np.asarray(parse_numbers(to_text(column), name, source, locate))
    cells = column.to_numpy()
    real = np.array([_is_real(cell) for cell in cells], dtype=bool)
    numbers = np.array(parse_numbers(to_text(column.mask(real)), name, source, locate))
    try:
        numbers[real] = cells[real].astype(np.float64)
    except (OverflowError, ValueError) as error:
        raise DataError(f"Column {name!r} has a number that floating point cannot hold: {error}.") from None
    return numbers


def _is_real(cell: Any) -> bool:
    return isinstance(cell, float | Real | Decimal) and not isinstance(cell, np.timedelta64)


def _objects_to_times(example: Any, column: pd.Series) -> pd.Index:
    spans = isinstance(example, dt.timedelta | np.timedelta64)
    kinds = (dt.timedelta, np.timedelta64) if spans else (dt.date, np.datetime64)
    if not all(isinstance(cell, kinds) for cell in column.dropna()):
        raise TypeError("mixed cells")
    return pd.TimedeltaIndex(column) if spans else pd.DatetimeIndex(column)


def _wrong_cell(column: pd.Series, row: int, name: str, wanted: str, locate: Locate) -> DataError:
    return DataError(
        f"Column {name!r} must hold {wanted}, but {locate(row)} has {show(column.iloc[row])}. "
        "Convert the column, or name another."
    )
