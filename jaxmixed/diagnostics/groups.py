"""The covariates that sort subjects into groups."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.source import show
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.estimation.fitted.record import Fitted


class Grouping:
    """One column's groups, under the same numbers in every process."""

    def __init__(self, column: str, names: list[str], of_subject: np.ndarray, fit: Fitted) -> None:
        self.column, self.names, self.of_subject, self._cluster = column, names, of_subject, fit.cluster
        self.sizes = self.sums(np.ones(len(of_subject)))

    def of_owners(self, fit: Fitted, rows: SampledRows) -> tuple[Grouping, np.ndarray]:
        """The grouping of independent subjects, if each has one group; and each row's subject."""
        owner = np.unique(fit.rows.owner[rows.positions], return_inverse=True)[1]
        groups = np.zeros(owner.max(initial=-1) + 1, dtype=np.intp)
        groups[owner] = self.of_subject[rows.subject]
        changes = np.sum(groups[owner] != self.of_subject[rows.subject], dtype=float)
        if fit.model.within is None or fit.cluster.sum(changes):
            return self, rows.subject
        return Grouping(self.column, self.names, groups, fit), owner

    def sums(self, per_subject: np.ndarray) -> np.ndarray:
        return self._cluster.sum(np.bincount(self.of_subject, per_subject, len(self.names)).astype(float))

    def maxima(self, per_subject: np.ndarray) -> np.ndarray:
        own = np.full(len(self.names), -np.inf)
        np.maximum.at(own, self.of_subject, per_subject)
        return self._cluster.gather(own).max(axis=0)

    def others_than(self, group: int) -> str:
        return self.names[1 - group] if len(self.names) == 2 else "the other groups"


def groupings(fit: Fitted, rows: SampledRows, columns: Iterable[str]) -> list[Grouping]:
    """The groups of those columns that are factors or have two values, and that no subject changes."""
    frame, encoding, found = fit.subject_data("This").covariates, fit.model.mean.encoding, []
    assert frame is not None and encoding is not None
    firsts = np.diff(rows.subject, prepend=-1) > 0
    for column in columns:
        is_factor = column in encoding.levels
        codes, distinct = pd.factorize(frame[column].array.take(rows.positions))
        usable = (is_factor or len(distinct) <= 2) and np.array_equal(codes, codes[firsts][rows.subject])
        own = [_name(level) for level in distinct] if usable else None
        shares = fit.cluster.gather_json("groups", own)
        if own is None or None in shares:
            continue
        names = sorted({name for share in shares for name in share})
        if len(names) == 2 or (is_factor and len(names) > 2):
            found.append(Grouping(column, names, np.searchsorted(names, own)[codes[firsts]], fit))
    return found


def _name(level: Any) -> str:
    return show(int(level) if isinstance(level, float) and level.is_integer() else level)
