"""Results to standard output and everything else to standard error, in whatever encoding they have."""

from __future__ import annotations

import contextlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from jaxmixed.errors import FitWarning
from jaxmixed.spelling import spelt_for

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str) -> None:
    """Writes a result to standard output."""
    _write(sys.stdout, text)


def tell(text: str) -> None:
    """Writes a message about the run to standard error. Failing to deliver it must not cost the result."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, text)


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
def plain_warnings(reword: Callable[[str], str] = str) -> Iterator[list[str]]:
    """Shows each of our warnings once, without its file and line, and yields the list of them."""
    seen: list[str] = []

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        # Other libraries' warnings are addressed to programmers.
        if (issubclass(category, FitWarning) or sys.flags.dev_mode) and str(message) not in seen:
            seen.append(str(message))
            tell(f"Warning: {reword(str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield seen


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)  # a label must not steer the terminal
    stream.write(spelt_for(stream, text) + "\n")
    stream.flush()
