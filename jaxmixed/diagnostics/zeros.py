"""Counts with more zeros than their family gives."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.diagnostics.evidence import is_significant
from jaxmixed.diagnostics.sample import SampledResiduals
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.sites.moments import tilted
from jaxmixed.estimation.sites.propagation import measured, response_parameters
from jaxmixed.model.families.poisson import Poisson

FEWEST_ZEROS, LEAST_SHARE = 3, 0.03  # of the rows, that are extra zeros
# The best test weighs a zero by 1 / its probability. With this added to that, no single zero decides.
LEAST_PROBABILITY = 0.1
TILTS = np.geomspace(1e-3, 3, 40)


class Zeros(NamedTuple):
    """The shares of the rows that are zero, and that the model expects to be."""

    seen: float
    expected: float

    def __str__(self) -> str:
        return f"{self.seen:.0%} of the counts are zero, where the model expects {self.expected:.0%}"


def excess_zeros(fit: Fitted, residuals: SampledResiduals) -> Zeros | None:
    """The zeros, if there are clearly more than each row's prediction from the others allows."""
    family, total = fit.model.response.family, fit.cluster.sum
    if not isinstance(family, Poisson) or fit.model.response.zero_inflated:
        return None
    is_zero = fit.subject_data("This").value[residuals.rows.positions] == 0
    if total(is_zero.sum()) < FEWEST_ZEROS:
        return None
    chance = _chance_of_zero(fit, residuals) if len(is_zero) else np.zeros(0)
    weights = 1 / (chance + LEAST_PROBABILITY)
    n, zeros, expected = total([len(chance), is_zero.sum(), chance.sum()])
    score, usual, most = total([weights @ is_zero, weights @ chance, weights.sum()])
    # The saddlepoint's normal score, which holds where hardly a zero is expected.
    cumulants = total(np.log1p(chance * np.expm1(np.outer(TILTS, weights))).sum(axis=1))
    z = np.sqrt(2 * np.max(TILTS * score - cumulants, initial=0))
    if score - usual < LEAST_SHARE * (most - usual) or zeros <= expected or not is_significant(z):
        return None
    return Zeros(zeros / n, expected / n)


def _chance_of_zero(fit: Fitted, residuals: SampledResiduals) -> np.ndarray:
    """The probability that each row is zero, given all other rows."""
    rows, response = fit.rows.measured, fit.model.response
    assert rows is not None
    free, rows = np.maximum(1 - residuals.leverage, 1e-12), rows.subset(residuals.rows.positions)
    mean = residuals.rows.value - residuals.from_curve / free
    variance = residuals.noise_sd**2 * residuals.leverage / free
    zeros = measured(response, replace(rows, value=np.zeros(len(mean))))
    parameters = response_parameters(fit.model, fit.estimates)
    found = tilted(response.family, zeros, (mean, variance), (mean, 0 * mean), parameters, 1.0)
    return np.exp(np.minimum(found.log_evidence, 0))
