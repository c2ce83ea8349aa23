"""Nests on devices, padded to a few shapes, and the elimination compiled for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmixed.core.derivatives import deviance_sums, summed
from jaxmixed.core.elimination import SPARE_ROWS, Elimination
from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.params import Array
from jaxmixed.core.vech import vech_indices, vech_positions, vech_size
from jaxmixed.estimation.problem.kernel import FEW_SUBJECTS, round_up
from jaxmixed.estimation.problem.nests import Nest
from jaxmixed.model.tables import padded_to
from jaxmixed.runtime.lockstep import fetch
from jaxmixed.runtime.plan import power_of_two
from jaxmixed.runtime.programs import Program, put, totals_by_device

SMALLEST_BASIS, FEWEST_COLUMNS, FEWEST_SLOTS = 6, 12, 4


@Program
def _sums(rows: list[Array], transforms: list[Array], factors: list[Array], w: Array) -> tuple[Array, ...]:
    framed = [own @ transform for own, transform in zip(rows, transforms, strict=True)]
    return deviance_sums(2, Elimination(framed, factors=factors), w)


@dataclass(frozen=True, eq=False)
class PlacedNests:
    """Compressed nests whose subjects are dealt to the devices. Padding is zeros, which change nothing."""

    parts: list[tuple[Any, list[Array]]]  # a device, and `Elimination`'s rows on it
    sizes: list[int]  # of each level's basis, padded
    columns: int  # of C, padded

    @classmethod
    def of(cls, nests: Sequence[Nest], sizes: Sequence[int], devices: Sequence[Any]) -> PlacedNests:
        padded = [round_up(size, SMALLEST_BASIS) for size in sizes]
        columns = round_up(len(nests[0].leftover), FEWEST_COLUMNS)
        parts: list[tuple[Any, list[Array]]] = []
        for nest in nests:
            units = nest.units
            for subjects in np.array_split(np.arange(units[0]), min(units[0], len(devices))):
                slots = [power_of_two(n, FEWEST_SLOTS) for n in units[1:]]
                shape, rows = (power_of_two(len(subjects), FEW_SUBJECTS), *slots), []
                for level, own in enumerate(nest.rows):
                    width = sum(padded[: level + 1]) + columns
                    whole = (*shape[: level + 1], padded[level] + SPARE_ROWS, width)
                    rows.append(np.zeros(whole) if own is None else padded_to(own[subjects], *whole))
                device = devices[len(parts) % len(devices)]
                parts.append((device, put(rows, device)))
        return cls(parts, padded, columns)

    def deviance_sums(
        self, frames: Sequence[np.ndarray], factors: Sequence[np.ndarray], to_columns: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """`derivatives.deviance_sums` of all nests, so transformed that the last column is the residual."""
        transforms, blocks, real = [], [padded_to(to_columns, len(to_columns), self.columns)], []
        for level, (frame, size) in enumerate(zip(frames, self.sizes, strict=True)):
            blocks.insert(0, padded_to(frame, len(frame), size))
            whole = block_diagonal(blocks)
            transforms.append(padded_to(whole, whole.shape[1], whole.shape[1]))
            start = sum(map(vech_size, self.sizes[:level]))
            real += (start + vech_positions(size)[vech_indices(len(frame))]).tolist()
        real += (sum(map(vech_size, self.sizes)) + np.arange(len(to_columns))).tolist()
        padded = [padded_to(factor, size, size) for factor, size in zip(factors, self.sizes, strict=True)]
        w = np.eye(self.columns)[len(to_columns) - 1]
        results = [(device, _sums(device, rows, transforms, padded, w)) for device, rows in self.parts]
        value, gradient, hessian = summed(fetch(totals_by_device(results)))
        return value.copy(), gradient[real], hessian[np.ix_(real, real)]
