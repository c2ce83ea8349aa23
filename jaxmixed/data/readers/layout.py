"""Where a table starts and what separates its cells, judged from its first rows."""

from __future__ import annotations

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise, takewhile
from statistics import median_high

from jaxmixed.data.readers.durations import UNIT_WORDS
from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.number_text import MISSING, rises

SAMPLE_ROWS = 300
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}  # by priority
_DATUM = re.compile(
    r"[<>]?[+\-−]?[.,]?\d[\d.,/:T-]*(?:[eE][+-]?\d+)?"
    r"(?:(?: days?,?)? \+?\d\d?:[\d:.]+)?(?:\s?(?:[AP]M|[ap]m|%))?"
)
_COMMA_NUMBER = re.compile(r"[<>]?[+\-−]?([\d.:]*,\d+([eE][+-]?\d+)?|\d{1,3}(,\d{2,3})+(\.\d*)?)%?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\s/]{1,8} ?/ ?[^\s/]{1,8}(/\S{1,8})?|[^\d]{0,8}[%°‰].{0,8}"
    r"|[dmyhs]{1,4}([-/.: ][dmyhs]{1,4})+"
    r"|[pnuµμmcdk]?(g|l|m|s|mol|v|a|w|j|pa|hz|iu|u|eq|cal)(\^?[23²³])?|mm ?hg|cm ?h2o|bpm|rpm|pp[mb]"
    r"|lbs?|oz|in|ft|od ?\d*|a\.?u\.?|r[fl]u|cfu|cp[ms]|deg ?[cf]?|[cfkn]"
    r"|units?|counts?|points?|score|ratio|percent|grams?",
    re.I,
)

Record = tuple[int, int, list[str]]  # first line, last line, cells


def is_datum(cell: str) -> bool:
    """Roughly a number or a date: enough to tell data from headers."""
    return bool(_DATUM.fullmatch(cell))


def is_unit(cell: str) -> bool:
    return cell.lower() in UNIT_WORDS or bool(_UNIT.fullmatch(cell))


def records(lines: Iterable[str], sep: str, first_line: int = 1) -> Iterator[Record]:
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    start = first_line
    for cells in reader:
        end = first_line + reader.line_num - 1
        yield start, end, cells
        start = end + 1


def sample_records(lines: Sequence[str], sep: str, limit: int = SAMPLE_ROWS) -> list[Record]:
    found: list[Record] = []
    with contextlib.suppress(csv.Error):  # the full read reports it
        for start, end, cells in islice(records(lines, sep), limit):
            found.append((start, end, [cell.strip() for cell in cells]))
    return found


