"""The accelerator plan's batches: rows placed once, from which a device gathers rectangles of subjects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.params import Array
from jaxmixed.model.noise import Noise
from jaxmixed.model.rows import Rows
from jaxmixed.model.tables import padded_to
from jaxmixed.runtime.lazy import lazy
from jaxmixed.runtime.plan import first_device, most_lanes, power_of_two
from jaxmixed.runtime.programs import put

FEWEST_ROWS = 4096  # on a device, and in a tile: smaller ones would only add compilations
# Short subjects join longer ones while padding at most doubles the rows, or leaves no more than this.
HARMLESS_ROWS = 1 << 15
SHORTEST = 4
# Each column of a row is held about this many times while a tile is worked on.
COPIES = 4


class FlatRows(NamedTuple):
    """One device's rows, by subject."""

    time: Array
    value: Array
    root: Array | None  # of the precision
    covariates: Array | None  # (columns, rows)


class TileRows(NamedTuple):
    """What a `Batch` is on the host, but with subjects on the last axis: (length, subjects)."""

    time: Array
    value: Array
    root: Array  # zero for padding
    covariates: Array | None  # (columns, length, subjects)


class Lanes(NamedTuple):
    """Where each subject of a tile has its rows. Padding has none."""

    starts: Array
    sizes: Array
    scales: Array | None

    def gather(self, rows: FlatRows, length: int) -> TileRows:
        """Padding repeats a subject's last row."""
        offsets = jnp.arange(length)[:, None]
        at = self.starts + jnp.minimum(offsets, self.sizes - 1)
        time, value, root, covariates = (
            None if column is None else jnp.take(column, at, axis=-1, mode="clip") for column in rows
        )
        root = jnp.where(offsets < self.sizes, 1.0 if root is None else root, 0.0)
        return TileRows(time, value, root, covariates)


@dataclass(frozen=True, eq=False)
class Tile:
    device: Any
    rows: FlatRows
    lanes: Lanes
    subjects: np.ndarray  # those of the leading lanes
    length: int

    @property
    def width(self) -> int:
        return len(self.lanes.starts)


@dataclass(frozen=True, eq=False)
class PlacedRows:
    """The rows of `subjects`, whose codes rise, split over the devices. They are sent when first needed."""

    rows: Rows
    noise: Noise
    subjects: np.ndarray
    devices: Sequence[Any]

    @classmethod
    def of(cls, rows: Rows, noise: Noise, subjects: np.ndarray, devices: Sequence[Any] = ()) -> PlacedRows:
        return cls(rows, noise, subjects, devices or [first_device()])

    @lazy
    def _shares(self) -> list[tuple[Any, np.ndarray, np.ndarray, FlatRows]]:
        """Each device with its subjects, their first rows, and the rows."""
        shares, index = [], self.rows.index
        for device, own in zip(self.devices, np.array_split(self.subjects, len(self.devices)), strict=True):
            if len(own):
                sizes = index.sizes[own]
                everything = index.order is None and sizes.sum() == len(self.rows.time)
                flat = self._flat(slice(None) if everything else index.rows_of(own)[0])
                shares.append((device, own, sizes.cumsum() - sizes, put(flat, device)))
        return shares

    def _flat(self, at: np.ndarray | slice) -> FlatRows:
        own = self.rows.take(at)
        size, precision = power_of_two(len(own.time), FEWEST_ROWS), self.noise.precision(own)
        columns = (
            own.time,
            self.rows.value[at],
            None if precision is None else np.sqrt(precision),
            None if own.covariates is None else own.covariates.T,
        )
        return FlatRows(*(None if c is None else padded_to(c, *c.shape[:-1], size) for c in columns))

    def tiles(self, subjects: np.ndarray, widest: int, columns: int, more_rows: int = 0) -> Iterator[Tile]:
        """These of the subjects, in tiles that memory allows `columns` for each row and `more_rows`."""
        wanted = np.zeros(self.rows.n_subjects, dtype=bool)
        wanted[subjects] = True
        for device, own, starts, flat in self._shares:
            chosen = np.flatnonzero(wanted[own])
            for members, length in _length_classes(self.rows.index.sizes[own[chosen]]):
                step = min(widest, most_lanes(COPIES * columns * (length + more_rows), self.devices))
                width = min(step, power_of_two(len(members), FEWEST_ROWS // length))
                for first in range(0, len(members), width):
                    at = chosen[members[first : first + width]]
                    yield Tile(device, flat, self._lanes(own[at], starts[at], width), own[at], length)

    def _lanes(self, subjects: np.ndarray, starts: np.ndarray, width: int) -> Lanes:
        scales = None if self.rows.scales is None else padded_to(self.rows.scales[subjects], width, value=1.0)
        return Lanes(padded_to(starts, width), padded_to(self.rows.index.sizes[subjects], width), scales)


def _length_classes(sizes: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """Positions in `sizes` with the power of two that they are padded to, from the longest."""
    powers = np.frexp(np.maximum(sizes, SHORTEST) - 1)[1]
    counts, rows = np.bincount(powers), np.bincount(powers, sizes)
    classes: list[tuple[int, int]] = []
    for power in np.flatnonzero(counts)[::-1].tolist():
        top = classes[-1][1] if classes else power
        joined = slice(power, top + 1)
        if classes and counts[joined].sum() << top <= max(2 * rows[joined].sum(), HARMLESS_ROWS):
            classes[-1] = power, top
        else:
            classes.append((power, power))
    return [(np.flatnonzero((powers >= low) & (powers <= top)), 1 << top) for low, top in classes]
