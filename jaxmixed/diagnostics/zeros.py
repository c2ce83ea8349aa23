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
LEAST_LEFT = 0.2  # of the test's variance; so small a remainder is too uncertain to divide by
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
    n, zeros = total([len(is_zero), is_zero.sum()])
    scores = _scores(fit, residuals, as_zeros=False)[1]
    chance, of_zero = _scores(fit, residuals, as_zeros=True)
    weights = 1 / (chance + LEAST_PROBABILITY)
    seen, usual, most, variance, expected = total(
        np.array(
            [
                weights @ is_zero,
                weights @ chance,
                weights.sum(),
                weights**2 @ (chance - chance**2),
                chance.sum(),
            ]
        )
    )
    # The curve and a dispersion have already moved to explain the zeros, which leaves less to chance.
    shared = total((weights * chance) @ of_zero)
    followed = np.linalg.pinv(total(scores.T @ scores)) @ shared
    left = max(1 - shared @ followed / max(variance, 1e-300), LEAST_LEFT)
    excess = seen - usual - followed @ total(scores.sum(axis=0))
    # The saddlepoint's normal score, which holds where hardly a zero is expected.
    cumulants = total(np.log1p(chance * np.expm1(np.outer(TILTS, weights))).sum(axis=1))
    z = np.sqrt(2 * np.max(TILTS * (usual + excess) - cumulants, initial=0) / left)
    if zeros <= expected or excess < LEAST_SHARE * left * (most - usual) or not is_significant(z):
        return None
    return Zeros(zeros / n, expected / n)


def _scores(fit: Fitted, residuals: SampledResiduals, as_zeros: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's probability given all others, and its scores in the curve and the family's parameters."""
    rows, response = fit.rows.measured, fit.model.response
    parameters = response_parameters(fit.model, fit.estimates)
    if rows is None or not len(at := residuals.rows.positions):
        return np.zeros(0), np.zeros((0, 1 + len(parameters)))
    free, rows = np.maximum(1 - residuals.leverage, 1e-12), rows.subset(at)
    mean = residuals.rows.value - residuals.from_curve / free
    cavity = mean, residuals.noise_sd**2 * residuals.leverage / free
    own = measured(response, replace(rows, value=0 * rows.value) if as_zeros else rows)
    found = tilted(response.family, own, cavity, (mean, 0 * mean), parameters, 1.0)
    return np.exp(np.minimum(found.log_evidence, 0)), np.column_stack([found.slope, found.score])
