"""Columns of text to a typed frame. A column that conversion could damage stays text until it is used."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmixed.data.readers.convert import EXACT_INTEGERS, as_series
from jaxmixed.data.readers.date_text import is_date
from jaxmixed.data.readers.filler import drop_filler_rows, name_columns
from jaxmixed.data.readers.names import matching_names, resolve_name
from jaxmixed.data.readers.number_text import (
    MISSING,
    blank_out,
    every,
    exact_integers,
    is_percentage,
    looks_like_number,
    parse_numbers,
    plain_floats,
    shown_decimal,
    some,
)
from jaxmixed.data.readers.options import ReadOptions
from jaxmixed.data.readers.source import Source, by_position, show
from jaxmixed.data.readers.time_text import parse_times
from jaxmixed.errors import DataError

# Among words, only what programs write counts as missing: None, Nan and ? may be names or levels.
_MISSING_WORD = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".", "\\N")
_SAMPLE = 1000
_MOST_LEVELS = 12  # with more distinct entries, numbers are measurements and not the names of groups
_SHORTEST = r"^-?(0|[1-9]\d*)([.,]\d*[1-9])?$"
_WITH_OFFSET = r"\d:\d\d.*[+-]\d\d(:?\d\d)?$"
_ROUNDED = r"^\d[.,]\d+[eE]\+[1-9]\d$"  # how a spreadsheet saves a long integer


def build_frame(
    names: list[str], columns: list[Any], lines: np.ndarray, options: ReadOptions, source: Source
) -> pd.DataFrame:
    """The typed frame. `columns` is emptied on the way, to free their memory."""
    for i, column in enumerate(columns):
        columns[i] = pc.utf8_trim_whitespace(column)
    source.set_lines(drop_filler_rows(names, columns, lines, options.labels, source))
    del lines, column
    names = name_columns(names, columns, options.expected, source)
    as_text = {resolve_name(names, name, source) for name in options.text_columns}
    labels = as_text | {found for name in options.labels for found in matching_names(names, name)}
    shown = {
        shown_decimal(blank_out(column[:_SAMPLE]))
        for name, column in zip(names, columns, strict=True)
        if name not in labels
    } - {None}
    source.seen_decimal = "both" if len(shown) == 2 else next(iter(shown), None)
    if (source.decimal or source.seen_decimal) == ",":
        source.note("Numbers have decimal commas.")
    typed = {}
    for i, name in enumerate(names):
        cells, codes = columns.pop(0), options.codes(name, names, source)
        if name in labels - as_text and not codes and (integers := exact_integers(cells)) is not None:
            typed[i] = as_series(integers, name)
            continue
        if some(pc.match_substring_regex(cells if name in labels else cells[:_SAMPLE], _ROUNDED)):
            source.rounded.append(name)
        if name in as_text:
            cells = _blank_words(cells, name, codes, source)
        elif name in labels:
            cells = _blank_words(cells, name, codes, source)
            if (integers := exact_integers(cells)) is not None:
                cells = integers
            elif every(looks_like_number(cells[:_SAMPLE])) and not _is_code(cells):
                source.number_text.append(name)  # a dose may be part of a subject's label and a covariate
        elif options.keep_offsets and some(pc.match_substring_regex(cells[:_SAMPLE], _WITH_OFFSET)):
            cells = _blank_words(cells, name, codes, source)
        else:
            cells = _convert(cells, name, codes, source, may_be_labels=not labels)
        typed[i] = as_series(cells, name)
    frame = pd.DataFrame(typed, copy=False)
    frame.columns = pd.Index(names)
    return frame


def _convert(text: Any, name: str, codes: list[str] | None, source: Source, may_be_labels: bool) -> Any:
    cells = text if codes is None else blank_out(text, codes, any_case=False)
    if (integers := exact_integers(cells)) is not None and not codes:
        return integers
    plain = plain_floats(cells)
    if plain is None:
        cells = blank_out(cells)
    if codes:
        cells = _blank_equal_numbers(cells, codes)
    if (plain is None or codes) and (integers := exact_integers(cells)) is not None:
        return integers
    sample = cells.drop_null()[:_SAMPLE] if cells.null_count else cells[:_SAMPLE]
    if not len(sample):
        return pc.cast(cells, pa.float64())
    numeric = looks_like_number(sample)
    if plain is not None or every(numeric):
        if _is_code(cells):
            return cells
        with contextlib.suppress(DataError):  # raised again, with its line, if the column is used
            numbers = parse_numbers(cells, name, source, by_position, plain=None if codes else plain)
            if _loses_digits(cells, numbers):
                return cells
            if not (may_be_labels and _merges(cells, numbers)):
                return numbers
        source.number_text.append(name)
        return cells
    if is_date(sample[0].as_py()):
        with contextlib.suppress(DataError):
            dates = parse_times(cells.to_pandas(), name, source.dayfirst, by_position)
            if dates and dates.dayfirst is None and isinstance(dates.values, pd.DatetimeIndex):
                return dates.values if dates.values.nunique() == pc.count_distinct(cells).as_py() else cells
        return cells
    many = pc.count_distinct(sample).as_py() > _MOST_LEVELS
    if many and every(percentages := is_percentage(sample)):
        with contextlib.suppress(DataError):
            return parse_numbers(cells, name, source, by_position)
    if many:
        numeric = pc.or_(numeric, percentages)
    if pc.mean(numeric).as_py() > 0.5 and (many or some(pc.match_substring_regex(sample, r"^[<>≤≥]"))):
        source.number_text.append(name)  # measurements with a stray word, not a factor's levels
        return cells
    return _blank_words(text, name, codes, source)


def _is_code(text: Any) -> bool:
    """Whether any cell has a leading zero, as 007 and 01.2 do."""
    return some(pc.match_substring_regex(text.filter(pc.starts_with(text, "0")), r"^0\d"))


def _loses_digits(text: Any, numbers: Any) -> bool:
    large = text.filter(pc.greater_equal(pc.abs(numbers), float(EXACT_INTEGERS)))
    return some(pc.match_substring_regex(large, r"^[+-]?\d+$"))


def _merges(text: Any, numbers: Any) -> bool:
    """Whether two spellings, such as 1.1 and 1.10, became one number."""
    # A number has one shortest spelling, so only those with a longer one need comparing.
    padded = numbers.filter(pc.invert(pc.match_substring_regex(text, _SHORTEST)))
    # Zero is left out: rounding writes it as both 0.0 and -0.0.
    suspects = pc.unique(padded.filter(pc.greater(pc.abs(padded), 0)))
    if not len(suspects):
        return False
    return len(pc.unique(text.filter(pc.is_in(numbers, suspects)))) > len(suspects)


def _blank_equal_numbers(text: Any, codes: list[str]) -> Any:
    """The code -999 also covers -999.0 and -999,00."""
    wholes = [re.sub(r"[.,]0*$", "", code) for code in codes if re.fullmatch(r"-?\d+([.,]0*)?", code)]
    patterns = [rf"{whole}([.,]0*)?" for whole in wholes]
    patterns += [re.sub("[.,]", "[.,]", code) + "0*" for code in codes if re.fullmatch(r"-?\d+[.,]\d+", code)]
    if not patterns:
        return text
    found = pc.match_substring_regex(text, f"^({'|'.join(patterns)})$")
    return pc.if_else(found, pa.scalar(None, text.type), text)


def _blank_words(text: Any, name: str, codes: list[str] | None, source: Source) -> Any:
    """Missing entries among labels, where NA and None need more care than among numbers."""
    if codes is not None:
        text = blank_out(text, ["", *codes], any_case=False)
    distinct = pc.unique(text).drop_null()
    doubtful = pc.is_in(pc.ascii_lower(distinct), pa.array(MISSING))
    if not some(doubtful):
        return text
    found, others = distinct.filter(doubtful).to_pylist(), distinct.filter(pc.invert(doubtful))
    if codes is not None:
        gaps = []
    elif not len(others):
        gaps = [word for word in found if word in _MISSING_WORD]
    elif every(looks_like_number(others)):
        gaps = found
    else:
        initials = pc.mean(pc.match_substring_regex(others, "^[A-Z]{2,3}$")).as_py() > 0.5
        gaps = [word for word in found if word in _MISSING_WORD and not (word == "NA" and initials)]
    remarks = []
    if words := ", ".join(show(word) for word in gaps if word):
        remarks.append(f'In {name!r}, {words} was read as missing; set missing="" (--missing "") to keep it.')
    if words := ", ".join(show(word) for word in found if word not in gaps):
        remarks.append(
            f"In {name!r}, {words} was kept as a label; name it in missing= (--missing) to drop it."
        )
    if remarks:
        source.remarks[name] = " ".join(remarks)
    return blank_out(text, gaps, any_case=False)
