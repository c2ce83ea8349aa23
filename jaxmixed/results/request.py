"""Rows to predict, grouped by what is known of their subjects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.data.prepare import PredictionRows
from jaxmixed.results.conditioning import Conditioner, Evidence, Targets

SOURCES = ("fit", "history", "mean")


@dataclass(frozen=True, eq=False)
class Request:
    """It can be answered for any estimates."""

    rows: PredictionRows
    source: np.ndarray  # positions in SOURCES
    groups: list[tuple[np.ndarray | slice, Evidence | None, Targets]]
    derivative: int

    def answer(self, conditioner: Conditioner) -> tuple[np.ndarray, np.ndarray]:
        """The curves' estimates and error variances."""
        estimate, variance = np.empty(len(self.source)), np.empty(len(self.source))
        for at, evidence, targets in self.groups:
            if evidence is None:
                answers = conditioner.prior_curves(targets, self.derivative)
            else:
                answers = conditioner.curves(evidence, targets, self.derivative)
            if len(self.groups) == 1:
                return answers
            estimate[at], variance[at] = answers
        return estimate, variance
