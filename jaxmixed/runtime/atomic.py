"""Writing a file so that a reader sees the old one or the whole new one, never a part."""

from __future__ import annotations

import os
import secrets
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxmixed.errors import DataError

# What asks a process to stop. Closing the terminal sends SIGHUP; Windows has SIGBREAK in its place.
STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
)


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise DataError(f"Expected a file's path; got {path!r}.")
    return Path(os.path.expanduser(path))


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields an empty file beside `path`, with the same suffix, which replaces `path` on success.

    A new file has the usual permissions and a replaced one keeps its own. A link is written through.
    """
    target = Path(os.path.realpath(as_path(path)))
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp{target.suffix[:16]}"
    try:
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
        temporary.touch(exist_ok=False)
        try:
            if target.exists():  # before the content, which may be private
                temporary.chmod(target.stat().st_mode & 0o777 | 0o600)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Check that its folder exists, may be written "
            "to and has room."
        ) from error
