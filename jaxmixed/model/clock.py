"""A measure of time that may run faster where more happens. Knots are evenly spaced on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Clock:
    """The piecewise-linear map that takes `times` to `readings`, with its end pieces continued.

    Both rise strictly: the times over the domain, and the readings from 0 to 1.
    """

    times: np.ndarray
    readings: np.ndarray

    @classmethod
    def linear(cls, low: float, high: float) -> Clock:
        return cls.through(low, high, ())

    @classmethod
    def through(cls, low: float, high: float, interior_knots: Sequence[float]) -> Clock:
        """The clock on which these knots are evenly spaced."""
        times = np.array([low, *interior_knots, high], dtype=np.float64)
        return cls(times, np.linspace(0, 1, len(times)))

    @property
    def is_linear(self) -> bool:
        return len(self.times) == 2

    def __call__(self, times: ArrayLike) -> np.ndarray:
        if self.is_linear:  # a tenth of the time, on every row of a study
            return (np.asarray(times, dtype=np.float64) - self.times[0]) / (self.times[1] - self.times[0])
        return _broken_line(times, self.times, self.readings)

    def times_at(self, readings: ArrayLike) -> np.ndarray:
        return _broken_line(readings, self.readings, self.times)

    def interior_knots(self, pieces: int) -> tuple[float, ...]:
        """The times that cut the domain into `pieces` of equal length on this clock."""
        return tuple(self.times_at(np.linspace(0, 1, pieces + 1)[1:-1]).tolist())


def _broken_line(at: ArrayLike, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    at = np.asarray(at, dtype=np.float64)
    before = np.minimum(at - x[0], 0) * ((y[1] - y[0]) / (x[1] - x[0]))
    after = np.maximum(at - x[-1], 0) * ((y[-1] - y[-2]) / (x[-1] - x[-2]))
    return np.interp(at, x, y) + before + after
