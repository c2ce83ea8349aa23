"""A table with a row for each time and a column for each subject, as plate readers and Prism write it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.orientation import is_reading_of_instrument, names_time, time_column
from jaxmixed.data.readers.convert import as_series, to_numbers, to_times
from jaxmixed.data.readers.frames import get_column, has_column, resolve_column
from jaxmixed.data.readers.source import ROW_NAMES, Source, count, locator, show
from jaxmixed.data.readers.summaries import is_summary
from jaxmixed.errors import DataError

GROUP = "group"  # the column for a header that several subjects share
_SPREAD = re.compile(r"s\.?d\.?|s\.?e\.?m\.?|n|%?cv%?", re.I)  # beside a column of means


def unstack_columns(
    frame: pd.DataFrame, names: list[Any], times: Any, kept: list[Any], new: list[Any], source: Source
) -> dict[Any, Any]:
    """The long table's columns, of which `new` names the first three. `names` are the table's less `kept`."""
    down, grid = _times(frame, names, times, new[1], source)
    positions = [j for j, name in enumerate(frame.columns) if name != down and name not in kept]
    beside = [j for j in positions if _is_beside(frame.columns[j]) or _holds_words(frame.iloc[:, j])]
    if beside and len(beside) < len(positions):
        listed = ", ".join(show(frame.columns[j]) for j in beside[:8])
        source.note(
            f"Left out {count(len(beside), 'column')} that cannot be a subject: {listed}.", "left_out"
        )
        positions = [j for j in positions if j not in beside]
    if not positions:
        raise DataError("The wide table has no columns of measurements. Check keep= (--keep).")
    locate = locator(frame)
    values = np.vstack([to_numbers(frame.iloc[:, j], frame.columns[j], source, locate) for j in positions])
    labels, groups = _labels([frame.columns[j] for j in positions], source)
    column, row = np.nonzero(~np.isnan(values))
    long = {new[0]: labels.array.take(column), new[1]: grid.array.take(row), new[2]: values[column, row]}
    if groups is not None and GROUP not in (*new, *kept):
        long[GROUP] = groups.array.take(column)
    source.note(
        f"The wide table has a column for each of {count(len(np.unique(column)), 'subject')}"
        + ("." if down is None else f", and the times in {down!r}.")
    )
    return long | {name: get_column(frame, name, source).array.take(row) for name in kept}


def _is_beside(name: Any) -> bool:
    return isinstance(name, str) and (
        bool(_SPREAD.fullmatch(name))
        or is_reading_of_instrument(name)
        or is_summary(name)
        or (len(name) > 1 and names_time(name) and not re.search(r"\d", name))
    )


def _holds_words(column: pd.Series) -> bool:
    """Whether a column has only words, as remarks do, and as a well that overflowed throughout does."""
    return (
        column.dtype.kind == "O" and not column.dropna().astype(str).str.contains(r"^[<>≤≥ +\-−.,]*\d").any()
    )


def _times(
    frame: pd.DataFrame, names: Sequence[Any], times: Any, time_name: Any, source: Source
) -> tuple[Any, pd.Series]:
    """The column of times, if there is one, and each row's time."""
    is_named = has_column(frame, time_name)
    down = resolve_column(frame, time_name) if is_named else time_column(frame, names, source)
    if times is not None:
        grid = None if isinstance(times, Mapping) else as_series(times, "times")
        if grid is None or len(grid) != len(frame):
            raise DataError(
                "With a column for each subject, times= (--times) needs a time for each of the "
                f"{len(frame):,} rows. To take them from a column, name it in time_name= (--time)."
            )
        return down if down is not None or ROW_NAMES not in names else ROW_NAMES, grid
    if down is None and not frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.name is None:
        return None, pd.Series(frame.index)
    if down is None:
        if len(names) > 1 and _shape(names[0]) == _shape(names[1]):
            raise DataError(
                f"The first column, {names[0]!r}, seems to be a subject, so the table has no times. Name "
                "their column in time_name= (--time), or give them in times= (--times)."
            )
        down = names[0]
    grid = get_column(frame, down, source)
    to_times(grid, down, source, locator(frame), source.dayfirst)  # a fault can still be shown by its line
    return down, grid


def _shape(name: Any) -> str:
    return re.sub(r"\d+", "0", str(name))


def _labels(headers: list[Any], source: Source) -> tuple[pd.Series, pd.Series | None]:
    """The subjects; and their groups, where a header is repeated or spans the unnamed columns after it."""
    groups: list[Any] = []
    for header in headers:
        groups.append(groups[-1] if groups and header in source.unnamed else header)
    if len(set(groups)) == len(groups):
        return pd.Series(headers), None
    seen: Counter[Any] = Counter()
    labels = []
    for group in groups:
        seen[group] += 1
        labels.append(f"{group} ({seen[group]})")
    source.note(f"Columns under one header are separate subjects, with that header in the column {GROUP!r}.")
    return pd.Series(labels), pd.Series(groups)
