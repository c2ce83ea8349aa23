"""Checks of single arguments, with messages that say what is allowed."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxmixed.errors import DataError


def integer(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        allowed = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest:,}"
        raise DataError(f"{name} must be a whole number {allowed}; got {value!r}.")
    return int(value)


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above zero, or with `zero` also zero."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise DataError(
            f"{name} must be a finite number {'of at least' if zero else 'above'} 0; got {value!r}."
        )
    return float(value)


def level(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def float_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{name} must hold numbers; got {values!r}.") from None
    if not np.isfinite(array).all():
        raise DataError(f"{name} must hold finite numbers.")
    return array


def psd_root(name: str, matrix: np.ndarray, size: int) -> np.ndarray:
    """K with independent rows and Kᵀ K = matrix, which must be symmetric and positive semi-definite."""
    if matrix.shape != (size, size):
        raise DataError(f"{name} must be {size} × {size}; got shape {matrix.shape}.")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = scale.max() or 1.0
    unit = matrix / scale / scale[:, None]
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if np.abs(unit - unit.T).max() > 1e-8 or values[0] < -1e-8:
        raise DataError(f"{name} must be symmetric and positive semi-definite.")
    positive = values > 1e-14 * size
    return (vectors[:, positive] * np.sqrt(values[positive])).T[::-1] * scale
