"""Headers further down a file, where tables were joined. They need not name the same columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmixed.data.readers.layout import is_datum
from jaxmixed.data.readers.number_text import rises, some
from jaxmixed.data.readers.source import Source, count, show
from jaxmixed.errors import DataError

_MOST = 1000  # rows to examine


def join_tables(
    names: list[str], columns: list[Any], lines: np.ndarray, empty: np.ndarray, source: Source
) -> np.ndarray:
    """Moves the cells under each later header to the column of that name, in place. Marks those headers."""
    is_header = rows_equal_to(names, columns)
    headers = {}
    for row in _candidates(names, columns, empty, is_header):
        cells, opens_block = _row(columns, row), row > 0 and bool(empty[row - 1])
        if _is_header(cells, names, opens_block, below=_row(columns, row + 1)):
            headers[row] = cells
    is_header[list(headers)] = True
    if differing := [row for row, cells in headers.items() if _key(cells[1:]) != _key(names[1:])]:
        first = differing[0]
        place = f"{source.line_word} {lines[first]} of {source.name}"
        rows = np.flatnonzero(is_header).tolist()
        starts = {0: list(names)} | {row + 1: headers.get(row, list(names)) for row in rows}
        _align(starts, names, columns, place)
        source.note(
            f"Another table starts at {place}, with the headers "
            f"{show(', '.join(filter(None, headers[first])))}. Its rows were read under those. If it holds "
            "another kind of measurement, give it a file of its own.",
            "doubtful_reading",
        )
    elif is_header.any():
        source.note(f"Skipped {count(int(is_header.sum()), 'repeat')} of the header.")
    return is_header


def rows_equal_to(cells: Sequence[str], columns: Sequence[Any]) -> np.ndarray:
    same = np.ones(len(columns[0]), dtype=bool)
    for cell, column in zip(cells, columns, strict=True):
        if same.any():
            same &= np.asarray(pc.equal(column, cell), dtype=bool)
    return same


def _row(columns: Sequence[Any], row: int) -> list[str]:
    return [column[row].as_py() for column in columns] if row < len(columns[0]) else []


def _key(cells: Sequence[str]) -> list[str]:
    return [cell.casefold() for cell in cells]


def _candidates(names: list[str], columns: list[Any], empty: np.ndarray, repeats: np.ndarray) -> list[int]:
    """Rows that start with a header's word, have the header's first time, or follow an empty row."""
    spellings = (str, str.lower, str.upper, str.title)
    words = {spell(name) for name in names if not is_datum(name) for spell in spellings}
    words = words - {""} if names[0] else words
    named = np.asarray(pc.is_in(columns[0], pa.array(words, pa.string())), dtype=bool) & ~empty & ~repeats
    if 2 * named.sum() > (~empty).sum():  # the word is a value of that column
        named[:] = False
    if (k := next((j for j, name in enumerate(names) if j and re.search(r"\d", name)), None)) is not None:
        same_start = np.asarray(pc.equal(columns[k], names[k]), dtype=bool) & ~repeats
        named |= same_start if 3 * same_start.sum() <= (~empty).sum() else False
    named[1:] |= empty[:-1] & ~empty[1:] & ~repeats[1:]
    return np.flatnonzero(named)[:_MOST].tolist()


def _is_header(cells: list[str], names: list[str], opens_block: bool, below: list[str]) -> bool:
    words = {name.casefold() for name in names if name and not is_datum(name)}
    filled = [cell for cell in cells if cell]
    if len(set(filled)) < max(len(filled), 2):
        return False
    if not any(map(is_datum, filled)):
        shapes = {_shape(name) for name in words}
        return sum(_shape(cell) in shapes for cell in filled) > max(1, len(filled) / 2)
    times, own = ([cell for cell in row[1:] if is_datum(cell)] for row in (names, cells))
    own_words = {cell.casefold() for cell in cells[1:] if cell and not is_datum(cell)}
    if len(times) < 2 or len(own) < 2 or not own_words <= words:
        return False
    if cells[0].casefold() == names[0].casefold() and (names[0] or own[0] == times[0]):
        return rises(own) or not rises(times)
    # Under another title, such as a group's name, it must start as the header does and unlike the data.
    values = [cell for cell in below[1:] if is_datum(cell)]
    if not (len(own) > 2 and rises(own) and own[0] == times[0] and values[:1] not in ([], own[:1])):
        return False
    if _shape(cells[0]) == _shape(below[0]) or (_whole(times) and not _whole(own)):
        return False
    mostly_decimals = 2 * sum(not _whole([value]) for value in values) > len(values)
    scores = times == [str(k) for k in range(1, len(times) + 1)]  # which a row of data may well repeat
    return opens_block or (_whole(own) and mostly_decimals) or (own == times and not scores)


def _whole(cells: list[str]) -> bool:
    return all(cell.lstrip("-").isdecimal() for cell in cells)


def _shape(cell: str) -> str:
    return re.sub(r"\d+([.,]\d+)?", "0", cell.casefold())


def _align(starts: dict[int, list[str]], names: list[str], columns: list[Any], place: str) -> None:
    """Puts each block's cells under their headers, in place. `starts` has those, by the block's first row."""
    n_rows, known = len(columns[0]), _key(names)
    blocks = []
    for (start, end), headers in zip(pairwise([*starts, n_rows]), starts.values(), strict=True):
        block, last = {}, end - (end in starts)  # a block ends with the next one's header
        for j, (header, column) in enumerate(zip(headers, columns, strict=True)):
            if j == 0 and header.casefold() not in filter(None, known):
                target = 0
            elif not header and not some(pc.not_equal(column[start:last], "")):
                continue
            elif not header or known.count(header.casefold()) > 1:
                raise DataError(
                    f"Another table starts at {place}, and the headers do not tell which columns belong "
                    "together. Give each table a file of its own, or give all the same headers."
                )
            else:
                if header.casefold() not in known:
                    names.append(header)
                    known.append(header.casefold())
                target = known.index(header.casefold())
            block[target] = column[start:end].chunks
        blocks.append((end - start, block))
    columns[:] = [
        pa.chunked_array([c for n, block in blocks for c in block.get(j, [pa.repeat("", n)])], pa.string())
        for j in range(len(names))
    ]
