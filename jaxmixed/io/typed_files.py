"""Files that state their own column types: Parquet, SAS, SPSS and Stata."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmixed.errors import DataError
from jaxmixed.io.column_types import ColumnOptions
from jaxmixed.io.convert import EXACT_INTEGERS, arrow_to_pandas
from jaxmixed.io.names import resolve_name
from jaxmixed.io.source import Source
from jaxmixed.io.unpack import check_size

_MAGIC = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "sav": rb"\$FL[23]@",
    "dta": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def typed_format(data: bytes) -> str | None:
    return next((kind for kind, magic in _MAGIC.items() if re.match(magic, data)), None)


def read_typed(
    data: bytes, kind: str, encoding: str | None, options: ColumnOptions, max_bytes: int, source: Source
) -> pd.DataFrame:
    name = str(source.name)
    frame = (
        _read_parquet(data, name, max_bytes)
        if kind == "parquet"
        else _read_stats(data, kind, encoding, name, max_bytes)
    )
    names = frame.columns.tolist()
    for column in dict.fromkeys(names):
        if codes := options.codes(column, names, source):
            numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().tolist()
            frame[column] = frame[column].mask(frame[column].isin([*codes, *numbers]))
    for column in (resolve_name(names, wanted, source) for wanted in options.text):
        frame[column] = frame[column].astype("string")
    return frame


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


def _read_stats(data: bytes, kind: str, encoding: str | None, name: str, max_bytes: int) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{name} is a SAS, SPSS or Stata file. To read it, install jaxmixed with its extra stats-files, "
            "or run: pip install pyreadstat"
        ) from None
    read = getattr(pyreadstat, f"read_{kind}")
    try:
        _, meta = read(io.BytesIO(data), metadataonly=True, encoding=encoding)
        check_size(8 * (meta.number_rows or 0) * meta.number_columns, name, max_bytes)
        frame, _ = read(io.BytesIO(data), encoding=encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{name} cannot be read ({error}). Save it again, or set encoding= (--encoding)."
        ) from None
    for column in frame:
        frame[column] = _whole_numbers_as_integers(frame[column])
    return frame


def _whole_numbers_as_integers(column: pd.Series) -> Any:
    """These programs store the label 7 as 7.0."""
    if column.dtype.kind != "f":
        return column
    known = column.dropna().to_numpy()
    if not len(known) or (np.abs(known) >= EXACT_INTEGERS).any() or (known != np.round(known)).any():
        return column
    return column.astype("Int64" if column.hasnans else "int64")
