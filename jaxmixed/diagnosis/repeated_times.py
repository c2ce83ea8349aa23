"""Several series under one label, such as days on one clock, when nothing says which row is in which.

If the rows of a visit are replicates, their variance is drawn afresh at each visit, and its ratio to the next
one's follows an F distribution. Series that keep their distance make the ratios too close to 1.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnosis.evidence import STRONG_CORRELATION, is_significant
from jaxmixed.diagnosis.residuals import SampledResiduals
from jaxmixed.diagnosis.sample import scattered
from jaxmixed.fitted.record import Fitted
from jaxmixed.notes import Note

# Of (2 u − 1)² for a uniform u. The variance is raised by half, because successive ratios share a visit.
NULL_MEAN, NULL_VARIANCE = 1 / 3, 1.5 * 4 / 45
# Noise with light tails makes variances alike too, but also between subjects. Uniform noise goes this far.
LIGHT_TAILED_MEAN = 0.2


def pooled_series(fit: Fitted, residuals: SampledResiduals) -> Note | None:
    own, strangers = _unlikeness(residuals)
    sums = fit.cluster.sum(np.array([len(own), own.sum(), len(strangers), strangers.sum()]))
    if not (sums[0] and sums[2]):
        return None
    n, found, expected = sums[0], sums[1] / sums[0], np.clip(sums[3] / sums[2], LIGHT_TAILED_MEAN, NULL_MEAN)
    # A correlation r along the series leaves about 1 − r² of the variance of a log ratio.
    is_large = _normal_variance(found) < (1 - STRONG_CORRELATION**2) * _normal_variance(expected)
    if not (is_large and is_significant((expected - found) * np.sqrt(n / NULL_VARIANCE))):
        return None
    names = ", ".join(map(repr, fit.description.columns.subject_names))
    return Note(
        "several_series",
        "Times repeat within subjects, and the rows at one time keep their distance at the next: residuals "
        "are correlated along several series under one label, so the intervals are wrong. If labels start "
        "again in each group, or a subject has several days or sessions, add the column that tells them "
        f"apart, as in subject=[{names}, 'day'], or average the rows at each time.",
    )


def _normal_variance(score: float) -> float:
    """Inverts the mean of (2 Φ(z) − 1)² for normal z of variance v, which is (2 / π) arcsin(v / (1 + v))."""
    sine = np.sin(np.pi / 2 * min(score, NULL_MEAN))
    return sine / (1 - sine)


def _unlikeness(residuals: SampledResiduals) -> tuple[np.ndarray, np.ndarray]:
    """(2 u − 1)², where u is the F distribution's probability of the ratio of two visits' variances.

    First for a subject's successive visits, then for any two visits.
    """
    rows = residuals.rows
    sizes = rows.visit_sizes
    repeated = np.flatnonzero(sizes > 1)
    follows = np.diff(rows.visit_subject[repeated]) == 0
    if not follows.any():
        return np.zeros(0), np.zeros(0)
    from scipy.special import betainc

    # A visit's rows share one scale here: robust weights would make their variances alike.
    deviations = residuals.from_curve - (rows.visit_sums(residuals.from_curve) / sizes)[rows.visit]
    squares = rows.visit_sums(deviations**2) * sizes / rows.visit_sums(residuals.noise_sd**2)
    squares[squares < 1e-12] = 0

    def scores(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        varied = squares[one] + squares[other] > 0
        one, other = one[varied], other[varied]
        share = squares[one] / (squares[one] + squares[other])
        return (2 * betainc((sizes[one] - 1) / 2, (sizes[other] - 1) / 2, share) - 1) ** 2

    earlier, later = repeated[:-1][follows], repeated[1:][follows]
    return scores(earlier, later), scores(earlier, scattered(later))
