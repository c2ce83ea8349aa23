"""A local file's bytes, unpacked from gzip, zip or the like, within a limit on their size."""

from __future__ import annotations

import io
import os
import re
import sys
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from jaxmixed.errors import DataError

MAX_BYTES = 2**31
_CHUNK = 2**22
_HOLD = 2**26  # a stream that unpacks to more than this is measured before it is kept
_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
CELL_BYTES = 40  # what the reader takes for each cell of a sheet's rectangle, filled or not
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def check_size(size: int, name: str, max_bytes: int) -> None:
    if size > max_bytes:
        raise DataError(
            f"{name} would take more than the limit of {max_bytes:,} bytes once unpacked. "
            "If the file is sound, raise max_bytes= (--max-bytes)."
        )


def import_reader(package: str, extra: str, what: str) -> Any:
    """An optional package. `what` says which kind of file needs it."""
    try:
        return import_module(package)
    except ImportError:
        raise DataError(
            f"{what}. To read it, install jaxmixed with its extra {extra}, or run: pip install {package}"
        ) from None


def load(path: Any, max_bytes: int) -> tuple[bytes, str]:
    """The content and the name that messages use. `path` may also be "-" or an open file."""
    if hasattr(path, "read"):
        name = Path(path.name).name if isinstance(getattr(path, "name", None), str) else "the file"
        data = _read_stream(path, name, max_bytes)
    elif path == "-":
        name = "standard input"
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped to standard input. Pipe a table in, or give a file's path.")
        data = _read_stream(getattr(sys.stdin, "buffer", sys.stdin), name, max_bytes)
    else:
        data, name = _read_path(path, max_bytes)
    for magic, module in _PACKERS.items():
        if re.match(magic, data):
            return _decompress(data, module, name, max_bytes), name
    return data, name


def _read_path(path: Any, max_bytes: int) -> tuple[bytes, str]:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected a file's path, not {type(path).__name__}.")
    text = os.fsdecode(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text):
        raise DataError("Only local files are read, not URLs. Download the file and give its path.")
    name = Path(text).name
    try:
        with open(os.path.expanduser(text), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(size, name, max_bytes)
            return (file.read() if size else _read_stream(file, name, max_bytes)), name  # a pipe has no size
    except OSError as error:
        raise DataError(f"Cannot read {text[:200]!r}: {error.strerror}. Check the path.") from None
    except DataError:
        raise
    except ValueError:
        raise DataError(f"{text[:200]!r} is not a valid path.") from None


def _read_stream(file: IO[Any], name: str, max_bytes: int) -> bytes:
    content = io.BytesIO()
    try:
        while chunk := file.read(_CHUNK):
            content.write(chunk.encode() if isinstance(chunk, str) else chunk)
            check_size(content.tell(), name, max_bytes)
    except UnicodeError:
        raise DataError(f"{name} was opened with the wrong encoding. Give its path instead.") from None
    return content.getvalue()


def _decompress(data: bytes, module: str, name: str, max_bytes: int) -> bytes:
    library = import_module(module)
    try:
        with library.open(io.BytesIO(data)) as file:
            start = file.read(min(_HOLD, max_bytes + 1))
            size = len(start)
            check_size(size, name, max_bytes)
            if size < _HOLD:
                return start
            del start
            if module == "gzip":  # its last four bytes give a lower bound at once
                check_size(int.from_bytes(data[-4:], "little"), name, max_bytes)
            while chunk := file.read(_CHUNK):
                size += len(chunk)
                check_size(size, name, max_bytes)
            file.seek(0)
            return file.read(size)
    except (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError)) as error:
        raise DataError(f"{name} is damaged or cut short ({error}). Copy or save it again.") from None


def open_zip(data: bytes, name: str, max_bytes: int) -> bytes | None:
    """Checks a zip file's unpacked size. Returns the one file in it, or None if it is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            check_size(sum(member.file_size for member in members), name, max_bytes)
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                for member in members:
                    _check_member(archive, member, name, max_bytes)
                return None
            if len(members) != 1:
                raise DataError(f"{name} holds {len(members)} files. Unpack it and give the one to read.")
            with archive.open(members[0]) as file:
                return file.read(members[0].file_size)
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise DataError(f"{name} is damaged or locked ({error}). Save it again, with no password.") from None


def _check_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str, max_bytes: int) -> None:
    """Reading to the end verifies the stated size. One stray cell far away makes a small sheet huge."""
    width = height = 0
    tail = b""
    with archive.open(member) as file:
        while chunk := file.read(2**20):
            if cells := _FILLED_CELL.findall(tail + chunk):
                for letters in {letters for letters, _ in cells}:
                    width = max(width, sum((c - 64) * 26**k for k, c in enumerate(reversed(letters))))
                height = max(height, *(int(row[:12]) for _, row in cells))
            tail = chunk[-200:]
    check_rectangle(height, width, name, max_bytes)


def check_rectangle(height: int, width: int, name: str, max_bytes: int) -> None:
    if width * height * CELL_BYTES > max_bytes:
        raise DataError(
            f"A sheet of {name} spans {height:,} rows and {width:,} columns, which passes the limit of "
            f"{max_bytes:,} bytes. Delete stray cells far from the table, or raise max_bytes= (--max-bytes)."
        )
