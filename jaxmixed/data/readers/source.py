"""What a frame remembers of the file it came from, and how messages point to a row."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.notes import Note, warn_of

Locate = Callable[[int], str]  # a row's position to words such as "line 12 of visits.csv"

ROW_NAMES = "row_name"  # what a first column with no header is called
_KEY = "jaxmixed"


@dataclass
class Source:
    """Kept in `frame.attrs` as plain JSON, because pandas copies attrs often and writes them to Parquet."""

    name: str | None = None
    notes: list[Note] = field(default_factory=list)
    n_rows: int = 0
    line_word: str = "line"
    # "row:line" wherever the numbering jumps. One string, so that copying it costs nothing.
    lines: str = ""
    sep: str | None = None
    decimal: str | None = None  # as set by the user
    thousands: str | None = None
    seen_decimal: str | None = None  # as shown by the file's unambiguous columns
    dayfirst: bool | None = None
    number_text: list[str] = field(default_factory=list)  # columns of numbers that were left as text
    unnamed: list[str] = field(default_factory=list)  # columns that had no header
    rounded: list[str] = field(default_factory=list)  # columns with cells such as 1.23457E+18
    problems: dict[str, str] = field(default_factory=dict)  # by column: raised if that column is used
    doubts: dict[str, str] = field(default_factory=dict)  # by column: warned of if that column is used
    remarks: dict[str, str] = field(default_factory=dict)  # by column: noted if that column is used

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Source:
        stored = frame.attrs.get(_KEY)
        if not isinstance(stored, dict):
            return cls()
        source = cls(**{f.name: copy(stored[f.name]) for f in fields(cls) if f.name in stored})
        codes = stored.get("note_codes") or ["reading"] * len(source.notes)
        source.notes = [Note(code, text) for code, text in zip(codes, source.notes, strict=True)]
        return source

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        self.n_rows = len(frame)
        notes = {"notes": list(map(str, self.notes)), "note_codes": [note.code for note in self.notes]}
        frame.attrs = {_KEY: vars(self) | notes}
        return frame

    def note(self, text: str, code: str = "reading") -> None:
        """Keeps a note for the fit, and warns now if its kind is that severe."""
        self.notes.append(Note(code, text))
        warn_of(self.notes[-1:])

    def set_lines(self, lines: np.ndarray) -> None:
        unbroken = len(lines) > 0 and lines[-1] - lines[0] == len(lines) - 1
        jumps = [0] if unbroken else np.flatnonzero(np.diff(lines, prepend=-1) != 1).tolist()
        self.lines = " ".join(f"{row}:{lines[row]}" for row in jumps)

    def place(self, row: int) -> str:
        if not self.lines:
            return f"data row {row + 1} of {self.name}"
        jumps = (tuple(map(int, jump.split(":"))) for jump in self.lines.split())
        start, line = max(jump for jump in jumps if jump[0] <= row)
        return f"{self.line_word} {line + row - start} of {self.name}"


def locator(frame: pd.DataFrame) -> Locate:
    """File lines while the frame still has the file's rows; otherwise the frame's own index."""

    def locate(row: int) -> str:
        source = Source.of(frame)
        if source.name and frame.index.equals(pd.RangeIndex(source.n_rows)):
            return source.place(row)
        return f"row {show(frame.index[row])}"

    return locate


def by_position(row: int) -> str:
    return f"position {row}"


def show(value: Any) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    text = repr(value) if isinstance(value, str | bytes) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
