"""What a user should know of how `smooth` read the data."""

from __future__ import annotations

import numpy as np

from jaxmixed.fitted.record import Fitted
from jaxmixed.model.rows import ROWS_PER_BATCH
from jaxmixed.notes import Note

# With more ties than this, heavy tails would take the tied value for exact and all others for errors.
MOSTLY_REPEATS = 1 / 3
DOUBTFUL_NOISE = 0.25  # in the variance of log σ²: its standard deviation is then unsure by a factor of 1.6
# An offset of the rows from the mean that is this many standard errors, and this share of their spread.
SURE, SIZEABLE = 3.0, 0.2


def remarks_on(fit: Fitted, repeats: float) -> list[Note]:
    """`repeats` is the share of values that equal the one before, if outliers were to be down-weighted."""
    notes, prior = [], fit.model.noise_prior
    if repeats > MOSTLY_REPEATS:
        text = (
            f"In {repeats:.0%} of the steps from one visit to the next the value does not change, as with "
            "counts, scores or a floor. Rare values cannot then be told from errors, so all rows keep their "
            "weight."
        )
        notes.append(Note("many_ties", text))
    if prior is not None and prior.doubt > DOUBTFUL_NOISE:
        text = (
            "There are too few times to tell noise from differences between subjects by the data alone. "
            "Their split rests partly on the prior, and the intervals are wider for that."
        )
        notes.append(Note("few_times", text))
    return notes + _on_skew(fit)


def _on_skew(fit: Fitted) -> list[Note]:
    """Subjects with large scales count for less in the mean, which matters if they lie to one side of it."""
    if fit.weighing is None:
        return []
    rows, residual = fit.rows, fit.rows.value.copy()
    for start in range(0, len(residual), ROWS_PER_BATCH):
        at = slice(start, start + ROWS_PER_BATCH)
        own = rows.take(at)
        residual[at] -= fit.model.mean(own.time, own.covariates) @ fit.estimates.mean_coef
    trust, weights = fit.weighing.trust, 1 / fit.weighing.scales
    offsets = np.bincount(rows.subject, trust * residual) / np.bincount(rows.subject, trust)
    sums = [len(offsets), offsets.sum(), offsets @ offsets, weights.sum(), weights @ offsets]
    n, total, squares, total_weight, weighted = fit.cluster.sum(sums)
    gap, sd = total / n - weighted / total_weight, np.sqrt(max(squares / n - (total / n) ** 2, 0))
    if abs(gap) <= sd * max(SURE / np.sqrt(n), SIZEABLE):
        return []
    text = (
        "The values are skewed, so the mean curve is that of a typical subject: the plain average lies "
        f"about {float(f'{abs(gap):.2g}'):g} {'above' if gap > 0 else 'below'} it. For the average use "
        "outliers='keep'. Logarithms may suit these values better."
    )
    return [Note("skewed", text)]
