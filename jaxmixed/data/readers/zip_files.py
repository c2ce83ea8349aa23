"""Zip files, which hold one table or are a workbook, within the limit on size."""

from __future__ import annotations

import io
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable

from jaxmixed.data.readers.unpack import check_size
from jaxmixed.errors import DataError

CELL_BYTES = 40  # what the reader takes for each cell of a sheet's rectangle, filled or not
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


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


def restyled(workbook: bytes, edit: Callable[[bytes], bytes] | None) -> bytes:
    """An Excel workbook with its cell formats edited, or with none."""
    copy = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook)) as old,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in dict.fromkeys(old.namelist()):
            if not name.lower().startswith("xl/styles."):
                with old.open(name) as origin, new.open(name, "w", force_zip64=True) as target:
                    shutil.copyfileobj(origin, target)
            elif edit is not None:
                new.writestr(name, edit(old.read(name)))
    return copy.getvalue()
