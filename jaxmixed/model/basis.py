"""Bases of functions of time, frozen on a domain. Every one spans the constants."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import hermite_e, legendre, polynomial

from jaxmixed import checks
from jaxmixed.model.limits import MAX_DEGREE
from jaxmixed.stored import count, number, require, text


@dataclass(frozen=True)
class Basis(ABC):
    """`size` functions on [low, high]. Call it with times of any shape to get shape (..., size)."""

    kind: ClassVar[str]  # its key in BASES
    plural: ClassVar[str]  # what its functions are called
    size: int
    low: float
    high: float
    degree: int = 3

    def __call__(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        width = self.high - self.low
        unit = (np.asarray(times, dtype=np.float64) - self.low) / width
        values = self._on_unit_interval(unit.ravel(), derivative).reshape(*unit.shape, self.size)
        return values / width**derivative if derivative else values

    @abstractmethod
    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray: ...

    @property
    def constant(self) -> np.ndarray:
        """Coefficients of the function 1."""
        return np.eye(self.size)[0]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that integrate products of two basis functions over the domain."""
        return self._gauss_legendre(pieces=self.size, order=10)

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
        """The same with the domain taken as [0, 1]."""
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

    def _gauss_legendre(self, pieces: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = legendre.leggauss(order)
        step = (self.high - self.low) / pieces
        offsets = np.arange(pieces)[:, None] + (nodes + 1) / 2
        return self.low + step * offsets.ravel(), np.tile(weights * step / 2, pieces)


@dataclass(frozen=True)
class BSplineBasis(Basis):
    """The paper's B-splines: equally spaced knots continued past both ends.

    Beyond the domain the end pieces continue as polynomials, so nothing falls to zero there.
    """

    kind: ClassVar[str] = "bspline"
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

    def unit_centres(self) -> np.ndarray:
        """Greville's points. The outermost lie beyond the domain, as the knots do."""
        return (np.arange(self.size) - (self.degree - 1) / 2) / (self.size - self.degree)

    def roughness_root(self) -> np.ndarray:
        return self.difference_root()

    @property
    def constant(self) -> np.ndarray:
        return np.ones(self.size)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self._gauss_legendre(pieces=self.size - self.degree, order=self.degree + 1)

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        # Equal spacing makes every piece the same few polynomials. This is several times faster than
        # SciPy's general evaluator, and spares the command line the import of scipy.interpolate.
        pieces = self.size - self.degree
        position = unit * pieces
        piece = np.clip(np.floor(position), 0, pieces - 1)
        local = position - piece
        values = np.zeros(len(unit) * self.size)
        first = np.arange(0, len(values), self.size) + piece.astype(np.intp)
        for offset, coefficients in enumerate(_piece_polynomials(self.degree, derivative)):
            # Mirroring the first one keeps it accurate, and exactly zero, where it vanishes.
            argument = 1 - local if offset == 0 else local
            values[first + offset] = polynomial.polyval(argument, coefficients * pieces**derivative)
        return values


@cache
def _piece_polynomials(degree: int, derivative: int) -> list[np.ndarray]:
    """The B-splines alive on one knot interval, as polynomials in u ∈ [0, 1]; the first in 1 − u."""
    alive = [np.ones(1)]
    for order in range(1, degree + 1):
        padded = [np.zeros(1), *alive, np.zeros(1)]
        alive = [
            polynomial.polyadd(
                polynomial.polymul([order - j, 1], padded[j]), polynomial.polymul([j + 1, -1], padded[j + 1])
            )
            / order
            for j in range(order + 1)
        ]
    derived = [polynomial.polyder(coefficients, derivative) for coefficients in alive]
    return [derived[-1] * (-1) ** derivative, *derived[1:]]


@dataclass(frozen=True)
class FourierBasis(Basis):
    """1, sin, cos, sin, cos, ... of rising frequency. The period is the length of the domain."""

    kind: ClassVar[str] = "fourier"
    plural: ClassVar[str] = "Fourier terms"

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        index = np.arange(self.size)
        frequency = 2 * np.pi * ((index + 1) // 2)
        phase = np.pi / 2 * (derivative - index % 2)
        return frequency**derivative * np.cos(unit[:, None] * frequency + phase)


@dataclass(frozen=True)
class GaussianBasis(Basis):
    """A constant and size − 1 equally spaced Gaussian bumps, each as wide (one sd) as their spacing."""

    kind: ClassVar[str] = "gaussian"
    plural: ClassVar[str] = "Gaussian radial functions"

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        bumps = self.size - 1
        distance = unit[:, None] * bumps - (np.arange(bumps) + 0.5)
        hermite = hermite_e.hermeval(distance, np.eye(derivative + 1)[derivative])
        values = (-bumps) ** derivative * hermite * np.exp(-(distance**2) / 2)
        return np.column_stack([np.full(len(unit), float(derivative == 0)), values])


BASES: dict[str, type[Basis]] = {
    "bspline": BSplineBasis,
    "fourier": FourierBasis,
    "gaussian": GaussianBasis,
}


def basis_from_stored(stored: dict[str, Any], largest: int) -> Basis:
    """ValueError unless `stored` is what `to_stored` writes for a basis of at most `largest` functions."""
    require(text(stored, "kind") in BASES, "kind of basis")
    kind = BASES[stored["kind"]]
    return kind(**kind.stored_fields(stored, largest))
