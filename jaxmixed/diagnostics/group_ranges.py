"""Groups that were seen over very different times.

A basis that is a little too small errs differently on each range, and a test takes that for a difference.
"""

from __future__ import annotations

import math

import numpy as np

from jaxmixed.diagnostics.evidence import LEVEL
from jaxmixed.diagnostics.groups import Grouping
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note

SMALLEST_SHARE = 0.2  # of all the time, and of the other groups' rows, that a group's range must miss
MOST_SHOWN = 4


def unequal_ranges(grouping: Grouping, rows: SampledRows, fit: Fitted) -> Note | None:
    if fit.model.random.periodic:
        return None  # groups seen in different cycles still share the cycle
    first = rows.time[np.diff(rows.subject, prepend=-1) > 0]
    last = rows.time[np.diff(rows.subject, append=len(rows.subject)) > 0]
    starts, ends = -grouping.maxima(-first), grouping.maxima(last)
    missed = 1 - (ends - starts) / (ends.max() - starts.min() or 1)
    group_rows = grouping.sums(np.bincount(rows.subject))
    short, n_tests = [], 2 * len(missed)
    for group in np.flatnonzero(missed >= SMALLEST_SHARE):
        start, end = starts[group], ends[group]
        counts = [np.sum((rows.time < start) | (rows.time > end)), np.sum(first < start), np.sum(last > end)]
        outside, earlier, later = fit.cluster.sum(np.array(counts))
        chance = _chance_of_none(max(earlier, later), grouping.sizes[group], grouping.sizes.sum())
        if outside >= SMALLEST_SHARE * (group_rows.sum() - group_rows[group]) and n_tests * chance < LEVEL:
            short.append(group)
    if not short:
        return None
    show = fit.description.axis.show
    shown = list(dict.fromkeys([*short[: MOST_SHOWN - 1], *missed.argsort()]))
    ranges = "; ".join(
        f"{grouping.names[group]} from {show(starts[group], digits=4)} to {show(ends[group], digits=4)}"
        for group in sorted(shown[:MOST_SHOWN])
    )
    remedies = ["test on the rows of the times that they share"] * bool(starts.max() < ends.min())
    remedies += ["use smooth, whose mean is flexible enough"] * (not fit.model.priors)
    remedy = ", or ".join(remedies).capitalize() or "No time is common to all, so do not rely on the test"
    return Note(
        "unequal_ranges",
        f"The groups of {grouping.column!r} were seen over different times ({ranges}). Where a group has no "
        "rows its curve is extrapolated, and a test can find a difference that is only the curves' lack of "
        f"fit. {remedy}.",
    )


def _chance_of_none(extreme: int, members: int, subjects: int) -> float:
    """The chance that none of the most extreme subjects is a member, if groups were dealt at random."""
    outsiders = subjects - members
    return math.exp(
        math.lgamma(outsiders + 1)
        - math.lgamma(outsiders - extreme + 1)
        - math.lgamma(subjects + 1)
        + math.lgamma(subjects - extreme + 1)
    )
