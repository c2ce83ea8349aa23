"""The triangular factors behind the whitened spaces, under the accelerator plan."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.elementwise import orthogonalize
from jaxmixed.core.params import Array
from jaxmixed.estimation.problem.kernel import mean_width
from jaxmixed.estimation.problem.sample import THINNING
from jaxmixed.estimation.problem.tiles import FlatRows, Lanes, PlacedRows
from jaxmixed.estimation.problem.wide_kernel import WIDE_ENOUGH
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.tables import DesignTable
from jaxmixed.runtime.lockstep import fetch
from jaxmixed.runtime.plan import power_of_two
from jaxmixed.runtime.programs import Program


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
