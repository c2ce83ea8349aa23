"""The output folder: refusing to overwrite, and changing all of its files or none."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxmixed.errors import DataError, warn_user
from jaxmixed.runtime.atomic import STOP_SIGNALS

MODEL, REPORT, SUMMARY = "model.jaxmixed", "report.html", "summary.json"
TABLES = (
    "criteria", "mean_curve", "subject_curves", "fitted", "scores", "coefficients", "tests", "contrasts",
    "features", "mean_features", "centiles", "outliers", "within_curves", "within_scores", "variance_shares",
)  # fmt: skip
NAMES = (MODEL, *(f"{table}.csv" for table in TABLES), REPORT, SUMMARY)


def check_file(name: str, force: bool, inputs: Sequence[str]) -> Path:
    """Refuses a single output file that cannot or must not be written."""
    path = _as_path(name)
    _check_target(path, force, inputs)
    _check_writable(path.parent)
    return path


def check_folder(name: str, force: bool, inputs: Sequence[str]) -> Path:
    """Raises unless a folder can be written, which need not exist yet. It leaves nothing behind."""
    folder = _as_path(name)
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise DataError(f"{str(nearest)!r} is not a folder. Give --out a folder, new or existing.")
    for file in NAMES:
        _check_target(folder / file, True, inputs)
    for file in NAMES:
        _check_target(folder / file, force, ())
    _check_writable(nearest)
    return folder


@contextlib.contextmanager
def staged(name: str, force: bool, inputs: Sequence[str]) -> Iterator[Path]:
    """Yields an empty folder to write into. Its files move into place together if the block succeeds."""
    folder = check_folder(name, force, inputs)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxmixed-", dir=folder, ignore_cleanup_errors=True) as work:
            new, old = Path(work, "new"), Path(work, "old")
            new.mkdir()
            old.mkdir()
            yield new
            check_folder(name, force, inputs)  # another run may have finished meanwhile
            stale = _stale(folder, new)
            with _interrupts_deferred():
                _swap(folder, new, old, stale)
                shutil.rmtree(work, ignore_errors=True)
    except OSError as error:
        raise DataError(
            f"Cannot write to {str(folder)!r}: {error.strerror or error}. Nothing there was changed."
        ) from None
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()  # succeeds only if nothing was written


def checksum(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _as_path(name: str) -> Path:
    if not name or "\0" in name:
        raise DataError(f"--out needs a path; got {name!r}.")
    return Path(os.path.expanduser(name))


def _check_target(path: Path, force: bool, inputs: Sequence[str]) -> None:
    if not os.path.lexists(path):
        return
    if any(_is_same(path, source) for source in inputs):
        raise DataError(f"{str(path)!r} is an input of this command and is never replaced. Change --out.")
    if path.exists() and not path.is_file():
        raise DataError(f"{str(path)!r} is in the way, and is not an ordinary file. Change --out.")
    if not force:
        raise DataError(f"{str(path)!r} already exists. Add --force to replace it, or change --out.")


def _is_same(path: Path, source: str) -> bool:
    try:
        other = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(os.path.expanduser(source))
        return os.path.samestat(path.stat(), other)
    except (OSError, ValueError, AttributeError):
        return False


def _check_writable(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write to {str(folder)!r}: {error.strerror}. Change --out.") from None


def _stale(folder: Path, new: Path) -> list[str]:
    """Files that an earlier run wrote and this one does not, unless they have been edited since."""
    try:
        written = dict(json.loads((folder / SUMMARY).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
    stale = []
    for name in NAMES:
        if name in written and (folder / name).is_file() and not (new / name).exists():
            if checksum(folder / name) == written[name]:
                stale.append(name)
            else:
                message = (
                    f"Kept {name}, which has been edited. It belongs to an earlier run, not to this one."
                )
                warn_user(message)
    return stale


def _swap(folder: Path, new: Path, old: Path, stale: list[str]) -> None:
    fresh = [name for name in NAMES if (new / name).exists()]
    moves = [(folder / name, old / name) for name in fresh + stale if os.path.lexists(folder / name)]
    moves += [(new / name, folder / name) for name in fresh]
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            os.replace(source, target)
            undo.callback(os.replace, target, source)
        undo.pop_all()


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in STOP_SIGNALS
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
