"""A stretch of time, and points in it at which sums and extremes of curves are taken."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.times import positions_of


class Span(NamedTuple):
    start: float
    end: float

    @classmethod
    def of(cls, fit: Fitted, over: Any, extrapolate: bool = False) -> Span:
        """The span that `over` names, by default the domain. On a cycle, (22, 6) runs through midnight."""
        basis = fit.model.random
        if over is None:
            return cls(basis.low, basis.high)
        ends = positions_of(fit, over, extrapolate, "over")
        if len(ends) == 2 and basis.periodic:
            cycle, start = basis.high - basis.low, float(basis.wrap(ends[:1])[0])
            length = ends[1] - ends[0] + cycle * (ends[1] < ends[0])
            if 0 < length <= cycle * (1 + 1e-9):
                return cls(start, start + length)
            raise DataError(f"over must be two times at most one period apart; got {over!r}.")
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise DataError(f"over must be two times, the earlier first; got {over!r}.")
        return cls(float(ends[0]), float(ends[1]))

    @property
    def length(self) -> float:
        return self.end - self.start

    def breaks(self, fit: Fitted) -> np.ndarray:
        """The span's ends, and all the knots between."""
        basis = fit.model.mean.basis
        knots = np.concatenate([each.breaks() for each in (basis, *fit.model.bases)])
        if basis.periodic:
            knots = np.append(knots, knots + basis.high - basis.low)
        breaks = np.unique(np.clip(np.append(knots, self), *self))
        inside = breaks[1:-1][np.minimum(np.diff(breaks)[:-1], self.end - breaks[1:-1]) > 1e-7 * self.length]
        return np.r_[self.start, inside, self.end]

    def quadrature(self, fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights of Gauss's rule, which is exact for splines."""
        (nodes, weights), breaks = np.polynomial.legendre.leggauss(8), self.breaks(fit)[:, None]
        halves = np.diff(breaks, axis=0) / 2
        return (breaks[:-1] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()

    def grid(self, fit: Fitted, points: int) -> tuple[np.ndarray, np.ndarray]:
        """At least so many times, with as many between any two knots; and Simpson's weights."""
        breaks = self.breaks(fit)
        steps = 2 * -(-points // (2 * (len(breaks) - 1)))
        times = np.append(np.linspace(breaks[:-1], breaks[1:], steps, endpoint=False, axis=1), self.end)
        weights, thirds = np.zeros(len(times)), (times[2::2] - times[:-2:2]) / 6
        weights[1::2], weights[:-2:2] = 4 * thirds, thirds
        weights[2::2] += thirds
        return times, weights
