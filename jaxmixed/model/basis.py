"""Bases of functions of time, frozen on a domain. Every one spans the constants."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import hermite_e, legendre, polynomial


@dataclass(frozen=True)
class Basis(ABC):
    """`size` functions on [low, high]. Call it with times of any shape to get shape (..., size)."""

    kind: ClassVar[str]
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

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        index = np.arange(self.size)
        frequency = 2 * np.pi * ((index + 1) // 2)
        phase = np.pi / 2 * (derivative - index % 2)
        return frequency**derivative * np.cos(unit[:, None] * frequency + phase)


@dataclass(frozen=True)
class GaussianBasis(Basis):
    """A constant and size − 1 equally spaced Gaussian bumps, each as wide (one sd) as their spacing."""

    kind: ClassVar[str] = "gaussian"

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


def smallest_size(kind: str, degree: int) -> int:
    return degree + 1 if kind == "bspline" else 1
