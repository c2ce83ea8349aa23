"""Rows that repeat another's subject, time and value more often than rounded replicates would."""

from __future__ import annotations

import numpy as np

from jaxmixed.data.observations import Observations
from jaxmixed.diagnostics.evidence import is_excess
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

SMALLEST_SHARE = 0.01  # of the rows
# Where no replicates differ to show it, they are taken to tie this much more often than successive visits,
CLOSER_THAN_VISITS = 10
# but at most this often. Replicates that always tie add nothing, whatever made them.
MOST_TIES = 0.9


def duplicated_rows(data: Observations, rows: SampledRows, cluster: Cluster) -> Note | None:
    n_rows, pairs, ties, expected = cluster.sum(np.array([len(rows.time), *_ties(rows)], dtype=float))
    if ties - expected <= SMALLEST_SHARE * n_rows or not is_excess(ties, pairs, expected / pairs):
        return None
    columns = data.columns
    return Note(
        "duplicated_rows",
        f"About {ties / n_rows:.0%} of the rows repeat another row's {columns.subject}, {columns.time} and "
        f"{columns.value} exactly, more than rounding explains. Duplicated rows, as a bad merge leaves them, "
        "make the noise look too small and the intervals too narrow. Remove them, for instance with "
        f"drop_duplicates({[*columns.subject_names, columns.time, columns.value]}).",
    )


def _ties(rows: SampledRows) -> tuple[int, int, float]:
    """Neighbours within a visit, how many of them tie, and how many would by chance."""
    same_visit = np.diff(rows.visit) == 0
    if not same_visit.any():
        return 0, 0, 0.0
    _, rank, counts = np.unique(rows.value, return_inverse=True, return_counts=True)
    # At a limit of detection, the end of a scale or a fixed baseline, sound replicates tie too.
    free = (rank > 0) & (rank < len(counts) - 1) & (rank != counts.argmax())
    free, apart = free[1:] & free[:-1], np.abs(np.diff(rank))
    tied = same_visit & (apart == 0)
    # Ranks count steps of rounding on any scale, if divided by the share of possible values that occur.
    occupied = (np.sum(np.bincount(rank[np.r_[True, ~tied]])[rank] > 1) + 1) / (len(rank) + 1)
    replicates = apart[same_visit & ~tied] / occupied
    visits = apart[(np.diff(rows.subject) == 0) & ~same_visit & (apart > 0)] / occupied
    prior = min(MOST_TIES, CLOSER_THAN_VISITS * chance_of_tie(visits))
    chance = (len(replicates) * chance_of_tie(replicates) + prior) / (len(replicates) + 1)
    pairs = int(np.sum(same_visit & free))
    return pairs, int(np.sum(tied & free)), pairs * chance


def chance_of_tie(steps: np.ndarray) -> float:
    """The chance of a tie, if the other differences fall off geometrically. Normal ones tie less often."""
    single_step = float(np.mean(1 / steps)) if len(steps) else 1.0  # at least the share of single steps
    return single_step / (2 - single_step)
