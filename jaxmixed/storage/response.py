"""The transform or family, to and from the file. A user's family is code, so only its outline is kept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.model.families import FAMILIES, Family
from jaxmixed.model.links import LARGEST_POWER, LINKS, TRANSFORMS, BoxCox
from jaxmixed.model.response import NORMAL, Response
from jaxmixed.stored import any_number, flag, number, require, text, write_number


class AbsentFamily(Family):
    """A stand-in for a user's family, which is enough for the curves of the fit's own subjects."""

    def __init__(self, name: str, link: str, size: str | None, dispersion: float | None) -> None:
        self._name, self.link, self.size, self.dispersion = name, link, size, dispersion

    @property
    def name(self) -> str:
        return self._name

    def log_density(self, value: Any, eta: Any, size: Any, dispersion: Any) -> NoReturn:
        raise DataError(
            f"This needs the family {self.name}, whose code is not saved. Give it as load(path, family=...)."
        )

    def faults(self, value: np.ndarray, size: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        self.log_density(value, value, size, 1.0)


def outline(family: Family) -> dict[str, Any]:
    return {
        "name": family.name,
        "link": family.link,
        "size": family.size,
        "dispersion": family.dispersion is not None,
        "own": family is not FAMILIES.get(family.name),
    }


def write_response(response: Response) -> dict[str, Any] | None:
    if response.plain:
        return None
    limits = response.limits and dict(zip(("low", "high"), map(write_number, response.limits), strict=True))
    return {
        "transform": response.transform and response.transform.key,
        "family": response.family and outline(response.family),
        "size": response.size,
        "limits": limits,
        "least": response.least,
    }


def read_response(stored: dict[str, Any] | None) -> Response:
    if stored is None:
        return NORMAL
    link, family, limits = LINKS["identity"], None, None
    if isinstance(stored["transform"], str):
        link = TRANSFORMS[stored["transform"]]
    elif stored["transform"] is not None:
        require(0 < abs(power := number(stored, "transform")) <= LARGEST_POWER, "transform")
        link = BoxCox(float(power))
    if (part := stored["family"]) is not None:
        require(stored["transform"] is stored["limits"] is None, "response")
        require(part["size"] in (None, "trials", "exposure"), "size of the family")
        absent = AbsentFamily(
            text(part, "name"), text(part, "link"), part["size"], flag(part, "dispersion") or None
        )
        family = absent if flag(part, "own") else FAMILIES[part["name"]]
        link = LINKS[family.link]
    if (part := stored["limits"]) is not None:
        limits = float(any_number(part, "low")), float(any_number(part, "high"))
        require(limits[0] < limits[1], "limits")
    tiny = float(np.finfo(float).tiny)
    size = None if stored["size"] is None else float(number(stored, "size", tiny))
    return Response(link, family, size, limits, float(number(stored, "least", tiny)))
