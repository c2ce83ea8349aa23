"""Validated long-format data, as every later layer receives it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.cycles import Cycles
from jaxmixed.data.labels import outer_labels
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.notes import Note
from jaxmixed.runtime.lazy import lazy

READINGS = ("numbers", "yes_no", "limits")


@dataclass(frozen=True)
class Columns:
    """The user's column names."""

    subject: str
    time: str
    value: str
    weights: str | None = None
    covariates: tuple[str, ...] = ()
    # The columns that name a subject, if several do. Labels are then tuples, and `subject` is only a title.
    subject_parts: tuple[str, ...] = ()
    size: str | None = None  # the trials or the exposure
    censored: str | None = None
    reading: str = "numbers"  # of the values; one of `READINGS`
    nested: bool = False  # the last of `subject_parts` names the curves within a subject
    cycles: Cycles | None = None  # how to read timestamps under a period

    @property
    def within(self) -> str | None:
        return self.subject_parts[-1] if self.nested else None

    @property
    def outer(self) -> Columns:
        """The columns of the subjects alone, without the inner curves."""
        return replace(self, nested=False).with_subject(self.subject_parts[:-1]) if self.nested else self

    @property
    def labels_from_times(self) -> bool:
        return self.nested and self.cycles is not None and self.cycles.labelled

    @property
    def subject_names(self) -> tuple[str, ...]:
        """The one or several columns that name a subject."""
        return self.subject_parts or (self.subject,)

    @property
    def own_subject_names(self) -> tuple[str, ...]:
        """The subject's columns that are not also covariates; all of them if each is one."""
        return tuple(name for name in self.subject_names if name not in self.covariates) or self.subject_names

    def with_subject(self, names: Sequence[Any]) -> Columns:
        if len(names) == 1:
            return replace(self, subject=names[0], subject_parts=())
        return replace(self, subject=", ".join(map(str, names)), subject_parts=tuple(names))

    def label_index(self, labels: pd.Index) -> pd.Index:
        """The index of a table with a row for each subject, with a level for each column that names one."""
        if not self.subject_parts:
            return labels.copy(deep=True).set_names([self.subject])
        return pd.MultiIndex.from_tuples(labels.tolist(), names=self.subject_parts)

    def name_subject(self, label: Any) -> str:
        """A subject as a title names it, such as "group a, id 7"."""
        parts = label if self.subject_parts else (label,)
        return ", ".join(
            f"{name} {str(part).removesuffix(' 00:00:00')}"
            for name, part in zip(self.subject_names, parts, strict=True)
        )

    def label_columns(self, labels: pd.Index, rows: np.ndarray) -> dict[str, pd.Index]:
        """The subject's columns for these positions in `labels`."""
        if not self.subject_parts:
            return {self.subject: labels.take(rows)}
        distinct, positions = np.unique(rows, return_inverse=True)
        index = self.label_index(labels.take(distinct))
        return {name: index.get_level_values(k).take(positions) for k, name in enumerate(self.subject_parts)}


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable rows of a table, in the input's order. No array shares writable memory with the input.

    With two levels, `labels` and `subject` are of the inner curves, and `outer` gives their subjects.
    """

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
    index: pd.Index | None = None  # of the input, with its dropped rows; None where that is 0, 1, 2, ...
    size: np.ndarray | None = None  # (N,) the trials or the exposure
    censored: np.ndarray | None = None  # (N,) −1 where the truth is below the value, 1 above, and otherwise 0

    @lazy
    def outer(self) -> tuple[np.ndarray, pd.Index]:
        """The code of each label's independent subject, and the labels of those subjects."""
        if self.columns.nested:
            return outer_labels(self.labels)
        return np.arange(len(self.labels)), self.labels

    def level(self, within: bool) -> tuple[Columns, pd.Index]:
        """The columns and the labels of the independent subjects, or of the inner curves."""
        return (self.columns, self.labels) if within else (self.columns.outer, self.outer[1])

    @property
    def owners(self) -> np.ndarray | None:
        return self.outer[0] if self.columns.nested else None

    def input_index(self, rows: np.ndarray) -> pd.Index:
        positions = rows if self.kept is None else self.kept[rows]
        return pd.Index(positions) if self.index is None else self.index.take(positions)

    def given_times(self, rows: np.ndarray | slice) -> Any:
        """These rows' times as the input had them, and not counted from the first visit."""
        origins = 0.0 if self.first_visit is None else self.first_visit[self.subject[rows]]
        return replace(self.axis, since_first=False, on_clock=False).decode(self.time[rows] + origins)

    @property
    def n_subjects(self) -> int:
        return len(self.labels)

    @property
    def n_obs(self) -> int:
        return len(self.time)
