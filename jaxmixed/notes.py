"""What a fit has to say: each kind of note, with its severity and its plain words.

Code tells notes apart by `Note.code`, never by their wording.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import Any, NamedTuple

from jaxmixed.errors import warn_user


class Severity(Enum):
    REMARK = "remark"  # in `notes` only
    CAUTION = "caution"  # also among the report's warnings
    WARNING = "warning"  # also a FitWarning


class Kind(NamedTuple):
    severity: Severity
    plain_words: str | None = None  # for a reader who does not write Python; None if the text is plain


# Notes on the input.
KINDS = {
    "reading": Kind(Severity.REMARK),
    "left_out": Kind(Severity.CAUTION),
    "rows_dropped": Kind(Severity.WARNING),
    "doubtful_reading": Kind(Severity.WARNING),
}

# Notes on the model and its fit.
KINDS |= {
    "remark": Kind(Severity.REMARK),
}


class Note(str):
    """A note's text, which also knows its kind."""

    code: str

    def __new__(cls, code: str, text: str) -> Note:
        if code not in KINDS:
            raise KeyError(f"{code!r} is not in notes.KINDS")
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self)

    @property
    def severity(self) -> Severity:
        return KINDS[self.code].severity

    @property
    def plain_words(self) -> str | None:
        return KINDS[self.code].plain_words


def warn_of(notes: Iterable[Note]) -> None:
    """A FitWarning for each note that is that severe."""
    for note in notes:
        if note.severity is Severity.WARNING:
            warn_user(note)
