"""Excel and OpenDocument sheets to columns of text, so that they are typed by the same rules as CSV."""

from __future__ import annotations

import datetime as dt
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmixed.errors import DataError
from jaxmixed.io.layout import SAMPLE_ROWS, find_header, is_datum
from jaxmixed.io.names import matching_names
from jaxmixed.io.source import Source, show
from jaxmixed.io.unpack import check_size

_CELL_BYTES = 40  # what the reader takes for each cell of a sheet's rectangle, filled or not
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def open_zip(data: bytes, name: str, max_bytes: int) -> bytes | None:
    """Checks a zip file's unpacked size. Returns the one file in it, or None if it is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            check_size(sum(member.file_size for member in members), name, max_bytes)
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                for member in members:
                    _check_member(archive, member, name, max_bytes)
                return None
            if len(members) != 1:
                raise DataError(f"{name} holds {len(members)} files. Unpack it and give the one to read.")
            with archive.open(members[0]) as file:
                return file.read(members[0].file_size)
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise DataError(f"{name} is damaged or locked ({error}). Save it again, with no password.") from None


def _check_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str, max_bytes: int) -> None:
    """Reading to the end verifies the stated size. One stray cell far away makes a small sheet huge."""
    width = height = 0
    tail = b""
    with archive.open(member) as file:
        while chunk := file.read(2**20):
            if cells := _FILLED_CELL.findall(tail + chunk):
                for letters in {letters for letters, _ in cells}:
                    width = max(width, sum((c - 64) * 26**k for k, c in enumerate(reversed(letters))))
                height = max(height, *(int(row[:12]) for _, row in cells))
            tail = chunk[-200:]
    if width * height * _CELL_BYTES > max_bytes:
        raise DataError(
            f"A sheet of {name} spans {height:,} rows and {width:,} columns, which passes the limit of "
            f"{max_bytes:,} bytes. Delete stray cells far from the table, or raise max_bytes= (--max-bytes)."
        )


def read_workbook(
    data: bytes, sheet: str | int | None, header_row: int | None, expected: Sequence[str], source: Source
) -> tuple[list[str], list[Any], np.ndarray]:
    """Headers, a text column for each, and each row's number in the sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        title, page = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(data)), sheet, expected, source)
        rows = page.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"{source.name} cannot be read as a workbook ({error}). Save it again as .xlsx."
        ) from None
    source.line_word = "row"
    decimal = source.decimal or ("," if source.thousands == "." else ".")
    top = [[_text(cell, decimal) for cell in row] for row in rows[: SAMPLE_ROWS + (header_row or 0)]]
    if not any(map(any, top)):
        raise DataError(f"Sheet {title!r} of {source.name} is empty. Choose another with sheet= (--sheet).")
    if header_row is not None and not (header_row <= len(top) and any(top[header_row - 1])):
        raise DataError(f"Row {header_row} of {source.name} is empty. Check header_row= (--header-row).")
    at = find_header(top, expected) if header_row is None else header_row - 1
    if any(map(any, top[:at])):
        source.note(f"The header is in row {at + 1}; the rows above it were skipped.")
    for (first, left), (last, right) in getattr(page, "merged_cell_ranges", None) or ():
        if at < first < len(rows) and left == right < len(rows[first]):  # a label merged down its rows
            for row in rows[first + 1 : last + 1]:
                row[left] = rows[first][left]
    columns = [
        pa.chunked_array([[_text(row[j], decimal) for row in rows[at + 1 :]]], pa.string())
        for j in range(len(top[at]))
    ]
    return top[at], columns, np.arange(at + 2, len(rows) + 1)


def _choose_sheet(
    book: Any, sheet: str | int | None, expected: Sequence[str], source: Source
) -> tuple[str, Any]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    titles = book.sheet_names
    listing = ", ".join(map(show, titles))
    if sheet is None:
        shown = [
            meta.name
            for meta in book.sheets_metadata
            if meta.visible == SheetVisibleEnum.Visible and meta.typ == SheetTypeEnum.WorkSheet
        ]
        tables = [title for title in shown if _holds_table(book.get_sheet_by_name(title), ())]
        if len(tables) > 1:
            tables = [t for t in tables if _holds_table(book.get_sheet_by_name(t), expected)] or tables
        if len(tables) > 1:
            raise DataError(
                f"{source.name} has tables on several sheets: {', '.join(map(show, tables))}. "
                "Choose one with sheet= (--sheet)."
            )
        found = (tables or shown or titles)[:1]
    else:
        found = matching_names(titles, sheet) if isinstance(sheet, str) else []
        if not found and str(sheet).isdecimal() and int(sheet) >= 1:
            found = titles[int(sheet) - 1 : int(sheet)]
    if len(found) != 1:
        raise DataError(
            f"{source.name} has no sheet {sheet!r}. Set sheet= (--sheet) to one of {listing}, or to its "
            "number, counting from 1."
        )
    source.note(f"The sheet is {found[0]!r}{f', of {listing}' if len(titles) > 1 else ''}.")
    return found[0], book.get_sheet_by_name(found[0])


def _holds_table(page: Any, expected: Sequence[str]) -> bool:
    """False for a cover or a page of notes, and for a sheet without the expected names."""
    rows = page.to_python(nrows=SAMPLE_ROWS) if page.height else []
    numeric = sum(sum(is_datum(_text(cell, ".")) for cell in row) > 1 for row in rows)
    return numeric > 1 and (not expected or any(matching_names(row, n) for row in rows for n in expected))


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        if abs(cell) >= 1e15:  # Excel has dropped digits, so this must not pass for a whole label
            return f"{cell:.16e}".replace(".", decimal)
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return text.replace(".", decimal)
    if isinstance(cell, dt.timedelta):
        return str(pd.Timedelta(cell))
    return str(cell)
