"""`read_table`: a file as people save it to a pandas frame."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any

import pandas as pd

from jaxmixed.data.readers.names import names_of
from jaxmixed.data.readers.protected_text import restore_text
from jaxmixed.data.readers.source import Source, count, show
from jaxmixed.data.readers.unpack import MAX_BYTES, load, open_zip
from jaxmixed.errors import DataError
from jaxmixed.notes import Note

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " ", "comma": ",", "semicolon": ";"}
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
    return read_with_labels(
        path,
        (),
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        missing=missing,
        dayfirst=dayfirst,
        text_columns=text_columns,
        max_bytes=max_bytes,
    )


def read_with_labels(
    path: Any,
    labels: Sequence[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    missing: Any = None,
    dayfirst: bool | None = None,
    text_columns: Sequence[str] = (),
    max_bytes: int | None = None,
    keep_offsets: bool = False,
) -> pd.DataFrame:
    """`read_table` for a caller that knows which columns hold labels."""
    from jaxmixed.data.readers.column_types import ColumnOptions, build_frame
    from jaxmixed.data.readers.typed_files import read_typed, typed_format

    sep = _SEPARATOR_NAMES.get(sep, sep) if isinstance(sep, str) else sep
    thousands = " " if thousands == "space" else thousands
    max_bytes = MAX_BYTES if max_bytes is None else max_bytes
    _check_options(sep, decimal, thousands, header_row, dayfirst, max_bytes)
    max_bytes = int(max_bytes)
    options = ColumnOptions(names_of(text_columns), labels, missing, keep_offsets)
    expected = (*labels, *options.text)
    data, name = load(path, max_bytes)
    source = Source(name, decimal=decimal, thousands=thousands, dayfirst=dayfirst)
    if data.startswith(_ZIP):
        inner = open_zip(data, name, max_bytes)
        if inner is not None and inner.startswith(_ZIP) and open_zip(inner, name, max_bytes) is not None:
            raise DataError(f"{name} holds another zip file. Unpack it and give the table itself.")
        data = data if inner is None else inner

    if data.startswith((_ZIP, _OLD_EXCEL)):
        from jaxmixed.data.readers.workbook import read_workbook

        frame = build_frame(
            *read_workbook(data, sheet, header_row, expected, max_bytes, source), options, source
        )
    elif sheet is not None and typed_format(data) != "r":
        raise DataError(f"{name} is not a workbook, so it has no sheets. Leave out sheet= (--sheet).")
    elif kind := typed_format(data):
        frame = read_typed(data, kind, sheet, encoding, options, max_bytes, source)
    else:
        from jaxmixed.data.readers.decode import encoding_doubt, to_utf8
        from jaxmixed.data.readers.delimited import read_delimited

        data, guess = to_utf8(data, encoding, source)
        parts = read_delimited(data, sep, header_row, expected, source)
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


def _check_options(
    sep: Any, decimal: Any, thousands: Any, header_row: Any, dayfirst: Any, max_bytes: Any
) -> None:
    def refuse(option: str, wanted: str, given: Any) -> DataError:
        return DataError(f"{option} (--{option.replace('_', '-')}) must be {wanted}, not {given!r}.")

    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n\0'):
        raise refuse("sep", 'one character, "tab" or "space"', sep)
    if decimal not in (None, ".", ","):
        raise refuse("decimal", '"." or ","', decimal)
    if thousands not in (None, "", ".", ",", " ", "'", "\u2019") or (thousands and thousands == decimal):
        raise refuse(
            "thousands", "a point, comma, space or apostrophe other than the decimal mark", thousands
        )
    if header_row is not None and not (pd.api.types.is_integer(header_row) and 1 <= header_row < 2**31):
        raise refuse("header_row", "a line number, counting from 1", header_row)
    if dayfirst not in (None, True, False):
        raise refuse("dayfirst", "True or False", dayfirst)
    if not (pd.api.types.is_number(max_bytes) and 0 < max_bytes < 2**62):
        raise refuse("max_bytes", "a positive number", max_bytes)
