"""A fit as one versioned file."""

from __future__ import annotations

import os
import zipfile
from tokenize import TokenError
from typing import BinaryIO

from jaxmixed import __version__, checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.runtime.atomic import as_path, atomic_path
from jaxmixed.storage.archive import DOCUMENT, Archive, write_archive
from jaxmixed.storage.record import read_fit, write_fit
from jaxmixed.storage.version1 import upgraded
from jaxmixed.stored import count, require

FORMAT_NAME, FORMAT_VERSION = "jaxmixed-fit", 3
# What the readers of ZIP, JSON and arrays raise for bytes that they do not expect.
_DAMAGE = (
    zipfile.BadZipFile, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError,
    EOFError, OSError, SyntaxError, TokenError,
)  # fmt: skip


def write_file(fit: Fitted, path: str | os.PathLike[str], subjects: bool) -> None:
    document, arrays = write_fit(fit, checks.flag("subjects", subjects))
    header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "written_by": __version__}
    with atomic_path(path) as temporary:
        write_archive(temporary, header | document, arrays)


def read_file(path: str | os.PathLike[str]) -> Fitted:
    source = as_path(path)
    try:
        if not source.is_file():
            raise DataError(f"There is no file {path}. Give the path of a model written by Fit.save.")
        with source.open("rb") as file:
            return _read(file, str(path))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error


def _read(file: BinaryIO, name: str) -> Fitted:
    # The first member's name is near the start, so even a truncated model can be told from other files.
    named = DOCUMENT.encode() in file.read(64)
    problem = "is not a jaxmixed model. Give a file written by Fit.save"
    try:
        with zipfile.ZipFile(file) as container:
            if named := named or DOCUMENT in container.namelist():
                archive = Archive(container, os.fstat(file.fileno()).st_size)
                document = archive.document()
                require(document["format"] == FORMAT_NAME, "format name")
                if (version := count(document, "version", 1)) <= FORMAT_VERSION:
                    return read_fit(upgraded(document) if version == 1 else document, archive)
                problem = (
                    f"has the newer format {version}, and jaxmixed {__version__} reads up to format "
                    f"{FORMAT_VERSION}. Upgrade jaxmixed"
                )
    except _DAMAGE as error:
        if named:
            reason = f"no entry {error}" if isinstance(error, KeyError) else str(error)[:300]
            problem = f"is truncated or damaged ({reason}). Copy it again, or fit and save the model again"
    raise DataError(f"{name} {problem}.")
