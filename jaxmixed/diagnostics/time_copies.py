"""A covariate that is the time under another name: a monotone function of it, or a visit's label."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.diagnostics.evidence import unexplained_by_ranks
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

# The share of the time's variance that a copy may miss. A label misses how far visits are off schedule.
MISSED_BY_NUMBER, MISSED_BY_LABEL = 0.02, 0.05
MOST_CODES = 30  # a number with more values is a measurement, and no visit's label


def copy_of_time(data: Observations, rows: SampledRows, cluster: Cluster) -> Note | None:
    if data.covariates is None:
        return None
    names = [name for name in data.covariates.columns if name != data.columns.time]
    own = [_is_copy(data.covariates[name].take(rows.positions), rows) for name in names]
    *copied, n_rows = cluster.sum(len(rows.time) * np.array([*own, True], dtype=float))
    for name, share in zip(names, copied, strict=True):
        if share > n_rows / 2:
            return Note(
                "copy_of_time",
                f"Covariate {name!r} is a copy of the time, {data.columns.time!r}. Curves and contrasts hold "
                f"a covariate fixed while time moves, so they miss whatever changes through {name!r}. Leave "
                "it out of the formulas: the mean is already a curve in time, and varying= gives an effect "
                "that changes with time.",
            )
    return None


def _is_copy(column: pd.Series, rows: SampledRows) -> bool:
    codes, levels = pd.factorize(column)
    if not np.diff(codes)[np.diff(rows.subject) == 0].any():
        return False  # a cohort may tell the time well, but it does not move with it
    is_number = pd.api.types.is_numeric_dtype(column)
    if is_number and unexplained_by_ranks(column.to_numpy(dtype=float), rows.time) < MISSED_BY_NUMBER:
        return True
    if 2 * len(levels) > len(codes) or (is_number and len(levels) > MOST_CODES):
        return False
    time = rows.time - rows.time.mean()
    within = time - (np.bincount(codes, time) / np.bincount(codes))[codes]
    return bool(within @ within / (len(codes) - len(levels)) < MISSED_BY_LABEL * time.var())
