"""What a family is. Users subclass it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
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
        size: "trials" or "exposure", if the family takes that option. Methods get it as `size`, by default 1.
    """

    link: str = "identity"
    dispersion: float | None = None
    size: str | None = None

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def log_density(self, value: Array, eta: Array, size: Array, dispersion: Array) -> Array:
        """Of one row, in JAX. It must be smooth in `eta` and `dispersion`, and include all constants."""

    def distribution(self, eta: np.ndarray, size: np.ndarray, dispersion: float) -> Any:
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


def faults_of_counts(value: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    yield value < 0, "is negative, and a count cannot be. If it is a code for a missing value, empty the cell"
    yield fractional(value), "is not a whole number. For a rate or a share, give the count, with its {size}"


def fractional(values: np.ndarray) -> np.ndarray:
    """A proportion times its trials is whole only to rounding."""
    return np.abs(values - np.round(values)) > 1e-9 * np.maximum(values, 1)
