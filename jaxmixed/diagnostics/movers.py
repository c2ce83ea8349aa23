"""Patients who appear under two sites, and so are counted as two.

Days, eyes and patients numbered within each site rightly repeat their labels. But then most labels repeat,
and the series under one label run side by side, whereas a mover's follow one another.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.data.readers.source import count, show
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

MOST_PLACES = 3
# The least share of the labels that are in one place only. Without `within`, the first of a subject's columns
# may be a period, which only those who dropped out were seen in just one of.
UNIQUE_WITHIN, UNIQUE_OTHERWISE = 1 / 3, 0.6
MOVERS = 2 / 3  # the least share of the other labels


def movers(data: Observations, cluster: Cluster) -> Note | None:
    columns = data.columns
    if len(columns.subject_parts) < 2 or columns.labels_from_times:
        return None
    label, names = pd.factorize(pd.Index([parts[-1] for parts in data.labels], tupleize_cols=False))
    places = np.bincount(label, minlength=len(names))
    moved = _moved(data, label, (places > 1) & (places <= MOST_PLACES))
    n_labels, n_shared, n_moved = cluster.sum([len(names), np.sum(places > 1), len(moved)])
    unique = UNIQUE_WITHIN if columns.nested else UNIQUE_OTHERWISE
    if n_moved < max(1, MOVERS * n_shared) or n_labels - n_shared < unique * n_labels:
        return None
    outer, inner = ", ".join(map(repr, columns.subject_parts[:-1])), columns.subject_parts[-1]
    example = "" if cluster.distributed else f", such as {show(names[moved[:1]].tolist()[0])},"
    return Note(
        "movers",
        f"{count(int(n_moved), 'label')} in {inner!r}{example} can be found under more than one {outer}, at "
        f"different times. Each part was fitted as a separate {inner!r}. If they moved, or {outer} is "
        f"mistyped, give all rows of each the {outer} that it started in.",
    )


def _moved(data: Observations, label: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Those of the shared labels whose series follow one another, but for stray single rows."""
    at = np.flatnonzero(shared[label][data.subject])
    if not len(at):
        return at
    curve = data.subject[at]
    time = data.time[at] + (0.0 if data.first_visit is None else data.first_visit[curve])
    rows = pd.DataFrame({"label": label[curve], "curve": curve, "time": time})
    spans = rows.groupby(["label", "curve"]).time.agg(["min", "max", "size"]).reset_index()
    spans = spans[spans["size"] > 1].sort_values(["label", "min"])
    overlapping = spans.label[spans["min"] < spans.groupby("label")["max"].shift()]
    # Two series that both begin at one time are two patients, however short one of them is.
    starts = rows.groupby(["label", "curve"]).time.min().reset_index()
    together = starts.label[starts.duplicated(["label", "time"])]
    return np.setdiff1d(np.flatnonzero(shared), np.r_[overlapping, together])
