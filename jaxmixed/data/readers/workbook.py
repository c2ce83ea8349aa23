"""Excel and OpenDocument sheets to columns of text, so that they are typed by the same rules as CSV."""

from __future__ import annotations

import datetime as dt
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmixed.data.readers import excel_times, opendocument
from jaxmixed.data.readers.layout import SAMPLE_ROWS, find_header, is_datum
from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.options import ReadOptions
from jaxmixed.data.readers.source import Source, show
from jaxmixed.errors import DataError


def read_workbook(
    data: bytes, options: ReadOptions, source: Source
) -> tuple[list[str], list[Any], np.ndarray]:
    """Headers, a text column for each, and each row's number in the sheet."""
    from python_calamine import CalamineError

    try:
        title, rows, merged = _read_sheet(data, options, source)
    except BaseException as error:
        # The reader's own faults arrive under a class that cannot be imported.
        if not isinstance(error, CalamineError | OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"{source.name} cannot be read as a workbook ({error}). Save it again as .xlsx."
        ) from None
    source.line_word, header_row = "row", options.header_row
    decimal = source.decimal or ("," if source.thousands == "." else ".")
    top = [[_text(cell, decimal) for cell in row] for row in rows[: SAMPLE_ROWS + (header_row or 0)]]
    if not any(map(any, top)):
        raise DataError(f"Sheet {title!r} of {source.name} is empty. Choose another with sheet= (--sheet).")
    if header_row is not None and not (header_row <= len(top) and any(top[header_row - 1])):
        raise DataError(f"Row {header_row} of {source.name} is empty. Check header_row= (--header-row).")
    at = find_header(top, options.expected) if header_row is None else header_row - 1
    if any(map(any, top[:at])):
        source.note(f"The header is in row {at + 1}; the rows above it were skipped.")
    for (first, left), (last, right) in merged:
        if at < first < len(rows) and left == right < len(rows[first]):  # a label merged down its rows
            for row in rows[first + 1 : last + 1]:
                row[left] = rows[first][left]
    columns = [
        pa.chunked_array([[_text(row[j], decimal) for row in rows[at + 1 :]]], pa.string())
        for j in range(len(top[at]))
    ]
    return top[at], columns, np.arange(at + 2, len(rows) + 1)


def _read_sheet(
    data: bytes, options: ReadOptions, source: Source
) -> tuple[str, list[list[Any]], list[opendocument.Range]]:
    """The sheet's title, its cells and its merged ranges."""
    from python_calamine import CalamineWorkbook

    def read(content: bytes) -> tuple[str, Any, list[list[Any]]]:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        title = _choose_sheet(book, options.sheet, options.expected, source)
        page = book.get_sheet_by_name(title)
        return title, page, page.to_python(skip_empty_area=False)

    def serial_numbers() -> list[list[Any]]:
        book = CalamineWorkbook.from_filelike(io.BytesIO(excel_times.restyled(data, None)))
        return book.get_sheet_by_name(title).to_python(skip_empty_area=False)

    is_zip = data.startswith(b"PK")
    if is_zip and (surveys := opendocument.survey(data, str(source.name), options.max_bytes)) is not None:
        title, _, rows = read(data)
        found = surveys.get(title, opendocument.Sheet())
        found.mend(rows)
        return title, rows, found.merged
    try:
        title, page, rows = read(data)
    except OverflowError:
        if not is_zip:
            raise
        title, page, rows = read(excel_times.restyled(data, excel_times.durations_as_clocks))
    excel_times.restore_elapsed(rows, serial_numbers if is_zip else None)
    return title, rows, page.merged_cell_ranges or []


def _choose_sheet(book: Any, sheet: str | int | None, expected: Sequence[str], source: Source) -> str:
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
    note = f"The sheet is {found[0]!r}{f', of {listing}' if len(titles) > 1 else ''}."
    if note not in source.notes:
        source.note(note)
    return found[0]


def _holds_table(page: Any, expected: Sequence[str]) -> bool:
    """Whether a sheet is more than a cover or a page of notes, and has one of any expected names."""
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
    if isinstance(cell, dt.timedelta) and abs(cell.days) < 100_000:  # pandas may hold no more
        return str(pd.Timedelta(cell))
    return str(cell)
