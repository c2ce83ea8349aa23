"""Groups whose subjects vary by very different amounts, where the tests take one covariance for all."""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnostics.evidence import LEVEL
from jaxmixed.diagnostics.groups import Grouping
from jaxmixed.diagnostics.sample import SampledResiduals
from jaxmixed.notes import Note

# Twice the variance in a group of a sixth of the subjects makes a test's statistic half as large again.
SMALLEST_RATIO = 2.0
FEWEST_SUBJECTS = 3


def unequal_spread(grouping: Grouping, subject: np.ndarray, residuals: SampledResiduals) -> Note | None:
    """Each subject's squared distance from the mean, over what the model expects, is compared by group."""
    # Subjects' own scales would hide a wide group, and yet they do not keep the test's level.
    noise_sd = residuals.noise_sd / np.sqrt(residuals.scale)
    deviations, errors = residuals.from_mean / noise_sd, residuals.from_curve / noise_sd
    whole = np.bincount(subject, deviations * errors) / np.bincount(subject)
    # With many rows a subject, the noise would drown the part of the distance that is the curve's.
    leverage = np.maximum(np.bincount(subject, residuals.leverage), 1e-12)
    of_curve = np.bincount(subject, (deviations - errors) * errors) / leverage
    found = [*_departures(grouping, whole), *_departures(grouping, of_curve)]
    if not found:
        return None
    _, ratio, group = max(found)
    one, others = grouping.names[group], grouping.others_than(group)
    wide, narrow = (one, others) if ratio > 1 else (others, one)
    return Note(
        "unequal_spread",
        f"The groups of {grouping.column!r} differ in spread: subjects vary around their mean at least "
        f"{max(ratio, 1 / ratio) ** 0.5:.1f} times as much in {wide} as in {narrow}. This fit takes "
        "the spread as equal, so its intervals and p-values may be far off. "
        f"Give spread_by={grouping.column!r}.",
    )


def _departures(grouping: Grouping, distances: np.ndarray) -> list[tuple[float, float, int]]:
    """The |t|, the ratio of variances and the number of each group that stands out from the rest."""
    sizes = grouping.sizes
    # A group's own mean takes up one subject's worth, and a cube root makes χ² nearly normal.
    roots = np.cbrt(np.maximum(distances, 0) * (sizes / np.maximum(sizes - 1, 1))[grouping.of_subject])
    sums, squares = grouping.sums(roots), grouping.sums(roots**2).sum()
    found, n = [], sizes.sum()
    for group in np.flatnonzero((sizes >= FEWEST_SUBJECTS) & (n - sizes >= FEWEST_SUBJECTS)):
        counts = np.array([sizes[group], n - sizes[group]])
        means = np.array([sums[group], sums.sum() - sums[group]]) / counts
        if means.min() <= 0 or (means.max() / means.min()) ** 3 < SMALLEST_RATIO:
            continue
        from scipy.special import stdtr

        variance = max(squares - counts @ means**2, 1e-12) / (n - 2)
        t = np.ptp(means) / np.sqrt(variance * np.sum(1 / counts))
        n_tests = 2 * (len(sizes) if len(sizes) > 2 else 1)
        if n_tests * 2 * stdtr(n - 2, -t) < LEVEL:
            found.append((float(t), float((means[0] / means[1]) ** 3), int(group)))
    return found
