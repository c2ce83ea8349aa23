"""Results to standard output and everything else to standard error, in whatever encoding they have."""

from __future__ import annotations

import contextlib
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from jaxmixed.errors import FitWarning

_SYMBOLS = {"²": "^2", "×": "x", "−": "-", "±": "+/-", "≥": ">=", "≤": "<=", "ᵀ": "'"}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# Messages give an option in both spellings, as in "set sep= (--sep)".
_BOTH_SPELLINGS = re.compile(r"""\b[a-z_]+(?:=(?:True|False|""|"[^"\s]+")?)? \((--[a-z-]+[^()]*)\)""")


def say(text: str) -> None:
    """A result."""
    _write(sys.stdout, text)


def tell(text: str) -> None:
    """A message about the run. Failing to deliver it must not cost the result."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, _BOTH_SPELLINGS.sub(r"\1", text))


def say_bytes(content: bytes) -> None:
    """UTF-8 that a file or a pipe gets as it is, and a terminal in its own encoding."""
    if sys.stdout is None or sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        say(content.decode("utf-8-sig").removesuffix("\n"))
        return
    left = memoryview(content)
    while left:  # an unbuffered stream may take only a part
        left = left[sys.stdout.buffer.write(left) :]
    flush()


def flush() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


@contextlib.contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Shows each of our warnings once, without its file and line, and yields the list of them."""
    seen: list[str] = []

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        # Other libraries' warnings are addressed to programmers.
        if (issubclass(category, FitWarning) or sys.flags.dev_mode) and str(message) not in seen:
            seen.append(str(message))
            tell(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield seen


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)  # a label must not steer the terminal
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(re.sub(r"[^\x00-\x7f]", lambda found: _spell(found[0], encoding), text) + "\n")
    stream.flush()


def _spell(character: str, encoding: str) -> str:
    with contextlib.suppress(UnicodeError):
        character.encode(encoding)
        return character
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    return _SYMBOLS.get(character) or character.encode("ascii", "backslashreplace").decode()
