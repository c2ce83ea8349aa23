"""One choice of clock and bases: the designs at the tuning rows, and each coefficient's place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.problem.nests import groups_of
from jaxmixed.model.basis import Basis
from jaxmixed.model.clock import Clock
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.ramps import ramp
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.logit_prior import largest_sd
from jaxmixed.selection.smoothing.priors import HEIGHT_HELD, Places, trends_at
from jaxmixed.selection.smoothing.subsample import Subsample

Curve = Callable[[np.ndarray], np.ndarray]
# A mean that changes by less than this, in standard units, lends subjects little of its shape.
FAINT = 0.3
# The mean is lent smoothed over this much of the clock, or large subjects would magnify its errors.
STRETCH_WIDTH, SHIFT_WIDTH = 0.06, 0.12
GRID = np.linspace(0, 1, 201)


class Batch(NamedTuple):
    """Some subjects' rows, padded to (subjects, length), or with two levels to (subjects, slots, length)."""

    positions: np.ndarray  # in the subsample's rows
    real: np.ndarray  # False for padding
    random: list[np.ndarray]  # each level's design
    mean: np.ndarray

    def padded(self, array: np.ndarray) -> np.ndarray:
        """An array with an entry for each of the subsample's rows in this shape, with zeros as padding."""
        own = array[self.positions]
        own[~self.real] = 0
        return own


@dataclass(frozen=True, eq=False)
class Layout:
    """The clock and the bases of one candidate, with their designs at the subsample's rows."""

    subsample: Subsample
    clock: Clock
    mean: MeanDesign
    bases: tuple[Basis, ...]  # of each level, from the subjects inward; one alone is the innermost curves'
    noise: Basis

    @lazy
    def noise_design(self) -> np.ndarray:
        return self.noise(self.subsample.rows.time)

    @lazy
    def _mean_design(self) -> np.ndarray:
        return self.mean(self.subsample.rows.time, self.subsample.rows.covariates)

    @lazy
    def batches(self) -> list[Batch]:
        rows = self.subsample.rows if len(self.bases) > 1 else replace(self.subsample.rows, owners=None)
        designs, sizes, found = [basis(rows.time) for basis in self.bases], [b.size for b in self.bases], []
        for _, curves in groups_of(rows, sizes[-1] * (sum(sizes) + self.mean.size)):
            at, real = rows.index.positions(curves.ravel(), rows.index.sizes[curves[curves >= 0]].max())
            at = at.reshape(*curves.shape, -1)
            real = real.reshape(*curves.shape, -1) & (curves >= 0)[..., None]
            found.append(Batch(at, real, [design[at] for design in designs], self._mean_design[at]))
        return found

    @lazy
    def height_row(self) -> np.ndarray:
        """A further row of [F x], with unit noise, which says that the mean is as high as the pilot mean."""
        subsample, row = self.subsample, np.zeros(self.mean.size + 1)
        if subsample.rows.measured is not None:
            return row  # first sites are drawn toward the middle, so their mean is too low
        pilot = subsample.mean(subsample.rows.time) * subsample.ordinary  # it averages to zero
        sums = subsample.cluster.sum(
            np.append(pilot @ self._mean_design[:, self.mean.curve(0)], pilot @ pilot)
        )
        row[self.mean.curve(0)], row[-1] = sums[:-1] / subsample.n_obs, sums[-1] / subsample.n_obs
        return row / (HEIGHT_HELD * (row[-1] + 1))

    def at_baseline(self, basis: Basis) -> np.ndarray:
        """The basis at the baseline, times the share of a curve's value there that is taken off it."""
        baseline = self.subsample.baseline
        return (
            np.zeros(basis.size)
            if baseline is None
            else baseline.strength * basis(np.array(baseline.visit.time))
        )

    def onset(self, basis: Basis) -> np.ndarray:
        """Coefficients of a curve that is 0 at a baseline of full strength, and 1 by the next visit."""
        if (baseline := self.subsample.baseline) is None:
            return np.ones(basis.size)
        centres, there = basis.centres(), basis(np.array(baseline.visit.time))
        outside = ((centres < basis.low) | (centres > basis.high)) * ramp(there, 0, 0.05)
        near = np.abs(centres - baseline.visit.time) / baseline.rise
        dip = outside * (1 + near) + (1 - outside) * np.maximum(1 - near, 0)
        dip = np.maximum(dip, ramp(there / there.max(), 0.9, 1))
        return 1 - baseline.strength * dip / (there @ dip)

    def places(self, basis: Basis, mean: Curve) -> Places:
        """The places of a basis whose curves may be `mean` stretched, or shifted along the clock."""
        reading, values = self.clock(basis.centres()), mean(self.clock.times_at(GRID))
        height = np.hypot(values.std(), FAINT)
        stretch = _local_line((values - values.mean()) / height, reading, STRETCH_WIDTH, basis.periodic)[0]
        shift = _local_line(values, reading, SHIFT_WIDTH, basis.periodic)[1]
        shift *= values.std() / height / np.sqrt(np.mean(shift**2) + 1e-12)
        slope = np.zeros(basis.size) if basis.periodic else 2 * reading - 1
        trends = np.column_stack([trends_at(reading, basis.periodic), stretch])
        shapes = np.column_stack([np.ones(basis.size), slope, stretch, shift])
        return Places(reading, trends, shapes, np.zeros(basis.size), basis.periodic)

    def subject_places(self, basis: Basis, mean: Curve) -> Places:
        """A level's places. With a baseline its curves are changes, whose level is the baseline's noise."""
        places, at_baseline = self.places(basis, mean), self.at_baseline(basis)
        shapes = places.shapes - at_baseline @ places.shapes
        shapes[:, 0] = self.onset(basis)
        return places._replace(shapes=shapes, baseline=at_baseline, largest=largest_sd(self.subsample))

    def mean_places(self, mean: Curve) -> Places:
        """The places of the mean and the effects, which have no shift but may jump at a baseline."""
        places = self.places(self.mean.basis, mean)
        baseline, dip = self.subsample.baseline, 1 - self.onset(self.mean.basis)
        places.shapes[:, 3] = 0 if baseline is None else baseline.strength**2 * dip
        return places


def _local_line(
    values: np.ndarray, at: np.ndarray, width: float, periodic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The level and slope of lines fitted to values on GRID, with Gaussian weights about each of `at`."""
    apart = GRID - at[:, None]
    if periodic:
        apart = (apart + 0.5) % 1 - 0.5
    squares = (apart / width) ** 2
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centre = np.sum(weights * apart, axis=1)
    apart = apart - centre[:, None]
    slope = (weights * apart) @ values / (np.sum(weights * apart**2, axis=1) + 1e-12)
    return weights @ values - slope * centre, slope
