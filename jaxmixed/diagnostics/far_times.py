"""A time far from all others, such as 2024 for 24, or 999 for missing.

Starting from the middle of the times, a range takes in whatever lies within its own length of it. Where that
stops short, the gap is judged.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.data.observations import Observations
from jaxmixed.data.readers.source import count
from jaxmixed.diagnostics.evidence import LEVEL
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

MISSING_CODES = (99, 888, 999, 8888, 9999, 99999, 999999)  # of either sign
# How many times longer a far time must make the range. Several subjects may well have a late follow-up.
FEW_SUBJECTS, STRETCH_FOR_FEW, STRETCH_FOR_SEVERAL = 2, 5, 20
MOST_SHOWN = 3


def far_times(data: Observations, rows: SampledRows, cluster: Cluster) -> Note | None:
    low, high = _extremes(np.quantile(rows.time, [0.2, 0.8]) if len(rows.time) else rows.time, cluster)
    outside = data.time
    while low < high:
        outside = outside[(outside < low) | (outside > high)]
        distance = np.maximum(low - outside, outside - high)
        nearest = cluster.gather(distance.min(initial=np.inf)).min()
        if np.isinf(nearest):
            break
        first, last = _extremes(outside[distance <= max(nearest, high - low)], cluster)
        if nearest > high - low and _is_suspect(data, last if last > high else first, low, high, cluster):
            return _note(data, outside, low, high, cluster)
        low, high = min(low, first), max(high, last)
    return None


def _extremes(times: np.ndarray, cluster: Cluster) -> tuple[float, float]:
    ends = cluster.gather([times.min(initial=np.inf), times.max(initial=-np.inf)])
    return float(ends[:, 0].min()), float(ends[:, 1].max())


def _is_suspect(data: Observations, time: float, low: float, high: float, cluster: Cluster) -> bool:
    if data.axis.kind == "number" and abs(time) in MISSING_CODES:
        return True
    reach = (data.time - low if time > high else high - data.time) / (high - low)
    stretch = max(time - low, high - time) / (high - low)
    counts = [len(np.unique(data.subject[reach > 1])), data.n_subjects, np.sum((reach > 0.5) & (reach <= 1))]
    subjects, n_subjects, outer_half = cluster.sum(np.array(counts))
    if 2 * subjects > n_subjects:
        return False  # a planned visit
    # In the range's last doubling that many rows thinned out to none. A power law would go on at that rate.
    chance = float(outer_half + 1) ** -np.log2(stretch)
    return chance < LEVEL and stretch > (STRETCH_FOR_FEW if subjects <= FEW_SUBJECTS else STRETCH_FOR_SEVERAL)


def _note(data: Observations, far: np.ndarray, low: float, high: float, cluster: Cluster) -> Note:
    parts = cluster.gather_json("far times", np.unique(far)[: MOST_SHOWN + 1].tolist())
    times, show = sorted({time for part in parts for time in part}), data.axis.show
    listed = ", ".join(map(show, times[:MOST_SHOWN])) + (" and more" if len(times) > MOST_SHOWN else "")
    n_rows = int(cluster.sum(len(far)))
    return Note(
        "far_time",
        f"Column {data.columns.time!r} has {listed} in {count(n_rows, 'row')}, far from all other times "
        f"({show(low, digits=4)} to {show(high, digits=4)}). The curves are stretched to reach that far. If "
        f"it is a typing error or a code for a missing time, correct or remove the row{'s' * (n_rows > 1)}.",
    )
