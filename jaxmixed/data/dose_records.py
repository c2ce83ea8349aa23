"""Rows of a NONMEM data set that record a dose or another event, and no measurement."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.source import count
from jaxmixed.notes import Note


def dose_records(frame: pd.DataFrame, name: Any, value: np.ndarray) -> tuple[np.ndarray, Note] | None:
    """The rows to leave out, and what to say of them. `value` is the column called `name`."""
    is_dv = "dv" in str(name).casefold().replace("adv", "")
    flags = {found: _is_set(frame[found]) for item in ("EVID", "MDV") if (found := _only(frame, item, name))}
    if not flags and (found := _only(frame, "AMT", name)):
        flags, is_dv = {found: _is_set(frame[found])}, False  # elsewhere, an amount may go with a measurement
    flags = {found: flagged for found, flagged in flags.items() if flagged.any() and not flagged.all()}
    if not flags:
        return None
    events = np.logical_or.reduce(list(flags.values()))
    rows = f"{count(int(events.sum()), 'row')} where {' or '.join(map(str, flags))} is not 0"
    if (
        is_dv
        and (found := _only(frame, "C", name))
        and (commented := frame[found].isin(["C"]).to_numpy()).any()
    ):
        events = events | commented
        rows += f", and {count(int(commented.sum()), 'row')} marked C"
    if is_dv or not np.nan_to_num(value[events]).any():
        return events, Note(
            "rows_dropped", f"Left out {rows}: in NONMEM's layout these are not measurements."
        )
    if all(str(found).casefold() == "amt" for found in flags):
        return None
    doubt = (
        f"The table has {rows}, which in NONMEM's layout are not measurements. They have values in {name!r} "
        "and were kept; remove them if those are only carried along."
    )
    return np.zeros_like(events), Note("doubtful_reading", doubt)


def _only(frame: pd.DataFrame, item: str, value_name: Any) -> Any:
    found = matching_names(frame.columns, item)
    return found[0] if len(found) == 1 and found[0] != value_name else None


def _is_set(column: pd.Series) -> np.ndarray:
    """NONMEM reads a point, or nothing, as 0."""
    numbers = pd.to_numeric(
        column.astype(object) if column.dtype.kind not in "fiu" else column, errors="coerce"
    )
    return np.nan_to_num(numbers.to_numpy(dtype=np.float64, na_value=np.nan)) != 0
