"""`load`: a saved fit."""

from __future__ import annotations

import os

from jaxmixed.results.fit import Fit
from jaxmixed.storage.file import read_file


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run, and every part of it is checked."""
    return Fit(read_file(path))
