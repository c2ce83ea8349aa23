"""CSV and its kin to columns of text. A row with too many or too few cells is never shifted in silence."""

from __future__ import annotations

import csv
import io
import re
from array import array
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmixed.data.readers.layout import (
    SAMPLE_ROWS,
    SEPARATORS,
    find_header,
    find_separator,
    is_datum,
    records,
    sample_records,
)
from jaxmixed.data.readers.number_text import looks_like_number, some
from jaxmixed.data.readers.options import ReadOptions
from jaxmixed.data.readers.source import Source, count, show
from jaxmixed.errors import DataError

_BATCH = 50_000


def read_delimited(
    data: bytes, options: ReadOptions, source: Source
) -> tuple[list[str], list[Any], np.ndarray]:
    """UTF-8 text to headers, a text column for each, and each row's line number."""
    sep, header_row = options.sep, options.header_row
    limit = SAMPLE_ROWS + (header_row or 0)
    raw = list(islice(io.BytesIO(data), limit))
    lines = [line.decode() for line in raw]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0])):  # Excel's hint
        sep, lines[0] = sep or declared[1], "\n"
    if header_row is not None:
        lines[: header_row - 1] = ["\n"] * min(header_row - 1, len(lines))
    if re.match(r"\s*(<[!?a-zA-Z].*>|[\[{]\s*[\[{\"])", "".join(lines[:3])) and header_row is None:
        raise DataError(f"{source.name} looks like HTML, XML or JSON. Save the table as CSV or Excel.")
    source.sep = sep = sep or find_separator(lines)
    sample = sample_records(lines, sep, limit)
    rows = [cells for _, _, cells in sample]
    if header_row is not None and not (header_row <= len(rows) and any(rows[header_row - 1])):
        raise DataError(f"Line {header_row} of {source.name} is empty. Check header_row= (--header-row).")
    if not any(map(any, rows)):
        raise DataError(f"{source.name} has no table in its first {SAMPLE_ROWS} lines, or is empty.")
    at = find_header(rows, options.expected) if header_row is None else header_row - 1
    start, end, names = sample[at]
    source.note(f"Cells are separated by {SEPARATORS.get(sep, repr(sep))}.")
    if any(map(any, rows[:at])):
        source.note(f"The header is on line {start}; the lines above it were skipped.")

    body = [cells for cells in rows[at + 1 :] if any(cells)]
    one_more = bool(body) and all(len(cells) == len(names) + 1 for cells in body)
    offset, width = sum(map(len, raw[:end])), len(names) + one_more
    columns = _read_regular(data, offset, sep, width)
    if columns is None:
        columns, numbers = _read_row_by_row(data, offset, end + 1, names, width, source)
    else:
        numbers = np.arange(end + 1, end + 1 + len(columns[0]))
    if one_more and not some(pc.not_equal(pc.utf8_trim_whitespace(columns[-1]), "")):
        columns.pop()  # a separator ends each row
    elif one_more:
        first_line = next(line for line, _, cells in sample[at + 1 :] if any(cells))
        if not _are_row_names(columns[0], sep == " " or lines[first_line - 1].startswith('"')):
            raise _ragged(first_line, width, len(names), source)
        names = ["", *names]
    return names, columns, numbers


def _are_row_names(column: Any, as_r_writes: bool) -> bool:
    """R leaves this column out of the header. So does an unquoted decimal comma, hence the care."""
    column = column.filter(pc.not_equal(column, ""))
    if as_r_writes:
        return pc.count_distinct(column).as_py() == len(column)
    return column.equals(pa.chunked_array([pc.cast(pa.array(np.arange(1, len(column) + 1)), pa.string())]))


def _read_regular(data: bytes, offset: int, sep: str, width: int) -> list[Any] | None:
    """The fast path, for one full row on each line; None for anything else."""
    awkward = [b"  ", b"\t", b" \n", b"\n "] if sep == " " else [b' "'] if b'"' in data else []
    if not sep.isascii() or any(data.find(part, offset - 1) >= 0 for part in awkward):
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(offset)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**22, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    n_lines = data.count(b"\n", offset) + (not data.endswith(b"\n"))
    return table.columns if len(table) == n_lines else None


