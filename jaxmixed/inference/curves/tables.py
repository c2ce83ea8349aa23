"""What the tables of curves have in common."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import pandas as pd

from jaxmixed import checks


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    return NormalDist().inv_cdf((1 + checks.level(level)) / 2)


def table_with_keys(
    keys: dict[Any, Any], results: dict[str, Any], index: pd.Index | None = None
) -> pd.DataFrame:
    """The user's columns, then ours. One of theirs that has the name of one of ours gains an underscore."""
    renamed = {f"{name}_" if name in results else name: column for name, column in keys.items()}
    return pd.DataFrame(renamed | results, index=index, copy=False)
