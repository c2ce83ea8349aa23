"""The container: an uncompressed ZIP of one JSON document and NumPy arrays.

Nothing is compressed, so reading never takes more memory than the file's size warrants.
"""

from __future__ import annotations

import copy
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from jaxmixed.stored import require

DOCUMENT = "jaxmixed.json"
DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)  # its date is fixed, so equal fits give equal files
    entry.external_attr = 0o644 << 16
    return entry


def write_archive(path: Path, document: dict[str, Any], arrays: Mapping[str, np.ndarray | None]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(_entry(DOCUMENT), json.dumps(document, allow_nan=False, indent=1))
        for name, array in arrays.items():
            if array is not None:
                plain = np.ascontiguousarray(array, DTYPES[array.dtype.kind])
                with archive.open(_entry(f"{name}.npy"), "w", force_zip64=True) as member:
                    npy.write_array(member, plain, version=(1, 0), allow_pickle=False)


class Archive:
    """Reads members, raising ValueError for any that is not as expected."""

    def __init__(self, archive: zipfile.ZipFile, n_bytes: int) -> None:
        entries = archive.infolist()
        stored = all(
            e.compress_type == zipfile.ZIP_STORED and e.compress_size == e.file_size for e in entries
        )
        require(stored, "archive: its members must be stored without compression")
        require(sum(entry.file_size for entry in entries) <= n_bytes, "sizes of members")
        self._archive, self._unread = archive, {entry.filename: entry for entry in entries}
        require(len(self._unread) == len(entries), "archive: a member is repeated")
        self._folder = ""

    def within(self, folder: str) -> Archive:
        """A view that reads the arrays of that folder."""
        view = copy.copy(self)
        view._folder = f"{self._folder}{folder}/"
        return view

    def document(self) -> Any:
        return json.loads(self._archive.read(self._unread.pop(DOCUMENT)))

    def array(self, name: str, *shape: int | range, kind: str = "f", finite: bool = True) -> np.ndarray:
        """`shape` gives each axis's length, or the range that it may lie in."""
        entry, dtype = self._unread.pop(f"{self._folder}{name}.npy"), np.dtype(DTYPES[kind])
        with self._archive.open(entry) as member:
            require(npy.read_magic(member) == (1, 0), f"header of {name}")
            found, fortran, found_dtype = npy.read_array_header_1_0(member)
            require(found_dtype == dtype and not fortran, f"type of {name}")
            allowed = [length if isinstance(length, range) else (length,) for length in shape]
            fits = len(found) == len(allowed) and all(n in ok for n, ok in zip(found, allowed, strict=True))
            require(fits, f"shape {found} of {name}")
            require(math.prod(found) * dtype.itemsize == entry.file_size - member.tell(), f"size of {name}")
            member.seek(0)
            array = npy.read_array(member, allow_pickle=False)
        require(not finite or np.isfinite(array).all(), f"values in {name}")
        array.flags.writeable = False
        return array

    def optional(self, name: str, *shape: int | range, kind: str = "f") -> np.ndarray | None:
        present = f"{self._folder}{name}.npy" in self._unread
        return self.array(name, *shape, kind=kind) if present else None

    def finish(self) -> None:
        require(not self._unread, f"archive: {next(iter(self._unread), '')!r} does not belong to this model")
