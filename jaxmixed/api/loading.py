"""`load`: a saved fit."""

from __future__ import annotations

import os
from dataclasses import replace

from jaxmixed.api.fit import Fit
from jaxmixed.api.responses import checked_family
from jaxmixed.errors import DataError
from jaxmixed.model.families import Family
from jaxmixed.storage.file import read_file
from jaxmixed.storage.model import AbsentFamily, outline


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run, and every part of it is checked.

    A family of your own is code, and is not saved. Give it again to predict from history or to simulate.
    """
    fit = read_file(path)
    if (family := checked_family(family)) is None:
        return Fit(fit)
    response = fit.model.response
    if not isinstance(response.family, AbsentFamily) or outline(family) != outline(response.family):
        saved = "normal noise" if response.family is None else f"the family {response.family.name}"
        raise DataError(f"{path} was fitted with {saved}, and not with this {family.name}.")
    return Fit(replace(fit, model=replace(fit.model, response=replace(response, family=family))))
