"""Groups that differ in spread where a fit pools them, or in mean where it parts only their spread."""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnostics.evidence import LEVEL, is_significant
from jaxmixed.diagnostics.groups import Grouping
from jaxmixed.diagnostics.sample import SampledResiduals
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note

# Twice the variance in a group of a sixth of the subjects makes a test's statistic half as large again.
SMALLEST_RATIO = 2.0
FEWEST_SUBJECTS = 3
SMALLEST_SHIFT = 0.5  # of a group's mean from the others', in standard deviations of their subjects


def unequal_spread(grouping: Grouping, subject: np.ndarray, residuals: SampledResiduals) -> Note | None:
    """Each subject's squared distance from the mean, over what the model expects, is compared by group."""
    deviations, errors = residuals.from_mean / residuals.noise_sd, residuals.from_curve / residuals.noise_sd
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


def unequal_means(fit: Fitted, residuals: SampledResiduals) -> Note | None:
    """Groups of `spread_by` that are in no formula share one mean, which leans toward the narrow ones."""
    spread, encoding = fit.model.spread, fit.model.mean.encoding
    if spread is None or fit.model.response.family or (encoding and spread.columns[0] in encoding.columns):
        return None
    owners, codes = np.unique(fit.rows.owner[residuals.rows.positions], return_inverse=True)
    means, groups = (
        np.bincount(codes, residuals.from_mean) / np.bincount(codes),
        fit.rows.owner_groups[owners],
    )
    own = fit.cluster.sum([np.bincount(groups, means**power, spread.size) * 1.0 for power in range(3)])
    for group, sums in enumerate(own.T):
        counts, totals, squares = np.column_stack([sums, own.sum(axis=1) - sums])
        if counts.min() < FEWEST_SUBJECTS:
            continue
        shift, variances = np.ptp(totals / counts), (squares - totals**2 / counts) / (counts - 1)
        # Welch's t, as a normal score on the smaller side's degrees of freedom.
        t = shift / np.sqrt(np.sum(variances / counts) + 1e-300)
        z = np.sqrt((counts.min() - 1.5) * np.log1p(t**2 / (counts.min() - 1)))
        if is_significant(z, 2 * spread.size) and shift > SMALLEST_SHIFT * np.sqrt(variances.mean()):
            return Note(
                "groups_share_a_mean",
                f"The subjects with {spread.names[group]} differ from the others in their mean, and the "
                "model lets them differ only in spread. The mean curve then leans toward the groups that "
                f"vary least, and is not the average of all. Add {spread.columns[0]!r} to varying=.",
            )
    return None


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
