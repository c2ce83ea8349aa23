"""Refuses values that a transform or a family cannot have produced, naming the first such row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxmixed.data.readers.source import Locate, count
from jaxmixed.errors import DataError
from jaxmixed.model.families.family import fractional
from jaxmixed.model.response import Response

if TYPE_CHECKING:
    from jaxmixed.data.observations import Observations


def check_possible(response: Response, data: Observations, locate: Locate | None) -> None:
    """`locate` takes a position in the input."""
    for name, numbers, mask, fault in _faults(response, data):
        if mask.any():
            row = int(mask.argmax())
            where = (
                "" if locate is None else f" at {locate(row if data.kept is None else int(data.kept[row]))}"
            )
            who = data.columns.name_subject(data.labels[data.subject[row]])
            more = (
                f" There {'is' if mask.sum() == 2 else 'are'} {count(int(mask.sum()) - 1, 'more such row')}."
            )
            raise DataError(
                f"In column {name!r}, the value {numbers[row]:.10g}{where} ({who}) {fault}."
                + more * bool(mask.sum() > 1)
            )


def check_sizes(response: Response, sizes: np.ndarray | None, locate: Locate) -> None:
    """Of rows to predict or to simulate."""
    for mask, fault in _of_sizes(response, np.ones(1) if sizes is None else sizes):
        if mask.any():
            raise DataError(f"The {response.size_name} at {locate(int(mask.argmax()))} {fault}.")


def _of_sizes(response: Response, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    yield sizes <= 0, "must be above 0"
    if response.size_name == "trials":
        yield fractional(sizes), "must be a whole number"


def _faults(response: Response, data: Observations) -> Iterator[tuple[str, np.ndarray, np.ndarray, str]]:
    name, values, sizes = data.columns.value, data.value, response.sizes(data.size, data.n_obs)
    if (family := response.family) is not None:
        assert sizes is not None
        for mask, fault in _of_sizes(response, sizes):
            yield str(data.columns.size), sizes, mask, f"{fault}, as it is the row's {family.size}"
        for mask, fault in family.faults(values, sizes):
            yield name, values, mask, fault.replace("{size}", f"{family.size}=")
    elif (transform := response.transform) is not None:
        used = f"transform={transform.key!r}"
        yield name, values, values < 0, f"is negative, and {used} needs values that are not"
        if transform.power <= 0:
            remedy = (
                "If it is below a detection limit, give the limit and use censored=; for counts, use family="
            )
            yield name, values, values == 0, f"is zero, and {used} needs values above zero. {remedy}"
