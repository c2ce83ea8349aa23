"""Values that another family or another scale would describe better."""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnostics.evidence import is_significant
from jaxmixed.diagnostics.sample import SampledResiduals
from jaxmixed.diagnostics.zeros import excess_zeros
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.families import Family
from jaxmixed.model.families.family import start_values
from jaxmixed.notes import Note

SMALL_COUNT, FEWEST_ZEROS = 10, 0.05
# In log-likelihood. So much a row is gained if the noise differs by about a third from row to row.
GAIN_A_ROW, LEAST_GAIN = 0.05, 15.0
OVERDISPERSED = 1.5  # times the family's variance
ZERO_INFLATED = "family='zero_inflated_poisson' or 'zero_inflated_negative_binomial'"


def better_model(fit: Fitted, residuals: SampledResiduals) -> Note | None:
    response = fit.model.response
    if response.family is not None:
        return _other_family(fit, response.family, residuals)
    if response.transform is not None or fit.model.known_variances:
        return None
    values, name = residuals.rows.value, fit.description.columns.value
    if response.approximate:
        values = fit.subject_data("This").value[residuals.rows.positions]
    kinds = [np.isfinite(values), values < 0, values == 0, values == 1, values < SMALL_COUNT, values % 1 != 0]
    n, negative, zeros, ones, small, fractions = fit.cluster.sum(np.sum(kinds, axis=1))
    if zeros + ones == n and response.plain:
        text = f"All values of {name!r} are 0 or 1. For curves of probabilities, use family='binomial'."
        return Note("other_family", text)
    if not (negative or fractions) and zeros >= FEWEST_ZEROS * n and small > n / 2 and response.plain:
        return Note(
            "other_family",
            f"The values of {name!r} look like small counts, for which normal curves and intervals can fall "
            "below zero. If they are counts, use family='negative_binomial', or family='poisson'.",
        )
    return None if negative else _growing_noise(fit, residuals, has_zeros=bool(zeros))


def _growing_noise(fit: Fitted, residuals: SampledResiduals, has_zeros: bool) -> Note | None:
    """A note if the noise grows as a power of the curve, by a Laplace likelihood that no few rows decide."""
    curves, total = residuals.rows.value - residuals.from_curve, fit.cluster.sum
    n, level = total([len(curves), np.abs(curves).sum()])
    curves, sizes = np.maximum(curves, 0.05 * level / n), np.abs(residuals.from_curve)
    even, by_root, by_curve, logs = total(
        [sizes.sum(), sizes @ curves**-0.5, sizes @ curves**-1, np.log(curves).sum()]
    )
    if not even:
        return None
    gains = {"sqrt": n * np.log(even / by_root) - logs / 2, "log": n * np.log(even / by_curve) - logs}
    if max(gains.values()) < max(LEAST_GAIN, GAIN_A_ROW * n):
        return None
    best = "sqrt" if has_zeros or gains["sqrt"] > gains["log"] else "log"
    return Note(
        "other_scale",
        f"The noise in {fit.description.columns.value!r} grows with its level, as it does in skewed values. "
        f"Try transform={best!r}, or let transform='auto' choose.",
    )


def _other_family(fit: Fitted, family: Family, residuals: SampledResiduals) -> Note | None:
    """A note on values that vary more than the family allows, or that are zero too often."""
    zeros, has_dispersion = (
        excess_zeros(fit, residuals),
        set(start_values(family)) - set(family.probabilities),
    )
    if not has_dispersion and (ratio := _overdispersion(residuals)):
        wider = f"Use family='{'zero_inflated_' * fit.model.response.zero_inflated}negative_binomial'."
        remedies = {"exposure": wider, "trials": "The trials of a row may not be independent."}
        remedy = remedies.get(family.size or "", "Give the family a dispersion.")
        text = (
            f"The values vary about {ratio:.2g} times as much around their subjects' curves as the family "
            f"allows, so the intervals are too narrow. {remedy}"
        )
        if zeros:
            text += f" Also {zeros}, so compare {ZERO_INFLATED}."
        return Note("overdispersed", text)
    if zeros is None:
        return None
    return Note(
        "excess_zeros",
        f"{zeros}. The extra zeros pass for spread, so centiles and the intervals of subjects are off. Use "
        f"{ZERO_INFLATED}.",
    )


def _overdispersion(residuals: SampledResiduals) -> float | None:
    """The values' variance over the family's, if the score test finds extra noise on the model's scale.

    Each term of the test has mean zero given the other rows.
    """
    seen = (residuals.from_curve / residuals.noise_sd**2) ** 2
    expected = np.maximum(1 - residuals.leverage, 0) / residuals.noise_sd**2
    if seen.sum() < OVERDISPERSED * expected.sum() or not is_significant(_bounded_score(seen, expected)):
        return None
    return float(seen.sum() / expected.sum())


def _bounded_score(seen: np.ndarray, expected: np.ndarray) -> float:
    """The score with each row's ratio capped, so that one wrong row is not taken for overdispersion."""
    ratios = np.minimum(seen / np.maximum(expected, 1e-300), 9.0)
    return float(np.sum(expected * (ratios - 1)) / np.sqrt(np.sum(2 * expected**2 + expected)))
