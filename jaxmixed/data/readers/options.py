"""The settings for reading a file, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxmixed.data.readers.names import names_of, resolve_name
from jaxmixed.data.readers.source import Source
from jaxmixed.data.readers.unpack import MAX_BYTES
from jaxmixed.errors import DataError

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " ", "comma": ",", "semicolon": ";"}


@dataclass
class ReadOptions:
    """The arguments of `read_table`, and what a fit knows of the columns."""

    labels: Sequence[str]  # read as typed, so text or plain integers; may be absent
    text_columns: Sequence[str] = ()  # always text; must exist
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: Any = None
    header_row: int | None = None
    missing: Any = None
    dayfirst: bool | None = None
    max_bytes: int = MAX_BYTES
    keep_offsets: bool = False  # timestamps with offsets from UTC stay text, since each has its own clock

    def __post_init__(self) -> None:
        sep = _SEPARATOR_NAMES.get(self.sep, self.sep) if isinstance(self.sep, str) else self.sep
        mark = " " if self.thousands == "space" else self.thousands
        max_bytes = MAX_BYTES if self.max_bytes is None else self.max_bytes
        if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n\0'):
            raise _refusal("sep", 'one character, "tab" or "space"', sep)
        if self.decimal not in (None, ".", ","):
            raise _refusal("decimal", '"." or ","', self.decimal)
        if mark not in (None, "", ".", ",", " ", "'", "\u2019") or (mark and mark == self.decimal):
            raise _refusal(
                "thousands", "a point, comma, space or apostrophe other than the decimal mark", mark
            )
        if (row := self.header_row) is not None and not (pd.api.types.is_integer(row) and 1 <= row < 2**31):
            raise _refusal("header_row", "a line number, counting from 1", row)
        if self.dayfirst not in (None, True, False):
            raise _refusal("dayfirst", "True or False", self.dayfirst)
        if not (pd.api.types.is_number(max_bytes) and 0 < max_bytes < 2**62):
            raise _refusal("max_bytes", "a positive number", max_bytes)
        self.sep, self.thousands, self.max_bytes = sep, mark, int(max_bytes)
        self.text_columns = names_of(self.text_columns)

    @property
    def expected(self) -> tuple[str, ...]:
        """The columns that the caller hopes to find."""
        return (*self.labels, *self.text_columns)

    def codes(self, name: str, names: Sequence[str], source: Source) -> list[str] | None:
        """The user's codes for a missing value in this column."""
        missing = self.missing
        if isinstance(missing, Mapping):
            missing = {resolve_name(names, key, source): codes for key, codes in missing.items()}.get(name)
        return None if missing is None else [str(code).strip() for code in names_of(missing)]


def _refusal(option: str, wanted: str, given: Any) -> DataError:
    return DataError(f"{option} (--{option.replace('_', '-')}) must be {wanted}, not {given!r}.")
