"""Signs that a table does not mean what it says. Each check gives what to warn of, or None."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.source import Locate, count, show
from jaxmixed.data.readers.summaries import is_summary
from jaxmixed.notes import Note

_MOST_LABELS_TO_READ = 5000  # a table with summaries in it was laid out by hand


def twin_labels(labels: pd.Index, name: str) -> str | None:
    """Labels that differ only in case or spaces, such as p3 among P3s."""
    texts = _texts(labels)
    if len(texts) < 2:
        return None
    folded = texts.str.lower().str.replace("[\\s\u00a0\u202f]+", "", regex=True)
    again = folded.duplicated()
    if not again.any() or (again.sum() > 2 and (texts.str.len() == 1).all()):  # a to z, then A to Z
        return None
    first, second = texts[folded == folded[again][0]][:2]
    return (
        f"Column {name!r} has {count(int(again.sum()), 'label')} that only case or spaces tell from another, "
        f"such as {show(first)} and {show(second)}. They were kept apart; if they are the same, spell them "
        "alike."
    )


def summary_labels(labels: pd.Index, name: str) -> str | None:
    """Subjects with names such as Mean, which were not at the end of a file."""
    if len(labels) > _MOST_LABELS_TO_READ:
        return None
    found = [label for label in _texts(labels) if is_summary(label)]
    if not found or 2 * len(found) > len(labels):
        return None
    return (
        f"Column {name!r} has {', '.join(map(show, found[:5]))} among the subjects. If such rows summarize "
        "the others, remove them: they were taken as measurements."
    )


def swapped_sides(values: np.ndarray, sides: np.ndarray, name: str) -> str | None:
    """Many tables mark a value below the limit of detection with 1, which here means above."""
    exact = values[(sides == 0) & ~np.isnan(values)]
    for side, said, end in ((1, "above", "lowest"), (-1, "below", "highest")):
        limits = values[(sides == side) & ~np.isnan(values)]
        if len(limits) and len(exact) and np.mean(side * exact >= side * np.median(limits)) > 0.75:
            return (
                f"In column {name!r}, {side} says that the truth is {said} the value, yet those values are "
                f"among the {end}. If the other side is meant, write {-side}."
            )
    return None


def past_midnight(times: np.ndarray | pd.Index, subject: np.ndarray, name: str, locate: Locate) -> str | None:
    """Times of day that belong to two days, and so would be fitted in the wrong order."""
    if not isinstance(times, pd.TimedeltaIndex):
        return None
    rows = np.flatnonzero(times.notna())
    rows = rows[np.argsort(subject[rows], kind="stable")]
    hours = np.asarray(times[rows] / pd.Timedelta(hours=1))
    if len(hours) < 2 or hours.min() < 0 or hours.max() >= 24:
        return None
    steps = np.diff(hours)
    within = subject[rows][1:] == subject[rows][:-1]
    # Twelve hours back to zero is as likely a second series of elapsed times.
    wraps = within & ((steps < -12) | ((steps == -12) & (hours[1:] > 0)))
    in_order = (within & (steps < 0) & ~wraps).sum() <= wraps.sum() / 4
    if wraps.any() and in_order:
        at = int(wraps.argmax())
        sign = f"goes from {_clock(hours[at])} back to {_clock(hours[at + 1])} at {locate(int(rows[at + 1]))}"
    elif gap := _daytime_gap(np.unique(hours)):
        sign = f"has no time between {_clock(gap[0])} and {_clock(gap[1])}"
    else:
        return None
    return (
        f"Column {name!r} {sign}, so its clock times seem to pass midnight. They were all taken as times of "
        "one day. If they are not, write 1:00 on the next day as 25:00, or give dates with the times."
    )


def _daytime_gap(hours: np.ndarray) -> tuple[float, float] | None:
    """Whatever the order of the rows, a night leaves its largest gap in the middle of the day."""
    if len(hours) < 3:
        return None
    at = int(np.diff(hours).argmax())
    morning, evening = hours[at], hours[at + 1]
    over_midnight = 24 - hours[-1] + hours[0]
    # The evening must last: one late sample is the end of a day of elapsed time.
    if evening - morning >= max(8, 2 * over_midnight) and hours[-1] - evening >= 1:
        return morning, evening
    return None


def _clock(hours: float) -> str:
    return "{}:{:02}".format(*divmod(int(hours * 60 + 1e-6), 60))


def _texts(labels: pd.Index) -> pd.Index:
    if isinstance(labels.dtype, pd.StringDtype):
        return labels
    objects = labels if labels.dtype == object else []
    return pd.Index([label for label in objects if isinstance(label, str)], dtype="string")


def dose_records(frame: pd.DataFrame, name: Any, value: np.ndarray) -> tuple[np.ndarray, Note] | None:
    """The rows of a NONMEM data set that record a dose or another event, and what to say of them.

    The marked rows are to be left out. `value` is the column called `name`.
    """
    is_dv = "dv" in str(name).casefold().replace("adv", "")
    flags = {found: _is_set(frame[found]) for item in ("EVID", "MDV") if (found := _only(frame, item, name))}
    if not flags and (found := _only(frame, "AMT", name)):
        flags, is_dv = {found: _is_set(frame[found])}, False  # elsewhere, an amount may go with a measurement
    flags = {found: flagged for found, flagged in flags.items() if flagged.any() and not flagged.all()}
    if not flags:
        return None
    events = np.logical_or.reduce(list(flags.values()))
    rows = f"{count(int(events.sum()), 'row')} where {' or '.join(map(str, flags))} is not 0"
    found = _only(frame, "C", name) if is_dv else None
    if found and (commented := frame[found].isin(["C"]).to_numpy()).any():
        events = events | commented
        rows += f", and {count(int(commented.sum()), 'row')} marked C"
    if is_dv or not np.nan_to_num(value[events]).any():
        text = f"Left out {rows}: in NONMEM's layout these are not measurements."
        return events, Note("rows_dropped", text)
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
    numbers = pd.to_numeric(column if column.dtype.kind in "fiu" else column.astype(object), errors="coerce")
    return np.nan_to_num(numbers.to_numpy(dtype=np.float64, na_value=np.nan)) != 0
