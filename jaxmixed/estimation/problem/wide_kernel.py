"""The kernel and the whitening under the accelerator plan: wide shapes, and one round trip for a pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Blocks
from jaxmixed.core.elementwise import orthogonalize
from jaxmixed.core.params import Array
from jaxmixed.estimation.problem.kernel import FEW_SUBJECTS, Shape, deviance_expansion, mean_width
from jaxmixed.estimation.problem.sample import THINNING
from jaxmixed.estimation.problem.tiles import FlatRows, Lanes, PlacedRows
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.tables import DesignTable
from jaxmixed.runtime.lockstep import TEAM, fetch, fetch_together, in_team
from jaxmixed.runtime.plan import most_lanes, power_of_two
from jaxmixed.runtime.programs import Program, totals_by_device

NARROWEST = 256
# With this many subjects an operation has about a million elements, and outlasts its launch.
WIDE_ENOUGH = 1 << 14


def wide_shape(shape: Shape, entries: int, devices: Sequence[Any]) -> Shape:
    """One block a call, so no loop over blocks. A large problem has eight, and its thinned start one."""
    each = -(-entries // max(len(devices), 1))
    wanted = max(min(each, WIDE_ENOUGH), -(-each // THINNING))
    width = FEW_SUBJECTS if entries <= FEW_SUBJECTS else power_of_two(wanted, NARROWEST)
    return replace(shape, width=min(width, _most_subjects(shape, devices)), blocks=1)


def _most_subjects(shape: Shape, devices: Sequence[Any]) -> int:
    return most_lanes(4 * (shape.rows + shape.random) * (shape.random + shape.mean), devices)


_expand = Program(deviance_expansion)


@Program
def _expand_team(packed: Array, chunks: list[Blocks]) -> Array:
    return jax.vmap(deviance_expansion)(packed, jax.tree.map(lambda *arrays: jnp.stack(arrays), *chunks))


@dataclass(frozen=True)
class _TeamLaunch:
    """Equal for the problems that can share a call."""

    shape: Shape
    device: Any

    def __call__(self, calls: list[tuple[np.ndarray, Blocks]]) -> Array:
        # Always a full team: one compilation, and no result depends on who else was ready.
        packed, chunks = zip(*calls, *calls[:1] * (TEAM - len(calls)), strict=True)
        return _expand_team(self.device, np.stack(packed), list(chunks))


def wide_expansion(shape: Shape, calls: list[tuple[np.ndarray, Blocks]]) -> np.ndarray:
    """The sum of `deviance_expansion` over these arguments."""
    homes = [chunk.shares.device for _, chunk in calls]
    if in_team() and len(calls) == 1 and TEAM * shape.width <= min(WIDE_ENOUGH, _most_subjects(shape, homes)):
        return fetch_together(_TeamLaunch(shape, homes[0]), calls[0])
    results = [(device, _expand(device, *call)) for device, call in zip(homes, calls, strict=True)]
    return np.sum(fetch(totals_by_device(results)), axis=0)


@Program
def _factor_tile(flat: FlatRows, lanes: Lanes, design: DesignTable, *, length: int) -> Array:
    tile = lanes.gather(flat, length)
    columns = jnp.concatenate([design(tile.time, tile.covariates), tile.value[None]]) * tile.root
    return orthogonalize(columns.reshape(len(columns), -1), len(columns))[0]


def tile_factors(placed: PlacedRows, subjects: np.ndarray, design: MeanDesign) -> list[np.ndarray]:
    """Small matrices that together have the cross-products of these subjects' weighted [design, value]."""
    width = mean_width(design.size, len(subjects))
    table, real = design.table(width - 1), np.r_[: design.size, -1]
    factors = [
        _factor_tile(tile.device, tile.rows, tile.lanes, table, length=tile.length)
        for tile in placed.tiles(subjects, power_of_two(len(subjects) // THINNING, WIDE_ENOUGH), width)
    ]
    return [factor[:, real] for factor in fetch(factors)]
