"""Numbers written as text: missing-value spellings, decimal marks and thousands separators."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxmixed.data.readers.source import Locate, Source, count, show
from jaxmixed.errors import DataError

# Compared in lower case. None of these can be a number or a date.
MISSING = (
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil"),
    *("missing", ".", "..", "-", "--", "---", "\u2013", "\u2014", "?", "\\n"),
)
_OTHER = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009"
_NEUTRAL_GROUPING = _SPACES + "'\u2019"
_PERCENT = f"[{_SPACES}%]*%$"
DETECTION_LIMIT = r"(?i)^([<>≤≥]=? ?([-+.,]?\d|[a-z]?lo[dq])|(b[lq]{2}|bloq|bdl|[lu]?loq|lod)$)"
_COULD_BE_GROUPED = r"^[^.,]*$|^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def first(mask: Any) -> int:
    """The position of the first true entry, or -1."""
    return pc.index(mask, True).as_py()


def every(mask: Any) -> bool:
    return pc.all(mask, min_count=0).as_py()


def some(mask: Any) -> bool:
    return pc.any(mask, min_count=0).as_py()


def rises(cells: Iterable[str]) -> bool:
    """Whether each cell is a larger number than the one before."""
    try:
        return all(a < b for a, b in pairwise(float(cell.replace(",", ".")) for cell in cells))
    except ValueError:  # dates or clock times
        return False


def blank_out(text: Any, spellings: Iterable[str] = MISSING, *, any_case: bool = True) -> Any:
    found = pc.is_in(pc.ascii_lower(text) if any_case else text, pa.array(list(spellings), text.type))
    return pc.if_else(found, pa.scalar(None, text.type), text) if some(found) else text


def number_pattern(decimal: str, thousands: str | None = None) -> str:
    if thousands is None:
        marks = _OTHER[decimal] + _NEUTRAL_GROUPING
    else:
        marks = _SPACES if thousands == " " else thousands
    whole = r"\d+"
    if marks:  # groups of three, or the Indian 12,34,567
        whole = rf"(\d+|[1-9]\d{{0,2}}([{marks}]\d{{3}})+|[1-9]\d?([{marks}]\d\d)+[{marks}]\d{{3}})"
    mark = re.escape(decimal)
    return rf"^[+\-−]?(({whole}({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


def looks_like_number(text: Any) -> Any:
    return pc.match_substring_regex(text, f"{number_pattern('.')}|{number_pattern(',')}")


def is_percentage(text: Any) -> Any:
    return pc.and_(pc.ends_with(text, "%"), looks_like_number(pc.replace_substring_regex(text, _PERCENT, "")))


def plain_floats(text: Any) -> Any | None:
    """The fast path: every entry is a number with a decimal point and no grouping."""
    try:
        pc.cast(text[:100], pa.float64())  # a failing cast is slow, so fail on a few
        return pc.cast(text, pa.float64())
    except pa.ArrowInvalid:
        return None


def exact_integers(text: Any) -> Any | None:
    """int64 if that gives back every cell exactly as typed."""
    try:
        pc.cast(text[:100], pa.int64())
        numbers = pc.cast(text, pa.int64())
    except pa.ArrowInvalid:
        return None
    exact = numbers.null_count < len(numbers) and every(pc.equal(pc.cast(numbers, pa.string()), text))
    return numbers if exact else None


def shown_decimal(text: Any) -> str | None:
    """The decimal mark that a column of numbers proves, if it proves one."""
    fits = [mark for mark in ".," if every(pc.match_substring_regex(text, number_pattern(mark)))]
    return fits[0] if len(fits) == 1 else None


def parse_numbers(text: Any, name: str, source: Source, locate: Locate, *, plain: Any = None) -> Any:
    """Trimmed Arrow text, null where missing, to Arrow float64. `plain` is `plain_floats`, if at hand."""
    stated = source.decimal or _OTHER.get(source.thousands or "")
    if stated != "," and (numbers := plain_floats(text) if plain is None else plain) is not None:
        if stated is None and not _point_is_decimal(text, source):
            return _ungroup(text, _settle(text, name, source, locate))
        return numbers
    if some(pc.ends_with(text, "%")):
        return parse_numbers(_without_percent_signs(text, name, source, locate), name, source, locate)
    if some(pc.match_substring_regex(text, "[０-９]")):  # typed with an East Asian input method
        for wide, narrow in zip("０１２３４５６７８９．，－＋", "0123456789.,-+", strict=True):
            text = pc.replace_substring(text, wide, narrow)
    fits = {
        mark: pc.match_substring_regex(text, number_pattern(mark, source.thousands))
        for mark in stated or ".,"
    }
    marks = [mark for mark in fits if every(fits[mark])]
    if not marks:
        raise _not_numbers(text, fits, name, locate)
    if len(marks) == 2 and some(pc.match_substring_regex(text, "[.,]")):
        marks = [_settle(text, name, source, locate)]
    return _ungroup(text, marks[0])


def _without_percent_signs(text: Any, name: str, source: Source, locate: Locate) -> Any:
    """10.7% is 10.7. Beside it, a bare 0.2 could be 0.2% or 20%."""
    bare = pc.and_(looks_like_number(text), pc.match_substring_regex(text, "[1-9]"))
    if (row := first(bare)) >= 0:
        signed = first(pc.ends_with(text, "%"))
        raise DataError(
            f"Column {name!r} has {show(text[signed].as_py())} at {locate(signed)} but "
            f"{show(text[row].as_py())} at {locate(row)}, which could be a percentage or a fraction. Write "
            "all with % or all without."
        )
    source.remarks[name] = f"In {name!r}, percentages were read as written: 50% is 50."
    return pc.replace_substring_regex(text, _PERCENT, "")


def _ungroup(text: Any, decimal: str) -> Any:
    if decimal == "," and not some(pc.match_substring(text, ".")):
        numbers = plain_floats(pc.replace_substring(text, ",", "."))
        if numbers is not None:
            return numbers
    text = pc.replace_substring_regex(text, f"[{_OTHER[decimal]}{_NEUTRAL_GROUPING}]", "")
    return pc.cast(pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-"), pa.float64())


def _point_is_decimal(text: Any, source: Source) -> bool:
    """A point is decimal unless every one could separate thousands and the file gives cause to think so."""
    if source.seen_decimal == "." or (source.seen_decimal is None and source.sep in (None, ",")):
        return True
    if not all(every(pc.match_substring_regex(part, _COULD_BE_GROUPED)) for part in (text[:100], text)):
        return True
    if not some(pc.match_substring(text, ".")):
        return True
    if source.sep == ";" or source.seen_decimal is not None:
        return False
    return not some(pc.match_substring_regex(text, r"^-?\d{2,3}$"))  # 987 beside 1.234


def _settle(text: Any, name: str, source: Source, locate: Locate) -> str:
    """The decimal mark of a column such as 1,234 that reads both ways."""
    row = first(pc.match_substring_regex(text, "[.,]"))
    cell = text[row].as_py()
    mark = "," if "," in cell else "."
    if source.seen_decimal == mark or (mark == "." and _point_is_decimal(text, source)):
        return mark
    # Reading it as thousands takes two signs that agree: the other columns and the separator.
    if (source.seen_decimal, source.sep) in ((",", ";"), (".", ",")):
        return _OTHER[mark]
    raise DataError(
        f"Column {name!r} has {show(cell)} at {locate(row)}, which could be {cell.replace(',', '.')} or "
        f'{cell.replace(mark, "")}. For the first, set read_table\'s decimal="{mark}" '
        f'(--decimal {mark}); for the second, set thousands="{mark}" (--thousands {mark}).'
    )


def _not_numbers(text: Any, fits: dict[str, Any], name: str, locate: Locate) -> DataError:
    other = pc.invert(looks_like_number(text))
    if (row := first(limits := pc.match_substring_regex(text, DETECTION_LIMIT))) >= 0:
        return DataError(
            f"Column {name!r} must hold numbers, but {locate(row)} has {show(text[row].as_py())}, a "
            f"detection limit ({count(pc.sum(limits).as_py(), 'such cell')} in all). Leaving them out would "
            "bias the curves. Write each with its limit, as in <50, in a long table, and fit with "
            "censored=True."
        )
    if (row := first(other)) >= 0:
        more = pc.sum(other).as_py() - 1
        return DataError(
            f"Column {name!r} must hold numbers, but {locate(row)} has {show(text[row].as_py())}"
            f"{f' (and {more:,} more are not numbers)' if more else ''}. Correct it or empty the cell; "
            "if it marks a missing value, name it in read_table's missing= (--missing)."
        )
    rows = sorted(first(pc.invert(fit)) for fit in fits.values())
    cells = " and ".join(f"{show(text[row].as_py())} at {locate(row)}" for row in rows)
    if len(fits) == 1:
        return DataError(
            f"Column {name!r} has {cells}, which does not fit the decimal mark {next(iter(fits))!r} and the "
            "thousands separator that were set. Correct it, or change decimal= (--decimal) or thousands= "
            "(--thousands)."
        )
    return DataError(f"Column {name!r} mixes decimal points and commas: {cells}. Use one mark throughout.")
