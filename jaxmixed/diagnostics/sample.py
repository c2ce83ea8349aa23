"""The rows that the checks look at: all of a small study, and whole subjects from a large one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.data.observations import Observations
from jaxmixed.estimation.fitted.record import Fitted

MOST_ROWS = 3000
FEWEST_SUBJECTS = 5
# Its multiples spread evenly modulo 1, and keep step with no pattern in the labels.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class SampledRows:
    """Rows in order of subject, time and value, so that the order of the input never shows."""

    positions: np.ndarray  # among the observations
    subject: np.ndarray  # numbered anew from 0
    time: np.ndarray
    value: np.ndarray
    visit: np.ndarray  # rows of one subject at one time share a number

    @classmethod
    def of(cls, data: Observations, most_rows: int = MOST_ROWS) -> SampledRows:
        at = np.arange(data.n_obs) if data.n_obs <= most_rows else _rows_of_some_subjects(data, most_rows)
        step = np.diff(data.subject[at])
        if not np.all((step > 0) | (step == 0) & (np.diff(data.time[at]) > 0)):
            at = at[np.lexsort((data.value[at], data.time[at], data.subject[at]))]
        new_subject = np.diff(data.subject[at], prepend=-1) != 0
        new_visit = new_subject | (np.diff(data.time[at], prepend=np.nan) != 0)
        return cls(at, new_subject.cumsum() - 1, data.time[at], data.value[at], new_visit.cumsum() - 1)

    @property
    def visit_sizes(self) -> np.ndarray:
        return np.bincount(self.visit)

    @property
    def visit_subject(self) -> np.ndarray:
        return self.subject[np.diff(self.visit, prepend=-1) > 0]

    def visit_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.visit, values)


@dataclass(frozen=True, eq=False)
class SampledResiduals:
    """A fit's residuals at the sampled rows."""

    rows: SampledRows  # with the values that the weighted model has
    from_mean: np.ndarray  # given the covariates
    from_curve: np.ndarray  # the subject's own
    noise_sd: np.ndarray
    leverage: np.ndarray
    standardized: np.ndarray  # `from_curve`, in standard deviations of the noise

    @classmethod
    def of(cls, fit: Fitted, rows: SampledRows) -> SampledResiduals:
        if not len(rows.positions):
            return cls(rows, *np.zeros((5, 0)))
        targets, rows = fit.rows.take(rows.positions), replace(rows, value=fit.rows.value[rows.positions])
        curve, variance = fit.conditioner.curves(fit.rows, targets)
        mean = fit.model.mean(targets.time, targets.covariates) @ fit.estimates.mean_coef
        noise = np.broadcast_to(fit.noise_variance(targets), curve.shape)
        residual, noise_sd = rows.value - curve, np.sqrt(noise)
        standardized = residual / noise_sd
        if fit.model.response.zero_inflated:  # a zero's own precision is no measure of its score
            precision = np.bincount(rows.subject, 1 / noise) / np.bincount(rows.subject)
            standardized = residual / noise / np.sqrt(np.maximum(precision, 0.1)[rows.subject])
        return cls(rows, rows.value - mean, residual, noise_sd, variance / noise, standardized)


def scattered(items: np.ndarray) -> np.ndarray:
    """The items in an order that is as good as random, and always the same."""
    return items[np.argsort(np.arange(1, len(items) + 1) * GOLDEN_RATIO % 1)]


def _rows_of_some_subjects(data: Observations, most_rows: int) -> np.ndarray:
    wanted = max(FEWEST_SUBJECTS, most_rows * data.n_subjects // data.n_obs)
    chosen = np.full(data.n_subjects, wanted >= data.n_subjects)
    chosen[(np.arange(wanted) * GOLDEN_RATIO % 1 * data.n_subjects).astype(np.intp)] = True
    return np.flatnonzero(chosen[data.subject])
