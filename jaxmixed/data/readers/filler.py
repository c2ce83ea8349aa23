"""Rows and columns of a file that are not data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from jaxmixed.data.readers.later_headers import join_tables, rows_equal_to
from jaxmixed.data.readers.layout import is_datum, is_unit
from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.number_text import MISSING, exact_integers, first, looks_like_number, some
from jaxmixed.data.readers.source import ROW_NAMES, Source, count, show
from jaxmixed.data.readers.summaries import closing_summary, summaries_between


def drop_filler_rows(
    names: list[str], columns: list[Any], lines: np.ndarray, labels: Sequence[str], source: Source
) -> np.ndarray:
    """Drops empty rows, units under the header, later headers, and summaries. `labels` name columns."""
    empty = rows_equal_to([""] * len(names), columns)
    keep = ~(empty | join_tables(names, columns, lines, empty, source))
    if keep.any() and _gives_units(columns, row := int(keep.argmax())):
        units = ", ".join(show(cell) for column in columns if (cell := column[row].as_py()))
        source.note(f"Skipped the units in {source.line_word} {lines[row]}: {units}.")
        keep[row] = False
    label_columns = [names.index(found) for name in labels for found in matching_names(names, name)]
    if summary := closing_summary(columns, label_columns, keep):
        start, label = summary
        source.note(
            f"Left out {count(int(keep[start:].sum()), 'row')} at the end of {source.name} as a summary: "
            f"{source.line_word} {lines[start]} starts with {show(label)}.",
            "rows_dropped",
        )
        keep[start:] = False
    between = summaries_between(columns[label_columns[0] if label_columns else 0], bool(label_columns))
    if between is not None and (between := between & keep).any():
        source.note(
            f"Left out {count(int(between.sum()), 'row')} of {source.name} as summaries of the rows above "
            f"them; the first is {source.line_word} {lines[between.argmax()]}.",
            "rows_dropped",
        )
        keep &= ~between
    if keep.all():
        return lines
    for i, column in enumerate(columns):
        columns[i] = column.filter(keep)
    return lines[keep]


def _gives_units(columns: list[Any], row: int) -> bool:
    """Whether this row has no number, and units where the rows below it have numbers."""
    cells = [column[row].as_py() for column in columns]
    if any(map(is_datum, cells)):
        return False
    over_numbers = []
    for cell, column in zip(cells, columns, strict=True):
        below = [other for other in column[row + 1 : row + 21].to_pylist() if other]
        if cell.lower() not in MISSING and 2 * sum(map(is_datum, below)) > len(below):
            over_numbers.append(cell)
    return 2 * sum(map(is_unit, over_numbers)) >= max(len(over_numbers), 1)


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
            source.unnamed.append(name)
            # Unnamed columns between the named ones show that headers span several columns.
            spans = not all(names[1 : max((j for j, other in enumerate(names) if other), default=0)])
            if not any(names[i:]) and not spans and some(spilled := looks_like_number(column)):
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
