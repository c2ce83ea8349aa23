"""Notes, to and from the file."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from jaxmixed.notes import KINDS, Note
from jaxmixed.stored import require, text


def write_notes(notes: Iterable[Note]) -> list[dict[str, str]]:
    return [{"code": note.code, "text": str(note)} for note in notes]


def read_notes(stored: dict[str, Any]) -> tuple[Note, ...]:
    """A code from a later release is read as a remark, so that a new kind of note needs no new format."""
    require(isinstance(stored["notes"], list), "notes")
    pairs = [(text(note, "code"), text(note, "text")) for note in stored["notes"]]
    return tuple(Note(code if code in KINDS else "remark", words) for code, words in pairs)
