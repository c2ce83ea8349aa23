"""B-splines on knots of any spacing: clamped at the ends of the domain, or joined there."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from jaxmixed.model.abstract_basis import Splines
from jaxmixed.model.clock import Clock
from jaxmixed.stored import require

_BLOCK = 16_384  # times evaluated at once, so that the recurrence stays in the cache


@dataclass(frozen=True)
class KnotSplines(Splines):
    """`knots` rise strictly inside the domain, whose ends are knots too."""

    knots: tuple[float, ...] = ()

    @classmethod
    def with_knots(cls, knots: tuple[float, ...], low: float, high: float, degree: int = 3) -> Self:
        return cls(cls.smallest_size(degree) + len(knots), low, high, degree, knots)

    @classmethod
    def on_clock(cls, size: int, clock: Clock, degree: int = 3) -> Self:
        knots = clock.interior_knots(size - cls.smallest_size(degree) + 1)
        return cls.with_knots(knots, float(clock.times[0]), float(clock.times[-1]), degree)

    def breaks(self) -> np.ndarray:
        return np.array([self.low, *self.knots, self.high])

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"knots": [float(knot) for knot in self.knots]}

    @classmethod
    def stored_fields(cls, stored: dict[str, Any], largest: int) -> dict[str, Any]:
        fields, knots = super().stored_fields(stored, largest), stored["knots"]
        require(isinstance(knots, list) and all(type(knot) is float for knot in knots), "knots")
        require(len(knots) == fields["size"] - cls.smallest_size(fields["degree"]), "number of knots")
        require((np.diff([fields["low"], *knots, fields["high"]]) > 0).all(), "order of the knots")
        return fields | {"knots": tuple(knots)}

    @cached_property
    def _unit_breaks(self) -> np.ndarray:
        return (self.breaks() - self.low) / (self.high - self.low)

    @abstractmethod
    def _padded_knots(self) -> np.ndarray:
        """`_unit_breaks` with `degree` more knots at each end."""

    def _piece(self, unit: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._unit_breaks[1:-1], unit, side="right")

    def _on_unit_interval(self, unit: np.ndarray, derivative: int) -> np.ndarray:
        values = np.zeros((len(unit), self.size))
        if derivative > self.degree:
            return values
        padded = self._padded_knots()
        for start in range(0, len(unit), _BLOCK):
            part, flat = unit[start : start + _BLOCK], values[start : start + _BLOCK].reshape(-1)
            piece = self._piece(part)
            rows = np.arange(0, len(flat), self.size)
            for offset, alive in enumerate(_de_boor(padded, self.degree, piece, part, derivative)):
                # Periodic functions come round again, and in a small basis overlap themselves.
                columns = (np.arange(len(self.knots) + 1) + offset) % self.size
                flat[rows + columns[piece]] += alive
        return values


@dataclass(frozen=True)
class ClampedSplines(KnotSplines):
    """Beyond the domain the end pieces continue as polynomials."""

    kind: ClassVar[str] = "clamped_bspline"

    @property
    def display_name(self) -> str:
        return f"{super().display_name} with placed knots"

    def unit_centres(self) -> np.ndarray:
        return _greville(self._padded_knots(), self.degree)

    def roughness_root(self) -> np.ndarray:
        """Changes of slope on the clock of the knots, so crowded knots allow sharp bends."""
        even = np.pad(np.arange(len(self.knots) + 2.0), self.degree, mode="edge")
        slopes = np.diff(np.eye(self.size), axis=0) / np.diff(_greville(even, self.degree))[:, None]
        return np.diff(slopes, axis=0)

    def _padded_knots(self) -> np.ndarray:
        breaks = self._unit_breaks
        return breaks[np.clip(np.arange(-self.degree, len(breaks) + self.degree), 0, len(breaks) - 1)]


@dataclass(frozen=True)
class CycleSplines(ClampedSplines):
    """Splines for one cycle of a period, such as one day, which need not end as it began."""

    kind: ClassVar[str] = "cycle_bspline"
    wraps: ClassVar[bool] = True

    @property
    def display_name(self) -> str:
        return f"B-splines of degree {self.degree} that need not join"


@dataclass(frozen=True)
class PeriodicSplines(KnotSplines):
    """Curves that join smoothly at the ends of the domain, which is one period long."""

    kind: ClassVar[str] = "periodic_bspline"
    plural: ClassVar[str] = "periodic B-splines"
    periodic: ClassVar[bool] = True

    @classmethod
    def smallest_size(cls, degree: int) -> int:
        return 1

    def unit_centres(self) -> np.ndarray:
        """In [0, 1). They go once round the cycle, but the first need not be the least."""
        centres = _greville(self._padded_knots(), self.degree)[: self.size] % 1
        return np.where(centres < 1 - 1e-12, centres, 0.0)

    def difference_root(self) -> np.ndarray:
        """The differences go round the cycle, so only a constant is free."""
        each = np.eye(self.size)
        differences = np.roll(each, 1, axis=1) - 2 * each + np.roll(each, -1, axis=1)
        _, lengths, directions = np.linalg.svd(differences)
        return (lengths[:, None] * directions)[:-1]

    def _padded_knots(self) -> np.ndarray:
        cycles, index = np.divmod(np.arange(-self.degree, self.size + self.degree + 1), self.size)
        return self._unit_breaks[index] + cycles


def _greville(padded: np.ndarray, degree: int) -> np.ndarray:
    """The mean of each function's inner knots; for steps, their middles."""
    if degree == 0:
        return (padded[:-1] + padded[1:]) / 2
    return np.convolve(padded[1:-1], np.ones(degree), "valid") / degree


def _de_boor(
    padded: np.ndarray, degree: int, piece: np.ndarray, at: np.ndarray, derivative: int
) -> list[np.ndarray]:
    """The degree + 1 B-splines that are alive on each point's piece, from the first to the last."""
    behind = [at - padded[degree - k :][piece] for k in range(degree)]
    ahead = [padded[degree + 1 + k :][piece] - at for k in range(degree)]
    alive = [np.ones(len(at))]
    for order in range(1, degree + 1):
        differentiate = order > degree - derivative
        raised = [np.zeros(len(at))]
        for k, lower in enumerate(alive):
            share = lower / (padded[degree + 1 + k :][piece] - padded[degree + 1 + k - order :][piece])
            raised[k] += share * (-order if differentiate else ahead[k])
            raised.append(share * (order if differentiate else behind[order - 1 - k]))
        alive = raised
    return alive
