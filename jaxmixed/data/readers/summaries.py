"""Rows that summarize a table, such as Mean and Std Dev, told by their labels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmixed.data.readers.layout import is_datum

_STATISTIC = (
    r"(?:sub)?totals?|sum|means?|averages?|avg|median|geo?mean|overall|variance|count|minimum|maximum|range|iqr"
    r"|quartile|percentile|st(?:an)?d(?:ard)? ?(?:dev(?:iation)?|err(?:or)?)|std|st ?dev ?[psa]?|st ?err"
    r"|coef(?:f|ficient)? (?:of )?var(?:iation)?|(?:confidence|conf) (?:interval|limit)|p ?value"
    r"|summary|deviation|sample size|(?:no|number) of \w+"
    r"|summe|gesamt(?:ergebnis)?|mittel(?:wert)?|durchschnitt|standardabweichung|stabw|standardfehler|anzahl"
    r"|moyenne|m[ée]diane|somme|[ée]cart ?type|m[ée]dia|mediana|promedio|suma|soma|totale|gemiddelde?|totaal"
    r"|desviaci[óo]n(?: est[áa]ndar| t[íi]pica)?|desvio padr[ãa]o|deviazione standard|среднее|итого|平均|合計"
)
_SHORT = r"s ?d|s ?e(?: ?m)?|r?cv|rsd|ci|var|min|max|n|q[13]|mw"  # alone, these may be names or initials
_QUALIFIER = r"grand|group|all|of|the|and|geo(?:m|metric)?|arith(?:metic)?|pooled|upper|lower|column|sample"
_WORD = rf"(?:{_STATISTIC}|{_SHORT})"
_SUMMARY = re.compile(rf"(?:(?:{_QUALIFIER}|\d+(?:st|rd|th)?) )*{_WORD}(?: (?:{_WORD}|{_QUALIFIER}))*")
# With a group's name: "Mean control", "Treated average".
_OF_GROUP = re.compile(
    r"(?:mean|average|avg|median|std dev|sd|sem) \w+(?: \w)?|\w+(?: \w)? (?:mean|average|avg|sd|sem)"
)
_LAST_ROWS = 100
_LAID_OUT_BY_HAND = 20_000  # rows
_DIGIT = re.compile(r"\d")


def is_summary(label: str) -> bool:
    """Whether a label names a statistic, beyond reasonable doubt."""
    words = _words(label)
    return bool(_SUMMARY.fullmatch(words) and re.search(rf"\b(?:{_STATISTIC})\b", words))


def closing_summary(
    columns: Sequence[Any], label_columns: Sequence[int], is_data: np.ndarray
) -> tuple[int, str] | None:
    """The row where the closing summaries begin, and its label."""
    block: list[tuple[int, int, str]] = []  # row, column, label
    # Below Mean, any word is a statistic if the subjects are numbered.
    numbered = _numbered(columns[0][: len(is_data) // 2][:1000].to_pylist())
    for row in range(len(is_data) - 1, max(len(is_data) - _LAST_ROWS, 0), -1):
        cells = [column[row].as_py() for column in columns]
        filled = [j for j, cell in enumerate(cells) if cell] if is_data[row] else []
        places = [j for j in (*filled[:1], *label_columns) if _may_be_summary(cells[j])]
        if filled and places:
            block.insert(0, (row, places[0], cells[places[0]]))
            continue
        is_remark = len(filled) <= 1 and not any(is_datum(cells[j]) for j in filled)
        if not is_remark and (not numbered or _DIGIT.search(cells[0])):
            break
    while block and not _opens_summary(block, columns, label_columns, is_data):
        block.pop(0)
    return (block[0][0], block[0][2]) if block else None


def summaries_between(column: Any, is_label: bool) -> np.ndarray | None:
    """The rows of each group's summaries, among numbered subjects. `is_label`: the column names subjects."""
    if len(column) > _LAID_OUT_BY_HAND:
        return None
    labels = pc.unique(column).to_pylist()
    found = [label for label in labels if not _DIGIT.search(label) and _may_be_summary(label)]
    others = set(labels) - set(found)
    if not (
        any(map(is_summary, found)) and _numbered(others) and (is_label or 2 * len(others) >= len(column))
    ):
        return None
    return np.asarray(pc.is_in(column, pa.array(found, column.type)), dtype=bool)


def _numbered(labels: Iterable[str]) -> bool:
    filled = [label for label in labels if label]
    return len(filled) > 1 and all(map(_DIGIT.search, filled))


def _words(label: str) -> str:
    """A label's words, without punctuation or a remark in brackets such as (n = 8)."""
    plain = re.sub(r"(?<=\w)\s*[(\[].*[)\]]", "", label[:100].casefold())
    return " ".join(re.findall(r"[^\W_]+", plain))


def _may_be_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(words := _words(label)) or _OF_GROUP.fullmatch(words))


def _opens_summary(
    block: list[tuple[int, int, str]],
    columns: Sequence[Any],
    label_columns: Sequence[int],
    is_data: np.ndarray,
) -> bool:
    """Whether the block's first label is a statistic, and not the last subject or a level of a factor."""
    row, j, label = block[0]
    above = columns[j][:row].filter(is_data[:row])
    labels = [other for _, _, other in block]
    if pc.index(above, label).as_py() >= 0 or not len(above):
        return False
    # A long table has its mean at each time, but then fewer such rows than rows of data.
    if labels.count(label) > 1 and (j not in label_columns or len(block) >= len(above)):
        return False
    others = pc.unique(above[-1000:]).to_pylist()
    if 2 * sum(map(_may_be_summary, others)) > len(others):
        return False  # a table of statistics
    if re.search(r"\d$", label) and re.sub(r"\d+", "", label) in {re.sub(r"\d+", "", o) for o in others}:
        return False  # Q3 after Q2
    if not re.fullmatch(_SHORT, word := _words(label)):
        return True
    if word in ("min", "max"):
        return {"min", "max"} <= set(map(_words, labels))
    initials = 2 * sum(other.isalpha() and len(other) <= 3 for other in others) > len(others)
    return label != "Sem" and labels.count(label) <= max(len(above) // 2, 1) and not initials
