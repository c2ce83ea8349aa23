"""Rows and columns of a file that are not data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from jaxmixed.io.number_text import exact_integers, first, looks_like_number, some
from jaxmixed.io.source import ROW_NAMES, Source, count, show

_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|mean|average|summe|gesamt|mittelwert|moyenne):?", re.I)
_STATISTIC = re.compile(
    r"(?:median|sd|sem?|st\.? ?dev\.?|min|max|n|count):?", re.I
)  # alone, these may be names


def drop_filler_rows(names: list[str], columns: list[Any], lines: np.ndarray, source: Source) -> np.ndarray:
    """Empty rows, totals at the foot, and the header again where files were joined."""

    def rows_equal_to(cells: Sequence[str]) -> np.ndarray:
        same = np.ones(len(lines), dtype=bool)
        for cell, column in zip(cells, columns, strict=True):
            if same.any():
                same &= np.asarray(pc.equal(column, cell), dtype=bool)
        return same

    repeats = rows_equal_to(names)
    if repeats.any():
        source.note(f"Skipped {count(int(repeats.sum()), 'repeat')} of the header.")
    keep = ~(repeats | rows_equal_to([""] * len(names)))
    if (total := _summary_start(columns[0], keep)) is not None:
        source.note(
            f"Left out {count(int(keep[total:].sum()), 'row')} at the end of {source.name} as a summary: "
            f"{source.line_word} {lines[total]} starts with {show(columns[0][total].as_py())}.",
            "rows_dropped",
        )
        keep[total:] = False
    if keep.all():
        return lines
    for i, column in enumerate(columns):
        columns[i] = column.filter(keep)
    return lines[keep]


def name_columns(names: list[str], columns: list[Any], wanted: Sequence[str], source: Source) -> list[str]:
    """Names the columns that have no header, and removes those of them that hold nothing."""
    kept: list[tuple[str, Any]] = []
    for i, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not name:
            filled = pc.not_equal(column, "")
            if not some(filled):
                continue
            name = f"column_{i + 1}" if kept or ROW_NAMES in names else ROW_NAMES
            if name == ROW_NAMES and name not in wanted and _counts_rows(column):
                source.note("The first column only numbers the rows and was left out.")
                continue
            if not any(names[i:]) and some(spilled := looks_like_number(column)):
                source.note(
                    f"There is a number beyond the last header at {source.place(first(spilled))}. "
                    "Check that the cells of that row are in the right columns.",
                    "doubtful_reading",
                )
        kept.append((name, column))
    columns[:] = [column for _, column in kept]
    return [name for name, _ in kept]


def _counts_rows(text: Any) -> bool:
    numbers = exact_integers(text)
    if numbers is None or numbers.null_count:
        return False
    numbers = np.asarray(numbers)
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _summary_start(first_column: Any, is_data: np.ndarray) -> int | None:
    """Where the closing rows of totals begin. A word that also starts another row is a label."""
    start = None
    for row in range(len(is_data) - 1, max(len(is_data) - 100, 0), -1):
        cell = first_column[row].as_py()
        if _TOTAL.fullmatch(cell) and pc.sum(pc.equal(first_column, cell)).as_py() == 1:
            start = row
        elif is_data[row] and not _STATISTIC.fullmatch(cell):
            break
    return start
