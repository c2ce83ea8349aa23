"""Design columns that the ones before them already account for, on the rows of a fit."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg import solve_triangular

from jaxmixed.core.linalg import triangular_factor

TOLERANCE = 1e-9  # of a column's spread
_ROUNDING = 1e-13  # of its size


def triangle_of(blocks: Iterable[np.ndarray], width: int) -> np.ndarray:
    """The square R of the stacked blocks' QR decomposition. A stack of such triangles stands for all rows."""
    triangle = np.zeros((width, width))
    for block in blocks:
        triangle = triangular_factor(np.vstack([triangle, block]))
    return triangle


def redundant_columns(triangle: np.ndarray) -> dict[int, list[int]]:
    """Each redundant column, with the earlier ones that make it up. Column 0 is the intercept."""
    largest = np.abs(triangle).max(axis=0)
    columns = triangle / np.where(largest > 0, largest, 1)  # so that no square overflows
    spreads = np.linalg.norm(columns[1:], axis=0)
    kept, redundant = [0], {}
    for j in range(1, len(columns)):
        own = triangular_factor(columns[:, [*kept, j]])
        if abs(own[-1, -1]) > TOLERANCE * spreads[j] + _ROUNDING:
            kept.append(j)
            continue
        shares = np.abs(solve_triangular(own[:-1, :-1], own[:-1, -1]))[1:] * spreads[kept[1:]]
        redundant[j] = [
            k for k, share in zip(kept[1:], shares, strict=True) if share > 1e-6 * spreads[j] + _ROUNDING
        ]
    return redundant
