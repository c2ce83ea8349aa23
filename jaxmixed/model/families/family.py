"""What a family is. Users subclass it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxmixed.core.params import Array
from jaxmixed.model.links import LINKS


class Family(ABC):
    """The distribution of a measurement, given `eta`: its subject's curve on the model's scale.

    Only `log_density` must be written. Pass an instance as `family=`.

    Attributes:
        link: "identity", "log" or "logit": how `eta` is made from a curve in the data's units.
        dispersion: A start value for one positive parameter that is to be estimated; None for none.
        parameters: In place of `dispersion`, the names and start values of any number of positive
            parameters. Methods get them after `size`, in this order.
        probabilities: The names of those `parameters` that also stay below 1.
        size: "trials" or "exposure", if the family takes that option. Methods get it as `size`, by default 1.
    """

    link: str = "identity"
    dispersion: float | None = None
    parameters: Mapping[str, float] = MappingProxyType({})
    probabilities: tuple[str, ...] = ()
    size: str | None = None

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def log_density(self, value: Array, eta: Array, size: Array, /, *parameters: Any, **unused: Any) -> Array:
        """One row's log-density, in JAX, with all constants. It must be smooth in `eta` and the parameters.

        A family without parameters is given one, a `dispersion` of 1.
        """

    def distribution(self, eta: np.ndarray, size: np.ndarray, /, *parameters: Any, **unused: Any) -> Any:
        """The same for arrays, as a frozen `scipy.stats` distribution.

        Simulation, the bootstrap, residuals and intervals for new measurements need it.
        """
        return None

    def start(self, value: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A finite guess at `eta` from each row alone."""
        level = value / size
        if self.link == "log":
            level = np.maximum(level, np.min(level[level > 0], initial=1.0) / 2)
        return LINKS[self.link].forward(np.clip(level, 0.05, 0.95) if self.link == "logit" else level)

    def faults(self, value: np.ndarray, size: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """Masks of impossible rows, each with words that complete "The value ...", such as "is negative"."""
        yield from ()


def start_values(family: Family | None) -> dict[str, float]:
    """The start value of each parameter of a family, by its name."""
    if family is None:
        return {}
    return dict(family.parameters) if family.dispersion is None else {"dispersion": family.dispersion}


def first_estimates(family: Family | None) -> tuple[float, ...]:
    """The start values in the form that is estimated: any positive number, so a probability as its odds."""
    return tuple(map(float, estimated_form(family, list(start_values(family).values()))))


def estimated_form(family: Family | None, values: Sequence[Any]) -> list[Any]:
    """The inverse of `named`, for the parameters' values in their order."""
    return [
        value / (1 - value) if family and name in family.probabilities else value
        for name, value in zip(start_values(family), values, strict=True)
    ]


def named(family: Family | None, estimates: Sequence[Any]) -> dict[str, Any]:
    """A family's parameters by name, from the form that is estimated."""
    return {
        name: value / (1 + value) if family and name in family.probabilities else value
        for name, value in zip(start_values(family), estimates, strict=True)
    }


def log_slopes(family: Family | None, estimates: Sequence[float]) -> np.ndarray:
    """The derivative of each parameter in the logarithm of its estimated form."""
    values = np.array(list(named(family, estimates).values()))
    return values**2 / np.asarray(estimates)


def arguments(family: Family, estimates: Sequence[Any]) -> list[Any]:
    """What a family's methods take after `size`."""
    return list(named(family, estimates).values()) or [1.0]


def faults_of_counts(value: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    yield value < 0, "is negative, and a count cannot be. If it is a code for a missing value, empty the cell"
    yield fractional(value), "is not a whole number. For a rate or a share, give the count, with its {size}"


def fractional(values: np.ndarray) -> np.ndarray:
    """A proportion times its trials is whole only to rounding."""
    return np.abs(values - np.round(values)) > 1e-9 * np.maximum(values, 1)
