"""JAX's persistent compilation cache. JAX runs whatever it holds, so its folder must be the user's alone."""

from __future__ import annotations

import os
import stat
from pathlib import Path
from typing import Any

from jaxmixed.errors import warn_user
from jaxmixed.runtime.atomic import as_path


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that later processes start sooner. Call it before the first fit.

    This sets JAX's cache for the rest of the process, in place of any that was set, so it also holds what
    other code compiles. With JAXMIXED_NO_CACHE=1 it does nothing.

    Args:
        folder: By default the command line's: JAXMIXED_CACHE_DIR, or jaxmixed in the user's cache folder.
            It is made if need be. One that is not private is not used, with a warning.

    Returns:
        The folder, or None if no setting was changed.
    """
    usable = cache_folder(None if folder is None else as_path(folder))
    if usable is not None:
        configure_jax(cache_settings(usable))
    elif not _is_turned_off():
        warn_user(
            f"Compiled code will not be kept in {folder or _default_folder()}. JAX runs what it finds there, "
            "so the folder must be yours alone (mode 0700), in a place where nobody else can replace it."
        )
    return usable


def cache_folder(chosen: Path | None = None) -> Path | None:
    """The folder, made if need be; None where it is turned off, cannot be made or is not private."""
    if _is_turned_off():
        return None
    try:
        folder = Path(chosen or _default_folder()).expanduser().resolve()
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        return folder if folder.is_dir() and _is_private(folder) else None
    except (OSError, RuntimeError, ValueError):
        return None


def cache_settings(folder: Path | None) -> dict[str, Any]:
    return {
        "jax_compilation_cache_dir": folder and str(folder),
        # By default JAX keeps only what took a second to compile, and our kernels take less.
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
        "jax_raise_persistent_cache_errors": False,
    }


def configure_jax(settings: dict[str, Any]) -> dict[str, Any]:
    """Applies these settings to JAX, and returns those that they replaced."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    replaced = {name: getattr(jax.config, name) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX reads them only at its first compilation
    return replaced


def _is_turned_off() -> bool:
    return os.environ.get("JAXMIXED_NO_CACHE", "") not in ("", "0")


def _default_folder() -> str:
    from platformdirs import user_cache_dir

    return os.environ.get("JAXMIXED_CACHE_DIR") or user_cache_dir("jaxmixed", appauthor=False)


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