def find_separator(lines: Sequence[str]) -> str:
    """The separator that frees most numbers and dates. A later one must win clearly: commas mark decimals."""
    top = [line.strip() for line in lines if line.strip()]
    if top and not re.search("[,;|\t]", top[0]) and all(is_datum(line) for line in top[1:]):
        return ";" if any("," in line for line in top) else ","  # one column, such as times to predict
    best, best_score = ",", 0.0
    for sep in SEPARATORS:
        rows = [cells for _, _, cells in sample_records(lines, sep, 100) if any(cells)]
        split = [cells for cells in rows if len(cells) > 1]
        if not any(len(cells) > 1 for cells in rows[len(rows) // 2 :]):
            continue
        if sep == " ":
            joined = sum(any(map(_holds_separator, cells)) for cells in split)
            if 2 * len(split) < len(rows) or (best_score and 2 * joined > len(split)):
                continue
        score = len(split) + sum(is_datum(cell) for cells in split for cell in cells)
        width = median_high(map(len, split))
        if any(len(cells) == width for cells in takewhile(lambda cells: not _has_data(cells), rows)):
            score *= 2  # it also finds a header
        if score > 1.15 * best_score:
            best, best_score = sep, score
    return best


def _holds_separator(cell: str) -> bool:
    """Whether a cell has a separator in it, other than a decimal comma or the commas of thousands."""
    return bool(re.search("[,;|]", cell)) and not _COMMA_NUMBER.fullmatch(cell)


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str] = ()) -> int:
    """The position of the header among trimmed rows, of which one at least is not empty.

    `expected` names columns that the caller hopes to find.
    """
    filled = {i: [cell for cell in row if cell] for i, row in enumerate(rows) if any(row)}
    order = list(filled)
    usual = median_high(len(filled[i]) for i in order[len(order) // 2 :])
    order = [i for i in order if not _is_comment(filled[i])] or order
    for i in order:
        is_full = len(filled[i]) >= max(usual - 1, min(usual, 3))
        if is_full and any(matching_names(filled[i], name) for name in expected):
            return i
    at = next((k for k, i in enumerate(order) if len(filled[i]) >= usual), 0)
    if (first := _first_of_tables([filled[i] for i in order[: at + 1]])) is not None:
        return order[first]
    if not _is_wide_header(filled[order[at]]):
        at = _below_titles([rows[i] for i in order], at, usual)
    if _has_data(filled[order[at]]):
        # Data, or a wide table's times. A header with unnamed columns may stand just above.
        above = filled[order[at - 1]] if at else []
        if len(above) > 1 and (len(above) == usual - 1 or not _has_data(above)):
            one_name_short = len(above) == usual - 1 and not _has_data(above)
            # Headers that each span several columns, over a row of numbers alone.
            spanning = is_datum(rows[order[at]][0]) and not _has_data(above) and any(rows[order[at - 1]][2:])
            if spanning or one_name_short or _is_wide_header(above) or not _is_wide_header(filled[order[at]]):
                return order[at - 1]
        return order[at]
    # Of several full rows of words the last is the header, unless it gives units.
    for i, below in zip(order[at:], order[at + 1 :], strict=False):
        cells = filled[below]
        if len(cells) < usual or _has_data(cells) or any(c.lower() in MISSING for c in cells):
            return i
        if 2 * sum(map(is_unit, cells)) >= len(cells):
            return i
        if not any(_has_data(filled[later]) for later in order[at : at + 5]):
            break
    return order[at]


def _first_of_tables(rows: Sequence[Sequence[str]]) -> int | None:
    """Where a narrower table starts that has the same first header as the last of `rows`, and is no title."""
    corner = rows[-1][0].casefold()
    for k, (cells, below) in enumerate(pairwise(rows[:-1])):
        same_start = cells[0].casefold() == corner != below[0].casefold() and not is_datum(corner)
        if same_start and len(cells) > 2 and sum(map(is_datum, below)) > max(1, len(cells) / 2):
            return k
    return None


def _below_titles(rows: Sequence[Sequence[str]], at: int, usual: int) -> int:
    """Where most columns are empty, a title has as many cells as a row of data, and so may be at `at`.

    The header is then the fullest row of words above the first run of rows that are laid out like the last.
    """
    places = [{j for j, cell in enumerate(row) if is_datum(cell)} for row in rows]
    last = places[len(places) // 2 :]
    numeric = {j for j in set().union(*last) if 2 * sum(j in found for found in last) >= len(last)}
    like_data = [2 * len(found & numeric) > len(numeric) for found in places]
    start = next((k for k in range(len(rows)) if all(like_data[k : k + 3])), 0)
    sizes = {}
    for k in range(at, start):
        words = [cell for cell in rows[k] if cell]
        if not places[k] and len(words) >= usual and not any(word.lower() in MISSING for word in words):
            sizes[k] = len(set(words)) if k > at else len(words)
    return max(sizes, key=sizes.__getitem__, default=at)


def _is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(("# ", "##"))


def _has_data(cells: Sequence[str]) -> bool:
    return any(map(is_datum, cells))


def _is_wide_header(cells: Sequence[str]) -> bool:
    """Rising times after a first cell that has no digit in it or is the first time."""
    times = [cell for cell in cells if is_datum(cell)]
    return len(times) > 2 and rises(times) and not re.search(r"\D\d", cells[0])
