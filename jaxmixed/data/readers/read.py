"""`read_table`: a file as people save it to a pandas frame."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any

import pandas as pd

from jaxmixed.data.readers.options import ReadOptions
from jaxmixed.data.readers.protected_text import restore_text
from jaxmixed.data.readers.source import Source, count, show
from jaxmixed.data.readers.unpack import MAX_BYTES, load, open_zip
from jaxmixed.errors import DataError
from jaxmixed.notes import Note

_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    missing: str | float | Sequence[str | float] | Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    text_columns: Sequence[str] = (),
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, OpenDocument, Parquet, R, SAS, SPSS or Stata file, compressed or not.

    What is not set is detected. A column that conversion could damage or misread (`007`, `1,234`, `<50`,
    `01/02/2024`) stays text; a fit that uses it converts it then, or says which option settles it.

    Args:
        path: A local file, an open file, or "-" for standard input.
        sep: The character between cells; " " means any run of spaces and tabs.
        decimal: "." or ",".
        thousands: The character that groups digits, or "" for none.
        encoding: For text with no byte-order mark, such as "cp1250".
        sheet: A workbook's sheet, by name or by number from 1; or one of an R file's data frames.
        header_row: The line or row that holds the column names, counting from 1.
        missing: Codes for a missing value, such as -999, or a mapping from column to codes. In columns of
            numbers they add to the usual spellings; in columns of labels they replace them.
        dayfirst: Whether 01/02/2024 is 1 February.
        text_columns: Columns to keep as text.
        max_bytes: The largest unpacked size to accept.
    """
    return read_with_labels(labels=(), **locals())  # every argument above, by name


def read_with_labels(path: Any, labels: Sequence[str], **settings: Any) -> pd.DataFrame:
    """`read_table` for a caller that knows which columns hold labels. See `ReadOptions` for the rest."""
    from jaxmixed.data.readers.column_types import build_frame
    from jaxmixed.data.readers.typed_files import read_typed, typed_format

    options = ReadOptions(labels, **settings)
    max_bytes = options.max_bytes
    data, name = load(path, max_bytes)
    source = Source(name, decimal=options.decimal, thousands=options.thousands, dayfirst=options.dayfirst)
    if data.startswith(_ZIP):
        inner = open_zip(data, name, max_bytes)
        if inner is not None and inner.startswith(_ZIP) and open_zip(inner, name, max_bytes) is not None:
            raise DataError(f"{name} holds another zip file. Unpack it and give the table itself.")
        data = data if inner is None else inner

    if data.startswith((_ZIP, _OLD_EXCEL)):
        from jaxmixed.data.readers.workbook import read_workbook

        frame = build_frame(*read_workbook(data, options, source), options, source)
    elif options.sheet is not None and typed_format(data) != "r":
        raise DataError(f"{name} is not a workbook, so it has no sheets. Leave out sheet= (--sheet).")
    elif kind := typed_format(data):
        frame = read_typed(data, kind, options, source)
    else:
        from jaxmixed.data.readers.decode import encoding_doubt, to_utf8
        from jaxmixed.data.readers.delimited import read_delimited

        data, guess = to_utf8(data, options.encoding, source)
        parts = read_delimited(data, options, source)
        del data
        frame = restore_text(build_frame(*parts, options, source))
        if guess:
            _doubt_foreign_text(frame, encoding_doubt(guess, source), source)
    source.notes.insert(0, Note("reading", f"Read {count(len(frame), 'row')} from {name}."))
    return source.attach(frame)


def _doubt_foreign_text(frame: pd.DataFrame, doubt: str, source: Source) -> None:
    source.problems[""] = doubt  # for a header that cannot be found
    for name, column in frame.items():
        if column.dtype.kind == "O" and (foreign := column.str.contains(r"[^\x00-\x7f]", na=False)).any():
            row = int(foreign.argmax())
            cell = f"Column {name!r} seems to have {show(column.iloc[row])} at {source.place(row)}"
            source.problems[name] = f"{cell}, but {doubt}"
