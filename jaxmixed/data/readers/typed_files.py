"""Files that state their own column types: Parquet, R, SAS, SPSS and Stata."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmixed.data.readers import r_files
from jaxmixed.data.readers.convert import EXACT_INTEGERS, arrow_to_pandas
from jaxmixed.data.readers.names import resolve_name
from jaxmixed.data.readers.options import ReadOptions
from jaxmixed.data.readers.source import Source, count
from jaxmixed.data.readers.stats_times import Scale, scale_of, to_moments
from jaxmixed.data.readers.unpack import check_size, import_reader
from jaxmixed.errors import DataError

_MAGIC = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "sav": rb"\$FL[23]@",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "r": r_files.MAGIC,
}


def typed_format(data: bytes) -> str | None:
    return next((kind for kind, magic in _MAGIC.items() if re.match(magic, data)), None)


def read_typed(data: bytes, kind: str, options: ReadOptions, source: Source) -> pd.DataFrame:
    name = str(source.name)
    formats: dict[str, str] = {}
    if kind == "parquet":
        frame = _read_parquet(data, name, options.max_bytes)
    elif kind == "r":
        frame = r_files.read_r(data, options, source)
    else:
        frame, formats = _read_stats(data, kind, name, options)
    names = frame.columns.tolist()
    for column in dict.fromkeys(names):
        if codes := options.codes(column, names, source):
            numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().tolist()
            frame[column] = frame[column].mask(frame[column].isin([*codes, *numbers]))
        if (scale := scale_of(formats.get(column), kind)) and pd.api.types.is_numeric_dtype(frame[column]):
            frame[column] = _as_times(frame[column], scale, source)
        elif kind != "parquet":
            frame[column] = _whole_numbers_as_integers(frame[column])
    for column in (resolve_name(names, wanted, source) for wanted in options.text_columns):
        frame[column] = frame[column].astype("string")
    return frame


def _as_times(column: pd.Series, scale: Scale, source: Source) -> np.ndarray:
    numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    moments = to_moments(numbers, scale)
    if (lost := np.isnat(moments) & ~np.isnan(numbers)).any():
        row = int(lost.argmax())
        source.doubts[str(column.name)] = (
            f"Column {column.name!r} has {count(int(lost.sum()), 'number')} beyond any date or duration, "
            f"read as missing; the first is {numbers[row]:.15g} at {source.place(row)}."
        )
    return moments


def _read_parquet(data: bytes, name: str, max_bytes: int) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check_size(max(stored, 8 * meta.num_rows * meta.num_columns), name, max_bytes)
        frame = arrow_to_pandas(file.read())
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{name} cannot be read as Parquet ({error}). Copy or save it again.") from None
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _read_stats(
    data: bytes, kind: str, name: str, options: ReadOptions
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The stored numbers and each column's format. pyreadstat's own times wrap at 24 hours."""
    pyreadstat = import_reader("pyreadstat", "stats-files", f"{name} is a SAS, SPSS or Stata file")
    read = getattr(pyreadstat, f"read_{kind}")
    try:
        _, meta = read(io.BytesIO(data), metadataonly=True, encoding=options.encoding)
        check_size(8 * (meta.number_rows or 0) * meta.number_columns, name, options.max_bytes)
        frame, meta = read(io.BytesIO(data), encoding=options.encoding, disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{name} cannot be read ({error}). Save it again, or set encoding= (--encoding)."
        ) from None
    return frame, meta.original_variable_types


def _whole_numbers_as_integers(column: pd.Series) -> Any:
    """Integers where all numbers are whole, since statistics programs store the label 7 as 7.0."""
    if column.dtype.kind != "f":
        return column
    known = column.dropna().to_numpy()
    if not len(known) or (np.abs(known) >= EXACT_INTEGERS).any() or (known != np.round(known)).any():
        return column
    return column.astype("Int64" if column.hasnans else "int64")
