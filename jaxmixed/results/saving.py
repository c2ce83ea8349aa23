"""A fit as one versioned file."""

from __future__ import annotations

import os
import zipfile
from dataclasses import replace
from tokenize import TokenError
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxmixed import __version__, checks
from jaxmixed.atomic import as_path, atomic_path
from jaxmixed.errors import DataError
from jaxmixed.results.prediction import Prediction
from jaxmixed.results.records import read_only
from jaxmixed.results.storage.archive import DOCUMENT, Archive, require, write_archive
from jaxmixed.results.storage.fit import read_fit, write_fit
from jaxmixed.results.storage.values import count

if TYPE_CHECKING:
    from jaxmixed.results.fit import Fit

FORMAT_NAME, FORMAT_VERSION = "jaxmixed-fit", 1
# What the readers of ZIP, JSON and arrays raise for bytes that they do not expect.
_DAMAGE = (
    zipfile.BadZipFile, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError,
    EOFError, OSError, SyntaxError, TokenError,
)  # fmt: skip


class Saving(Prediction):
    def save(self, path: str | os.PathLike[str], *, subjects: bool = True) -> None:
        """Write the fit to one file, which holds no code and which every later release opens.

        With `subjects=False` the file has no label, row or note about any subject. Such a model still gives
        the mean curve and the components, and predicts subjects from their `history`.
        """
        document, arrays = write_fit(self, checks.flag("subjects", subjects))
        header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "written_by": __version__}
        with atomic_path(path) as temporary:
            write_archive(temporary, header | document, arrays)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying make arrays writable again, and this one is handed out as it is.
        convergence = replace(state["convergence"], trace=read_only(state["convergence"].trace))
        vars(self).update(state, convergence=convergence)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run, and every part of it is checked."""
    source = as_path(path)
    try:
        if not source.is_file():
            raise DataError(f"There is no file {path}. Give the path of a model written by Fit.save.")
        with source.open("rb") as file:
            return _read(file, str(path))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error


def _read(file: BinaryIO, name: str) -> Fit:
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
                    return read_fit(document, archive)
                problem = (
                    f"has the newer format {version}, and jaxmixed {__version__} reads up to format "
                    f"{FORMAT_VERSION}. Upgrade jaxmixed"
                )
    except _DAMAGE as error:
        if named:
            reason = f"no entry {error}" if isinstance(error, KeyError) else str(error)[:300]
            problem = f"is truncated or damaged ({reason}). Copy it again, or fit and save the model again"
    raise DataError(f"{name} {problem}.")
