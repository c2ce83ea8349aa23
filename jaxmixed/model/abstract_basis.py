"""What a basis of functions of time offers, frozen on a domain. Every one spans the constants."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from jaxmixed import checks
from jaxmixed.model.clock import Clock
from jaxmixed.model.limits import MAX_DEGREE
from jaxmixed.model.tables import BasisTable, Bumps, Pieces, Waves, padded_to
from jaxmixed.stored import count, number, require


@dataclass(frozen=True)
class Basis(ABC):
    """`size` functions on [low, high]. Call it with times of any shape to get shape (..., size)."""

    kind: ClassVar[str]  # its name in a saved file
    plural: ClassVar[str]  # what its functions are called
    periodic: ClassVar[bool] = False  # whether curves join at the ends of the domain, and so repeat
    wraps: ClassVar[bool] = False  # whether they start again there without joining
    at_visits: ClassVar[bool] = False  # whether the coefficients are the values at the times of the rows
    size: int
    low: float
    high: float
    degree: int = 3

    def __call__(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        width = self.high - self.low
        unit = (self.wrap(times) - self.low) / width
        values = self._on_unit_interval(unit.ravel(), derivative).reshape(*unit.shape, self.size)
        return values / width**derivative if derivative else values

    def wrap(self, times: np.ndarray) -> np.ndarray:
        """The times, in the cycle that is the domain if the basis is periodic."""
        times = np.asarray(times, dtype=np.float64)
        if not (self.periodic or self.wraps):
            return times
        width = self.high - self.low
        return times - width * np.floor((times - self.low) / width)

    def breaks(self) -> np.ndarray:
        """The ends of the domain, and the times that cut it into pieces on which curves are simple."""
        return np.linspace(self.low, self.high, self.size + 1)

    def grid(self, points: int, start: ArrayLike | None = None, end: ArrayLike | None = None) -> np.ndarray:
        """Times that stand for the domain, or for parts of it, a row each: as many between any two breaks."""
        clock = Clock.through(self.low, self.high, self.breaks()[1:-1].tolist())
        first, last = 0.0 if start is None else clock(start), 1.0 if end is None else clock(end)
        return clock.times_at(np.linspace(first, last, points, axis=-1))

    @abstractmethod
    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray: ...

    def table(self, size: int, derivative: int = 0) -> BasisTable:
        """The basis as arrays for a device to evaluate, padded to `size`."""
        return _table(self, size, derivative)

    @abstractmethod
    def _tabulated(self, size: int, derivative: int) -> Pieces | Waves | Bumps: ...

    @property
    def constant(self) -> np.ndarray:
        """Coefficients of the function 1."""
        return np.eye(self.size)[0]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that integrate products of two basis functions over the domain."""
        return self._gauss_legendre(order=10)

    def gram(self, derivative: int = 0) -> np.ndarray:
        """Integrals over the domain of the products of the functions, or of their derivatives."""
        nodes, weights = self.quadrature()
        values = self(nodes, derivative)
        return values.T @ (weights[:, None] * values)

    @classmethod
    def smallest_size(cls, degree: int) -> int:
        return 1

    @property
    def highest_derivative(self) -> float:
        return math.inf

    @property
    def display_name(self) -> str:
        return self.plural

    def centres(self) -> np.ndarray:
        """For each coefficient, the time at which it is close to the curve's value."""
        return self.low + (self.high - self.low) * self.unit_centres()

    def unit_centres(self) -> np.ndarray:
        """The coefficients' centres, with the domain taken as [0, 1]."""
        raise TypeError(f"The coefficients of {self.plural} do not belong to single times.")

    def roughness_root(self) -> np.ndarray:
        """K, with independent rows, such that ‖K c‖² is the roughness of the curve with coefficients c."""
        return self.curvature_root()

    def curvature_root(self) -> np.ndarray:
        """K for the integral of the squared second derivative."""
        return checks.psd_root("The curvature penalty", self.gram(derivative=2), self.size)

    def difference_root(self) -> np.ndarray:
        """K for the squared second differences of the coefficients."""
        return np.diff(np.eye(self.size), n=2, axis=0)

    def to_stored(self) -> dict[str, Any]:
        """Plain JSON. A subclass with more fields extends this and `stored_fields`."""
        domain = {"low": float(self.low), "high": float(self.high)}
        return {"kind": self.kind, "size": int(self.size), **domain, "degree": int(self.degree)}

    @classmethod
    def stored_fields(cls, stored: dict[str, Any], largest: int) -> dict[str, Any]:
        """The constructor's arguments, checked."""
        degree = count(stored, "degree", 0, MAX_DEGREE)
        low, high = float(number(stored, "low")), float(number(stored, "high"))
        require(0 < high - low < math.inf, "domain")
        size = count(stored, "size", cls.smallest_size(degree), largest)
        return {"size": size, "low": low, "high": high, "degree": degree}

    def _gauss_legendre(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = legendre.leggauss(order)
        breaks = self.breaks()[:, None]
        halves = np.diff(breaks, axis=0) / 2
        return (breaks[:-1] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


@dataclass(frozen=True)
class Splines(Basis):
    """What B-splines share, wherever their knots are."""

    plural: ClassVar[str] = "B-splines"

    @classmethod
    def smallest_size(cls, degree: int) -> int:
        return degree + 1

    @property
    def highest_derivative(self) -> float:
        return self.degree

    @property
    def display_name(self) -> str:
        return f"{self.plural} of degree {self.degree}"

    def roughness_root(self) -> np.ndarray:
        return self.difference_root()

    @property
    def constant(self) -> np.ndarray:
        return np.ones(self.size)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self._gauss_legendre(order=self.degree + 1)

    @abstractmethod
    def _piece(self, unit: np.ndarray) -> np.ndarray:
        """The number of the interval between breaks that each point belongs to."""

    def _tabulated(self, size: int, derivative: int) -> Pieces:
        breaks, powers = self.breaks(), np.arange(self.degree + 1)
        middles, lengths, width = (breaks[:-1] + breaks[1:]) / 2, np.diff(breaks), self.high - self.low
        taylor = np.zeros((len(powers), self.size, len(middles)))
        for power in range(self.degree + 1 - derivative):
            values = self._on_unit_interval((middles - self.low) / width, derivative + power)
            taylor[power] = values.reshape(len(middles), -1).T * (lengths / width) ** power
            taylor[power] /= math.factorial(power) * width**derivative
        # Where the functions jump, a time on a knot must fall on the same side as on the host.
        starts = self._first_times(middles) if derivative >= self.degree else breaks[1:-1]
        return Pieces(
            padded_to(starts, size - 1, value=np.inf),
            padded_to(middles, size),
            padded_to(lengths, size),
            padded_to(taylor, len(powers), size, size),
        )

    def _first_times(self, middles: np.ndarray) -> np.ndarray:
        """The first time of each piece after the first, found by bisection."""
        before, within = middles[:-1], middles[1:]
        for _ in range(80):
            halfway = (before + within) / 2
            reached = self._piece((halfway - self.low) / (self.high - self.low)) > np.arange(len(halfway))
            before, within = np.where(reached, before, halfway), np.where(reached, halfway, within)
        return within


@lru_cache(maxsize=64)
def _table(basis: Basis, size: int, derivative: int) -> BasisTable:
    repeats = basis.periodic or basis.wraps
    cycle = np.array([basis.low, basis.high - basis.low], dtype=np.float64) if repeats else None
    return BasisTable(basis._tabulated(size, derivative), cycle)
