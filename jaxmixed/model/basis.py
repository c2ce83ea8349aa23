"""The bases that `basis=` names, and reading any basis from a saved model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from numpy.typing import ArrayLike

from jaxmixed.model.abstract_basis import Basis, Splines
from jaxmixed.model.knot_splines import ClampedSplines, CycleSplines, PeriodicSplines
from jaxmixed.model.tables import Bumps, Waves, padded_to
from jaxmixed.stored import require, text


@dataclass(frozen=True)
class BSplineBasis(Splines):
    """The paper's B-splines: equally spaced knots continued past both ends.

    Beyond the domain the end pieces continue as polynomials, so nothing falls to zero there.
    """

    kind: ClassVar[str] = "bspline"

    def breaks(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.size - self.degree + 1)

    def unit_centres(self) -> np.ndarray:
        """Greville's points. The outermost lie beyond the domain, as the knots do."""
        return (np.arange(self.size) - (self.degree - 1) / 2) / (self.size - self.degree)

    def _piece(self, unit: np.ndarray) -> np.ndarray:
        pieces = self.size - self.degree
        return np.clip(np.floor(unit * pieces), 0, pieces - 1)

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        # Equal spacing makes every piece the same few polynomials. This is several times faster than
        # SciPy's general evaluator, and spares the command line the import of scipy.interpolate.
        pieces, piece = self.size - self.degree, self._piece(unit)
        local = unit * pieces - piece
        values = np.zeros(len(unit) * self.size)
        first = np.arange(0, len(values), self.size) + piece.astype(np.intp)
        for offset, coefficients in enumerate(_piece_polynomials(self.degree, derivative)):
            # Mirroring the first one keeps it accurate, and exactly zero, where it vanishes.
            argument = 1 - local if offset == 0 else local
            values[offset:][first] = _horner((coefficients * pieces**derivative).tolist(), argument)
        return values


@dataclass(frozen=True)
class Polynomials(BSplineBasis):
    """What stands in for too few B-splines of the degree that was asked for: those of degree `size` − 1.

    They have one piece, so they span the polynomials of `size` terms. A single one is the constant 1.
    """

    kind: ClassVar[str] = "polynomial"
    plural: ClassVar[str] = "polynomials"

    @property
    def highest_derivative(self) -> float:
        return math.inf

    @classmethod
    def stored_fields(cls, stored: dict[str, Any], largest: int) -> dict[str, Any]:
        fields = super().stored_fields(stored, largest)
        require(fields["size"] == fields["degree"] + 1, "degree")
        return fields


def _horner(coefficients: list[float], at: np.ndarray) -> np.ndarray:
    """`polyval` without its temporary arrays, which take most of its time."""
    total = np.full(len(at), coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= at
        if coefficient:
            total += coefficient
    return total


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

    def _waves(self, derivative: int) -> tuple[np.ndarray, np.ndarray]:
        """Each function's frequency on the unit interval, and its phase."""
        index = np.arange(self.size)
        return 2 * np.pi * ((index + 1) // 2), np.pi / 2 * (derivative - index % 2)

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        frequency, phase = self._waves(derivative)
        return frequency**derivative * np.cos(unit[:, None] * frequency + phase)

    def _tabulated(self, size: int, derivative: int) -> Waves:
        frequency, phase = self._waves(derivative)
        frequency = frequency / (self.high - self.low)
        columns = (padded_to(array[:, None], size, 1) for array in (frequency**derivative, frequency, phase))
        return Waves(np.float64(self.low), *columns)


@dataclass(frozen=True)
class PeriodicFourierBasis(FourierBasis):
    """Fourier terms whose period the user states, so that no time is outside the domain."""

    kind: ClassVar[str] = "periodic_fourier"
    periodic: ClassVar[bool] = True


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

    def _tabulated(self, size: int, derivative: int) -> Bumps:
        bumps, inverse_sd = slice(1, self.size), (self.size - 1) / (self.high - self.low)
        (centres, inverse_sds), coefficients = np.zeros((2, size, 1)), np.zeros((derivative + 1, size, 1))
        centres[bumps, 0], inverse_sds[bumps] = np.arange(self.size - 1) + 0.5, inverse_sd
        hermite = hermite_e.herme2poly(np.eye(derivative + 1)[derivative])
        coefficients[:, bumps] = (-inverse_sd) ** derivative * hermite[:, None, None]
        coefficients[0, 0] = derivative == 0
        return Bumps(np.float64(self.low), centres, inverse_sds, coefficients)


@dataclass(frozen=True)
class VisitBasis(ClampedSplines):
    """One function for each visit, which is 1 there and 0 at the others, with straight lines between."""

    kind: ClassVar[str] = "visits"
    at_visits: ClassVar[bool] = True

    @property
    def display_name(self) -> str:
        return "visits joined by straight lines"

    def grid(self, points: int, start: ArrayLike | None = None, end: ArrayLike | None = None) -> np.ndarray:
        """The curves' corners are at the visits, so the nearest inner point moves to each."""
        times = super().grid(points, start, end)
        if times.ndim == 1 and points > 2 * self.size:
            visits = np.array([knot for knot in self.knots if times[0] < knot < times[-1]])
            times[1 + np.abs(times[1:-1] - visits[:, None]).argmin(axis=1)] = visits
        return times

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        values = super()._on_unit_interval(unit, derivative)
        # A time that misses a visit by rounding says nothing of the next one.
        whole = np.rint(values)
        return values if derivative else np.where(np.abs(values - whole) < 1e-7, whole, values)

    @classmethod
    def stored_fields(cls, stored: dict[str, Any], largest: int) -> dict[str, Any]:
        require(stored["degree"] == 1, "degree")
        return super().stored_fields(stored, largest)


BASES: dict[str, type[Basis]] = {
    "bspline": BSplineBasis,
    "fourier": FourierBasis,
    "gaussian": GaussianBasis,
}
_KINDS: dict[str, type[Basis]] = BASES | {
    ClampedSplines.kind: ClampedSplines,
    CycleSplines.kind: CycleSplines,
    PeriodicSplines.kind: PeriodicSplines,
    Polynomials.kind: Polynomials,
    VisitBasis.kind: VisitBasis,
    PeriodicFourierBasis.kind: PeriodicFourierBasis,
}


def basis_from_stored(stored: dict[str, Any], largest: int) -> Basis:
    """ValueError unless `stored` is what `to_stored` writes for a basis of at most `largest` functions."""
    require(text(stored, "kind") in _KINDS, "kind of basis")
    kind = _KINDS[stored["kind"]]
    return kind(**kind.stored_fields(stored, largest))
