"""One choice of clock and bases: the designs at the tuning rows, and each coefficient's place."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmixed.model.basis import Basis
from jaxmixed.model.clock import Clock
from jaxmixed.model.design import MeanDesign
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.hierarchy import HEIGHT_HELD, Places, trends_at
from jaxmixed.selection.smoothing.sketch import Sketch

Curve = Callable[[np.ndarray], np.ndarray]
# A mean that changes by less than this, in standard units, lends subjects little of its shape.
FAINT = 0.3
# The mean is lent smoothed over this much of the clock, or large subjects would magnify its errors.
STRETCH_WIDTH, SHIFT_WIDTH = 0.06, 0.12
GRID = np.linspace(0, 1, 201)


class Padded(NamedTuple):
    """The rows in parts, within each of which subjects are padded to one length."""

    shapes: list[tuple[int, int]]  # the subjects and the length of each part
    positions: np.ndarray
    real: np.ndarray
    of_rows: np.ndarray  # where each of the sketch's rows is
    subject: np.ndarray
    random: np.ndarray
    columns: np.ndarray  # the mean design, and last the values
    noise: np.ndarray  # the noise's basis; zero for padding

    def split(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """(rows, k) as (subjects, length, k) for each part."""
        end = 0
        for n, length in self.shapes:
            end += n * length
            yield array[end - n * length : end].reshape(n, length, -1)


@dataclass(frozen=True, eq=False)
class Layout:
    sketch: Sketch
    clock: Clock
    mean: MeanDesign
    random: Basis
    noise: Basis

    @classmethod
    def of(cls, sketch: Sketch, clock: Clock, mean: MeanDesign, random: Basis, noise: Basis) -> Layout:
        layout = cls(sketch, clock, mean, random, noise)
        if sketch.anchor is None:
            return layout
        return replace(layout, mean=replace(mean, onset=tuple(layout.onset(mean.basis))))

    @lazy
    def noise_design(self) -> np.ndarray:
        return self.noise(self.sketch.rows.time)

    @lazy
    def _mean_design(self) -> np.ndarray:
        return self.mean(self.sketch.rows.time, self.sketch.rows.covariates)

    @lazy
    def padded(self) -> Padded:
        rows = self.sketch.rows
        groups = rows.index.similar_lengths(np.arange(rows.n_subjects))
        parts = [rows.index.positions(*group) for group in groups]
        at = np.concatenate([np.zeros(0, dtype=int), *(positions.ravel() for positions, _ in parts)])
        real = np.concatenate([np.zeros(0, dtype=bool), *(real.ravel() for _, real in parts)])
        return Padded(
            [positions.shape for positions, _ in parts],
            at,
            real,
            np.flatnonzero(real)[np.argsort(at[real])],
            rows.subject[at],
            self.random(rows.time)[at],
            np.column_stack([self._mean_design, rows.value])[at],
            self.noise_design[at] * real[:, None],
        )

    @lazy
    def height_row(self) -> np.ndarray:
        """A row like `Padded.columns`, with unit noise, saying that the mean is as high as the rough one."""
        sketch, row = self.sketch, np.zeros(self.mean.size + 1)
        if sketch.measured is not None:
            return row  # first sites are drawn toward the middle, so their mean is too low
        rough = sketch.mean(sketch.rows.time)  # it averages to zero
        sums = sketch.cluster.sum(np.append(rough @ self._mean_design[:, self.mean.curve(0)], rough @ rough))
        row[self.mean.curve(0)], row[-1] = sums[:-1] / sketch.n_obs, sums[-1] / sketch.n_obs
        return row / (HEIGHT_HELD * (row[-1] + 1))

    def at_anchor(self, basis: Basis) -> np.ndarray:
        anchor = self.sketch.anchor
        return np.zeros(basis.size) if anchor is None else basis(np.array(anchor))

    def onset(self, basis: Basis) -> np.ndarray:
        """Coefficients of a curve that is 0 at the anchor and rises to 1 by the next visit."""
        anchor, at_anchor = self.sketch.anchor, self.at_anchor(basis)
        if anchor is None:
            return np.ones(basis.size)
        nearest = np.abs(self.sketch.rows.time - anchor).min(initial=np.inf)
        centres, width = basis.centres(), self.sketch.cluster.gather(nearest).min()
        outside = (centres < basis.low) | (centres > basis.high)
        near = np.abs(centres - anchor) / width
        dip = np.where(outside & (at_anchor > 0), 1 + near, np.maximum(1 - near, 0))
        dip = np.maximum(dip, at_anchor == at_anchor.max())
        return 1 - dip / (at_anchor @ dip)

    def places(self, basis: Basis, mean: Curve) -> Places:
        """A subject's curve may be `mean` stretched, or shifted along the clock."""
        reading, values = self.clock(basis.centres()), mean(self.clock.times_at(GRID))
        height = np.hypot(values.std(), FAINT)
        stretch = _local_line((values - values.mean()) / height, reading, STRETCH_WIDTH, basis.periodic)[0]
        shift = _local_line(values, reading, SHIFT_WIDTH, basis.periodic)[1]
        shift *= values.std() / height / np.sqrt(np.mean(shift**2) + 1e-12)
        slope = np.zeros(basis.size) if basis.periodic else 2 * reading - 1
        trends = np.column_stack([trends_at(reading, basis.periodic), stretch])
        shapes = np.column_stack([np.ones(basis.size), slope, stretch, shift])
        return Places(reading, trends, shapes, np.zeros(basis.size), basis.periodic)

    def subject_places(self, mean: Curve) -> Places:
        """With an anchor, a curve is a change from there, and its level is the noise that baseline had."""
        places, at_anchor = self.places(self.random, mean), self.at_anchor(self.random)
        shapes = places.shapes - at_anchor @ places.shapes
        shapes[:, 0] = self.onset(self.random)
        return places._replace(shapes=shapes, anchor=at_anchor)

    def mean_places(self, mean: Curve) -> Places:
        """These curves have no shift. In its place they may jump at an anchor."""
        places = self.places(self.mean.basis, mean)
        places.shapes[:, 3] = self.mean.onset or 0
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
