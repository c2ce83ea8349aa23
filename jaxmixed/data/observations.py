"""Validated long-format data, as every later layer receives it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.notes import Note


@dataclass(frozen=True)
class Columns:
    """The user's column names."""

    subject: str
    time: str
    value: str
    weights: str | None = None
    covariates: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable rows of a table, in the input's order. No array shares writable memory with the input."""

    columns: Columns
    axis: TimeAxis
    labels: pd.Index  # (n,) subjects as given; sorted where they can be, so row order does not matter
    subject: np.ndarray  # (N,) integer positions in `labels`
    time: np.ndarray  # (N,) float64 on `axis`
    value: np.ndarray  # (N,) float64
    weights: np.ndarray | None = None  # (N,) positive precision weights
    covariates: pd.DataFrame | None = None  # (N, len(columns.covariates)), with a RangeIndex
    kept: np.ndarray | None = None  # (N,) positions in the input; None when no row was dropped
    n_dropped: int = 0
    first_visit: np.ndarray | None = None  # (n,) each subject's origin, when time counts from the first visit
    notes: tuple[Note, ...] = ()  # how the input was read and what was dropped, in plain words

    @property
    def n_subjects(self) -> int:
        return len(self.labels)

    @property
    def n_obs(self) -> int:
        return len(self.time)