def _read_row_by_row(
    data: bytes, offset: int, first_line: int, names: list[str], width: int, source: Source
) -> tuple[list[Any], np.ndarray]:
    sep = str(source.sep)
    stream = io.BytesIO(data)
    stream.seek(offset)
    reader = records((line.decode() for line in stream), sep, first_line)
    chunks: list[list[Any]] = [[] for _ in range(width)]
    numbers = array("q")
    short: dict[int, int] = {}  # the first line with each number of cells
    n_short, end = 0, first_line - 1
    try:
        while True:
            rows = []
            for start, end, cells in islice(reader, _BATCH):
                if end > start:
                    _check_quotes(cells, start, width, source)
                if len(cells) != width:
                    if any(cell.strip() for cell in cells[width:]):
                        if names[0] and cells[0].strip().casefold() == names[0].casefold():
                            raise _wider_table(start, source)
                        raise _ragged(start, len(cells), width, source)
                    if len(cells) < width and any(map(str.strip, cells)):
                        short.setdefault(len(cells), start)
                        n_short += 1
                    cells = (cells + [""] * width)[:width]
                rows.append(cells)
                numbers.append(start)
            if not rows:
                break
            for chunk, column in zip(chunks, zip(*rows, strict=True), strict=True):
                chunk.append(pa.array(column, pa.string()))
    except csv.Error:
        raise _open_quote(end + 1, source) from None
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    if short:
        _check_short_rows(short, n_short, columns, source)
    return columns, np.asarray(numbers)


def _check_short_rows(short: dict[int, int], n_short: int, columns: list[Any], source: Source) -> None:
    """Some programs leave out empty cells at the end. If a number is absent, it could be any of them."""
    for n_cells, line in short.items():
        too_few_to_use = n_cells <= (1 if source.sep == " " else 2)
        if not too_few_to_use and (source.sep == " " or any(map(_mostly_numbers, columns[n_cells:]))):
            raise _ragged(line, n_cells, len(columns), source)
    source.note(
        f"{source.name} has {count(n_short, 'row')} with fewer cells than the header, the first on line "
        f"{min(short.values())}. The cells at the end were taken as empty.",
        "doubtful_reading",
    )


def _mostly_numbers(column: Any) -> bool:
    filled = pc.utf8_trim_whitespace(column.filter(pc.not_equal(column, ""))[:1000])
    return 2 * pc.sum(looks_like_number(filled), min_count=0).as_py() > len(filled)


def _check_quotes(cells: list[str], line: int, width: int, source: Source) -> None:
    """A stray quotation mark swallows the rows below it into one cell."""
    for cell in cells:
        for inner in cell.split("\n")[1:]:
            parts = inner.split(None if source.sep == " " else source.sep)
            if len(parts) >= width - 1 and sum(is_datum(part.strip()) for part in parts) > 1:
                raise _open_quote(line, source)


def _wider_table(line: int, source: Source) -> DataError:
    return DataError(
        f"Line {line} of {source.name} starts another table, with more columns than the first. Give each "
        "table a file of its own, or give both the same headers."
    )


def _open_quote(line: int, source: Source) -> DataError:
    return DataError(
        f"Line {line} of {source.name} opens a quotation mark that it does not close. Remove it."
    )


def _ragged(line: int, n_cells: int, width: int, source: Source) -> DataError:
    if n_cells > width:
        remedy = f"Put quotation marks round any cell that contains {show(source.sep)}"
    else:
        remedy = "Write NA in each empty cell"
    return DataError(
        f"Line {line} of {source.name} has {count(n_cells, 'cell')} where the header has {width}, so its "
        f"values could land in the wrong columns. {remedy}, or set sep= (--sep) or header_row= "
        "(--header-row)."
    )
