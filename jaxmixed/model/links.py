"""Between the data's scale and the model's, on which curves add up: transforms and links."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

# An even grid integrates a steep function of a normal variable better than Gauss's rule does.
_NODES = np.linspace(-8, 8, 129)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()

# Box and Cox subtract 1 from value^power, which loses six digits where that is this small.
LEAST_POWERED = 1e-6


class Link(ABC):
    ratio: ClassVar[str | None] = None  # what exp of a difference on the model's scale is

    @property
    @abstractmethod
    def key(self) -> str | float:
        """What users write for it, and saved models hold."""

    @abstractmethod
    def forward(self, values: np.ndarray) -> np.ndarray:
        """To the model's scale."""

    @abstractmethod
    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        """Back to the data's scale; or a derivative of that, up to the third."""

    def of(self, name: str) -> str:
        """For a label."""
        return f"{self.key}({name})"

    def average(self, eta: np.ndarray, variance: np.ndarray | float, order: int = 0) -> np.ndarray:
        """The expectation of `inverse` at a normal variable."""
        sd, total = np.sqrt(variance), np.zeros(np.shape(eta))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            total += weight * self.inverse(eta + node * sd, order)
        return total


@dataclass(frozen=True)
class Identity(Link):
    key = "identity"

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values

    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        return np.full(np.shape(eta), float(order == 1)) if order else eta

    def of(self, name: str) -> str:
        return name


@dataclass(frozen=True)
class Logit(Link):
    key = "logit"
    ratio = "odds ratio"

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(values) - np.log1p(-values)

    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        yes = np.exp(-np.logaddexp(0, -eta))
        if not order:
            return yes
        no = np.exp(-np.logaddexp(0, eta))
        return yes * no * (1.0, no - yes, 1 - 6 * yes * no)[order - 1]


@dataclass(frozen=True)
class Log(Link):
    key = "log"
    ratio = "ratio"
    power: ClassVar[float] = 0.0

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(values)

    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def average(self, eta: np.ndarray, variance: np.ndarray | float, order: int = 0) -> np.ndarray:
        return self.inverse(eta + variance / 2)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return -np.log(values)


@dataclass(frozen=True)
class BoxCox(Link):
    """((value / unit)^power − 1) / power. Beyond its range the inverse is 0 or infinite."""

    power: float
    unit: float = 1.0

    def suited_to(self, mean_log: float) -> BoxCox:
        """The transform for values with this mean logarithm, in a unit in which they keep their digits.

        A unit only shifts and scales the result, so no answer in the data's units depends on it.
        """
        if self.power * mean_log > np.log(LEAST_POWERED):
            return BoxCox(self.power)
        return BoxCox(self.power, 10.0 ** round(mean_log / np.log(10)))

    @property
    def key(self) -> str | float:
        return self.power

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.expm1(self.power * np.log(values / self.unit)) / self.power

    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        inside = self.power * eta > -1
        with np.errstate(over="ignore"):
            values = np.exp(np.log1p(np.where(inside, self.power * eta, 0)) * (1 / self.power - order))
        factor = self.unit * np.prod(1 - self.power * np.arange(order))
        return np.where(inside, factor * values, 0.0 if self.power > 0 else np.inf)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log(values / self.unit) - np.log(self.unit)

    def of(self, name: str) -> str:
        name = name if self.unit == 1 else f"({name} / {self.unit:g})"
        return f"({name}^{self.power:g} - 1) / {self.power:g}"


@dataclass(frozen=True)
class Root(Link):
    key = "sqrt"
    power: ClassVar[float] = 0.5

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values)

    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        root = np.maximum(eta, 0)
        return (root**2, 2 * root, 2.0 * (root > 0), 0 * root)[order]

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return -np.log(4 * values) / 2


Transform = Log | Root | BoxCox
IDENTITY = Identity()
LINKS: dict[str, Link] = {"identity": IDENTITY, "log": Log(), "logit": Logit()}
TRANSFORMS: dict[str, Transform] = {"log": Log(), "sqrt": Root()}
LARGEST_POWER = 3.0
