"""What a command may change only when it has the process to itself: signals, the collector, the streams."""

from __future__ import annotations

import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from jaxmixed.runtime.atomic import STOP_SIGNALS


def _leave_now(number: int, frame: Any) -> None:
    # An exception raised here could land in an import or a collector callback, which would print it.
    os._exit(128 + number)


@contextlib.contextmanager
def owned(is_ours: bool) -> Iterator[None]:
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    for number, handler in previous.items():
        if handler is not signal.SIG_IGN:
            signal.signal(number, _leave_now)
    # Loading JAX and pandas makes many objects and no garbage; scanning them takes a tenth of a small run.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)
        _discard_unwritable_output()
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def cleaning_up() -> Iterator[None]:
    """While files are being written, a signal unwinds the stack, so that the unfinished ones are removed."""
    ours = [number for number in STOP_SIGNALS if signal.getsignal(number) is _leave_now]

    def unwind(number: int, frame: Any) -> None:
        for other in ours:  # a closing terminal signals twice, and the second must not stop the cleaning
            signal.signal(other, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in ours:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, _leave_now)


def _discard_unwritable_output() -> None:
    """Python flushes the streams again as it exits, and would complain of a closed pipe or a full disk."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
