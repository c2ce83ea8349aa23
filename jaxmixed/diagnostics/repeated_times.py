"""Several series under one label, such as days on one clock, when nothing says which row is in which.

If the rows of a visit are replicates, their variance is drawn afresh at each visit. Series that keep their
distance make a subject's variances too alike: the lower tail of Bartlett's test, combined by Fisher's method.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnostics.evidence import LEVEL
from jaxmixed.diagnostics.sample import SampledResiduals, scattered
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note

VISITS_PER_BLOCK = 8
# A block's likeness is −log p, whose mean is 1 for normal noise, and up to this for uniform noise.
LIGHT_TAILED_LIKENESS = 3.0
GREATEST_LIKENESS = 8.0  # so that no one block decides
SMALLEST_RATIO = 1.3  # about what a correlation of 0.4 along the series gives


def pooled_series(fit: Fitted, residuals: SampledResiduals) -> Note | None:
    rows = residuals.rows
    repeated = np.flatnonzero(rows.visit_sizes > 1)
    visits, blocks = _blocks(repeated, rows.visit_subject[repeated])
    sums = np.zeros(3)
    if len(visits):
        variances, df = _variances(residuals), rows.visit_sizes - 1
        own, mixed = (_likeness(variances[at], df[at], blocks) for at in (visits, scattered(visits)))
        sums += len(own), own.sum(), mixed.sum()
    n_blocks, found, by_chance = fit.cluster.sum(sums)
    # Light tails make variances alike too, and then mixed blocks show it by more than a standard error.
    expected = np.clip(by_chance - np.sqrt(n_blocks), n_blocks, LIGHT_TAILED_LIKENESS * n_blocks)
    if found <= SMALLEST_RATIO * expected:
        return None
    from scipy.special import gammaincc

    if gammaincc(n_blocks, n_blocks * found / expected) >= LEVEL:
        return None
    names = ", ".join(map(repr, fit.description.columns.subject_names))
    return Note(
        "several_series",
        "Times repeat within subjects, and the rows at one time keep their distance at the next: residuals "
        "are correlated along several series under one label, so the intervals are wrong. If a subject "
        "has several days or sessions, name the column that tells them apart, as in within='day'. If labels "
        f"start again in each group, give subject=['group', {names}].",
    )


def _blocks(visits: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The visits in blocks of two or more successive ones of a subject, and their blocks' numbers."""
    place = np.arange(len(visits)) - np.searchsorted(subject, subject)
    blocks = np.cumsum(place % VISITS_PER_BLOCK == 0)
    kept = np.bincount(blocks)[blocks] > 1
    return visits[kept], np.unique(blocks[kept], return_inverse=True)[1]


def _variances(residuals: SampledResiduals) -> np.ndarray:
    """The variance within each visit, not standardized: a fitted scale would even out the subjects."""
    rows, sizes = residuals.rows, residuals.rows.visit_sizes
    # Rounded values would give exactly equal variances, so they are spread over their step again.
    steps = np.diff(rows.value)[np.diff(rows.visit) == 0]
    step = steps[steps > 0].min() if steps.any() else residuals.noise_sd.min()
    errors = residuals.from_curve + step * np.random.default_rng(0).random(len(rows.value))
    squares = rows.visit_sums((errors - (rows.visit_sums(errors) / sizes)[rows.visit]) ** 2)
    return np.maximum(squares / np.maximum(sizes - 1, 1), 1e-300)


def _likeness(variances: np.ndarray, df: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    from scipy.special import chdtr

    contrasts, total = np.bincount(blocks) - 1, np.bincount(blocks, df)
    pooled = np.bincount(blocks, df * variances) / total
    correction = 1 + (np.bincount(blocks, 1 / df) - 1 / total) / (3 * contrasts)
    bartlett = np.bincount(blocks, df * np.log(pooled[blocks] / variances)) / correction
    return -np.log(np.maximum(chdtr(contrasts, np.maximum(bartlett, 0)), np.exp(-GREATEST_LIKENESS)))
