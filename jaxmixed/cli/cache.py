"""The compilation cache for the length of one command."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmixed.runtime.caching import cache_folder, cache_settings, configure_jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    folder = cache_folder() if wanted else None
    with contextlib.ExitStack() as undo:
        undo.callback(configure_jax, configure_jax(cache_settings(folder)))
        if folder:
            undo.enter_context(_mending(folder))
        yield


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged entry but never replaces it. Removed at the warning, it is written anew."""
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Any, *details: Any) -> None:
            if not (damaged := _UNREADABLE.match(str(message))):
                show_others(message, *details)
                return
            for entry in folder.glob(f"{damaged[1]}-*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

        warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show  # type: ignore[assignment]
        yield
