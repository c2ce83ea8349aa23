"""JAX's persistent compilation cache. JAX runs whatever it holds, so its folder must be the user's alone."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def cache_folder() -> Path | None:
    """The folder, made if need be; None where it is turned off, cannot be made or is not private."""
    if os.environ.get("JAXMIXED_NO_CACHE", "") not in ("", "0"):
        return None
    from platformdirs import user_cache_dir

    try:
        chosen = os.environ.get("JAXMIXED_CACHE_DIR") or user_cache_dir("jaxmixed", appauthor=False)
        folder = Path(chosen).expanduser().resolve()
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        return folder if folder.is_dir() and _is_private(folder) else None
    except (OSError, RuntimeError, ValueError):
        return None


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows has no modes; the user's own application data is private by default
    own = folder.stat()
    if own.st_uid != os.geteuid() or own.st_mode & 0o077:
        return False
    # Whoever can write to a parent can put another folder in this one's place, unless it is sticky.
    return all(
        parent.st_uid in (0, own.st_uid)
        and (parent.st_mode & stat.S_ISVTX or not parent.st_mode & stat.S_IWOTH)
        for parent in map(Path.stat, folder.parents)
    )


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    folder = cache_folder() if wanted else None
    settings = {
        "jax_compilation_cache_dir": folder and str(folder),
        # By default JAX keeps only what took a second to compile, and our kernels take less.
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
        "jax_raise_persistent_cache_errors": False,
    }
    with contextlib.ExitStack() as undo:
        undo.callback(reset_cache)
        for name, value in settings.items():
            undo.callback(jax.config.update, name, getattr(jax.config, name))
            jax.config.update(name, value)
        reset_cache()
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
