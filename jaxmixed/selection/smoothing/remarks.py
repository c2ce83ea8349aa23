"""What a user should know of how `smooth` read the data."""

from __future__ import annotations

import numpy as np

from jaxmixed.data.readers.source import count
from jaxmixed.estimation.fitted.population import NEARLY_NORMAL, even_scales
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note

# With more ties than this, heavy tails would take the tied value for exact and all others for errors.
MOSTLY_REPEATS = 1 / 3
UNSURE_NOISE = 0.25  # in the variance of log σ²: its standard deviation is then unsure by a factor of 1.6


def remarks_on(fit: Fitted, repeats: float) -> list[Note]:
    """Notes on ties, noise and extreme subjects. `repeats` is the share of ties, if they could matter."""
    notes, prior = [], fit.model.noise_prior
    if repeats > MOSTLY_REPEATS:
        text = (
            f"In {repeats:.0%} of the steps from one visit to the next the value does not change, as with "
            "counts, scores or a floor. Rare values cannot then be told from errors, so all rows keep their "
            "weight."
        )
        notes.append(Note("many_ties", text))
    if prior is not None and prior.posterior_var > UNSURE_NOISE:
        text = (
            "There are too few times to tell noise from differences between subjects by the data alone. "
            "Their split rests partly on the prior, and the intervals are wider for that."
        )
        notes.append(Note("few_times", text))
    return notes + _on_extreme_subjects(fit)


def _on_extreme_subjects(fit: Fitted) -> list[Note]:
    if fit.weighing is None or fit.model.robustness is None:
        return []
    scales = fit.weighing.scales
    if fit.model.robustness.df < NEARLY_NORMAL:
        scales = even_scales(scales, fit.cluster)[0]
    if not (number := int(fit.cluster.sum(np.sum(scales > 2)))):
        return []
    kind = "subject" if fit.model.within is None else "inner curve"
    text = (
        f"The mean and the covariance give less than half the usual weight to {count(number, kind)} far "
        "more variable than the rest; fit.influence() lists the most unusual first. To count all alike, use "
        "outliers='keep'."
    )
    return [Note("extreme_subjects", text)]
