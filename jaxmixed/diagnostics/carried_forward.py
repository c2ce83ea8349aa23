"""A subject's last value, copied to fill the visits that it missed: at the same time, or under later ones.

Sound values tie too, so the evidence is that ties gather at the ends of the series. Those at the smallest or
the largest value do not count, since subjects may stay at the end of a scale for good.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.data.observations import Observations
from jaxmixed.diagnostics.duplicates import chance_of_tie
from jaxmixed.diagnostics.evidence import is_excess
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

SMALLEST_SHARE = 0.03  # of the subjects, beyond what chance explains
NEARLY_ALL = 0.95
# Series that settle have ties at their ends too. Their late steps are smaller, and more often ties.
SETTLING_SIZE, SETTLING_TIES = 0.8, 0.1


def carried_forward(data: Observations, rows: SampledRows, cluster: Cluster) -> Note | None:
    copies = _at_the_same_time(rows, cluster) or _under_later_times(rows, cluster)
    if not copies:
        return None
    return Note(
        "carried_forward",
        f"About {copies:.0%} of the subjects end in repeats of one {data.columns.value!r}, more than "
        "rounding explains. If those rows are copies that were carried forward to fill missed visits (LOCF), "
        "they make the noise look too small and bias the later means. Remove them: the model allows for "
        "missed visits itself.",
    )


def _at_the_same_time(rows: SampledRows, cluster: Cluster) -> float:
    """The share of subjects whose last visit is one row several times over, if chance cannot explain it."""
    subject, sizes = rows.visit_subject, rows.visit_sizes
    ends = sizes.cumsum()
    repeated, last = sizes > 1, np.diff(subject, append=-1) != 0
    tied = repeated & (rows.value[ends - 1] == rows.value[ends - sizes])  # a visit's values are sorted
    by_chance = np.sum(1 / np.bincount(subject)[subject[tied]])
    counts = [last.sum(), np.sum(last & repeated), np.sum(last & tied), tied.sum(), by_chance]
    n_subjects, replicated, found, anywhere, expected = cluster.sum(np.array(counts, dtype=float))
    if found < max(NEARLY_ALL * replicated, SMALLEST_SHARE * n_subjects, 1):
        return 0.0
    return found / n_subjects if is_excess(found, anywhere, expected / anywhere) else 0.0


def _under_later_times(rows: SampledRows, cluster: Cluster) -> float:
    """The share of subjects whose last visits have one value, if chance cannot explain it."""
    subject = rows.visit_subject
    values, rank, counts = np.unique(
        rows.visit_sums(rows.value) / rows.visit_sizes, return_inverse=True, return_counts=True
    )
    at = np.flatnonzero(np.diff(subject) == 0)  # each step's first visit
    subject, size = subject[at], np.abs(rank[at + 1] - rank[at])
    free = (rank[at] > 0) & (rank[at] < len(values) - 1)
    place = np.arange(len(at)) - np.searchsorted(subject, subject)
    to_go = np.bincount(subject)[subject] - 1 - place
    tied, last, late = (size == 0) & free, to_go == 0, place >= to_go
    changes = np.cumsum(size > 0)
    inside = free & (changes < changes[np.arange(len(at)) + to_go])  # a change is still to come
    twice = tied & np.roll(tied, 1) & (place > 0)
    # Ranks count steps of rounding on any scale, if divided by the share of possible values that occur.
    fresh = np.bincount(np.delete(rank, at[size == 0] + 1), minlength=len(counts))
    occupied = (fresh[fresh > 1].sum() + 1) / (fresh.sum() + 1)
    chance = chance_of_tie(size[last & (size > 0)] / occupied)
    halves = [
        [np.sum(half & (size > 0)), size[half].sum(), np.sum(half & inside), np.sum(half & inside & tied)]
        for half in (~late, late)
    ]
    of_ends = [last & free, last & tied, (place == 0) & tied, last & twice, (place == 1) & twice]
    sums = cluster.sum(np.r_[np.sum(of_ends, axis=1), chance * np.sum(last & free), np.ravel(halves)])
    n_subjects, ending, starting, long_ending, long_starting, expected = sums[:6]
    moves, distance, n_inside, ties_inside = np.maximum(sums[6:].reshape(2, 4).T, 1e-9)
    if ending - max(expected, starting) > SMALLEST_SHARE * n_subjects:
        beyond_rounding = is_excess(ending, n_subjects, expected / n_subjects)
        if beyond_rounding and is_excess(ending, ending + starting, 1 / 2):
            return ending / n_subjects
    # Coarse scores tie too often for that. Their long runs must be far commoner at the end than the start.
    step, share = distance / moves, ties_inside / n_inside
    settles = step[1] < SETTLING_SIZE * step[0] or share[1] > share[0] + SETTLING_TIES
    if settles or long_ending - long_starting <= SMALLEST_SHARE * n_subjects:
        return 0.0
    return long_ending / n_subjects if is_excess(long_ending, long_ending + long_starting, 0.55) else 0.0
