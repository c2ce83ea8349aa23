"""Single JSON values of a saved model, checked on the way in."""

from __future__ import annotations

import math
from typing import Any

LARGEST_COUNT = 2**53


def require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"invalid {what}")


def write_number(value: float) -> float | int | str:
    """JSON has no NaN or infinity, so those are text. A whole count stays an integer."""
    if isinstance(value, int):
        return value
    return float(value) if math.isfinite(value) else repr(float(value))


def any_number(stored: dict[str, Any], key: str) -> float:
    value = stored[key]
    require(type(value) in (int, float) or value in ("nan", "inf", "-inf"), key)
    return float(value) if isinstance(value, str) or abs(value) > LARGEST_COUNT else value


def number(stored: dict[str, Any], key: str, lowest: float = -math.inf) -> float:
    value = any_number(stored, key)
    require(math.isfinite(value) and value >= lowest, key)
    return value


def count(stored: dict[str, Any], key: str, lowest: int = 0, highest: int = LARGEST_COUNT) -> int:
    value = stored[key]
    require(type(value) is int and lowest <= value <= highest, f"{key}: it must be {lowest} to {highest:,}")
    return value


def flag(stored: dict[str, Any], key: str) -> bool:
    require(isinstance(stored[key], bool), key)
    return stored[key]


def text(stored: dict[str, Any], key: str) -> str:
    require(isinstance(stored[key], str), key)
    return stored[key]


def texts(stored: dict[str, Any], key: str) -> tuple[str, ...]:
    require(isinstance(stored[key], list) and all(isinstance(item, str) for item in stored[key]), key)
    return tuple(stored[key])
