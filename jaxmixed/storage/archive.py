"""The container: an uncompressed ZIP of one JSON document and NumPy arrays.

Nothing is compressed, so the memory that reading takes is in proportion to the file's size. A large array of
floats leaves out its zeros, half of it if it is symmetric, and digits that single precision holds anyway.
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
DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1", "u": "|u1"}
SINGLE = "<f4"
LARGEST_PLAIN = 1024  # entries


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)  # its date is fixed, so equal fits give equal files
    entry.external_attr = 0o644 << 16
    return entry


def members_of(arrays: Mapping[str, np.ndarray | None]) -> dict[str, np.ndarray]:
    """The arrays as the archive holds them, by the names of its members."""
    members = {}
    for name, given in arrays.items():
        if given is None:
            continue
        array = np.ascontiguousarray(given, DTYPES[given.dtype.kind])
        if array.dtype.kind == "f" and array.ndim > 1 and array.size > LARGEST_PLAIN:
            form = "upper" if np.array_equal(array, array.mT) else "nonzero"
            if (kept := (np.triu(array) if form == "upper" else array) != 0).mean() < 0.9:
                members[f"{name}.shape"] = np.array(array.shape, "<i8")
                members[f"{name}.{form}"] = np.packbits(kept)
                array = array[kept]
            with np.errstate(over="ignore"):
                array = single if np.array_equal(single := array.astype(SINGLE), array) else array
        members[name] = array
    return members


def write_archive(path: Path, document: dict[str, Any], arrays: Mapping[str, np.ndarray | None]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(_entry(DOCUMENT), json.dumps(document, allow_nan=False, indent=1))
        for name, array in members_of(arrays).items():
            with archive.open(_entry(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _fits(found: tuple[int, ...], shape: tuple[int | range, ...]) -> bool:
    allowed = [length if isinstance(length, range) else (length,) for length in shape]
    return len(found) == len(allowed) and all(n in ok for n, ok in zip(found, allowed, strict=True))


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
        if self.has(f"{name}.shape"):
            form = "upper" if self.has(f"{name}.upper") else "nonzero"
            found = tuple(self._member(f"{name}.shape", (len(shape),), "i").tolist())
            require(_fits(found, shape) and len(found) > 1, f"shape {found} of {name}")
            require(form == "nonzero" or found[-1] == found[-2], f"form of {name}")
            bits = self._member(f"{name}.{form}", (-(-math.prod(found) // 8),), "u")
            kept, array = np.unpackbits(bits, count=math.prod(found)).reshape(found) > 0, np.zeros(found)
            array[kept] = self._member(name, (int(kept.sum()),), kind)
            array = np.triu(array) + np.triu(array, 1).mT if form == "upper" else array
        else:
            array = self._member(name, shape, kind)
        require(not finite or np.isfinite(array).all(), f"values in {name}")
        array.flags.writeable = False
        return array

    def has(self, name: str) -> bool:
        return f"{self._folder}{name}.npy" in self._unread

    def optional(self, name: str, *shape: int | range, kind: str = "f") -> np.ndarray | None:
        return self.array(name, *shape, kind=kind) if self.has(name) else None

    def _member(self, name: str, shape: tuple[int | range, ...], kind: str) -> np.ndarray:
        entry = self._unread.pop(f"{self._folder}{name}.npy")
        with self._archive.open(entry) as member:
            require(npy.read_magic(member) == (1, 0), f"header of {name}")
            found, fortran, dtype = npy.read_array_header_1_0(member)
            known = dtype == DTYPES[kind] or (kind == "f" and dtype == SINGLE)
            require(known and not fortran, f"type of {name}")
            require(_fits(found, shape), f"shape {found} of {name}")
            require(math.prod(found) * dtype.itemsize == entry.file_size - member.tell(), f"size of {name}")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False).astype(DTYPES[kind], copy=False)

    def finish(self) -> None:
        require(not self._unread, f"archive: {next(iter(self._unread), '')!r} does not belong to this model")
