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
