"""Text for a stream whose encoding lacks some of its characters, as redirected output on Windows does."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from typing import Any

_SYMBOLS = {"²": "^2", "×": "x", "−": "-", "±": "+/-", "≥": ">=", "≤": "<=", "ᵀ": "'"}


def spelt_for(stream: Any, text: str) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return re.sub(r"[^\x00-\x7f]", lambda found: _spell(found[0], encoding), text)


def _spell(character: str, encoding: str) -> str:
    with contextlib.suppress(UnicodeError):
        character.encode(encoding)
        return character
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    return _SYMBOLS.get(character) or character.encode("ascii", "backslashreplace").decode()
