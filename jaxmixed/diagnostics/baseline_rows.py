"""A baseline that is both a row and a covariate.

The covariate fits that row exactly, which pins its effect and undoes the adjustment at all other times.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.diagnostics.evidence import is_significant, unexplained_by_ranks
from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

FEWEST_SUBJECTS = 6
# The covariate must miss at most this share of what it misses in the visit after the baseline.
CLOSER = 0.1
MOSTLY = 0.9  # of the subjects


def baseline_as_covariate(data: Observations, rows: SampledRows, cluster: Cluster) -> Note | None:
    """The covariate is the value at baseline, on any scale."""
    columns = _of_subjects(data, rows)
    own = [x is not None and any(_copies(x, *pair) for pair in _baselines(rows)) for x in columns.values()]
    if not (name := _agreed(list(columns), own, rows, cluster)):
        return None
    return Note(
        "baseline_row",
        f"Covariate {name!r} is the {data.columns.value!r} at baseline, which is also among the rows. It "
        "fits those rows exactly, and that undoes the adjustment for it at the other times. Drop the "
        f"baseline rows and keep {name!r}, or keep the rows and leave {name!r} out.",
    )


def baseline_of_changes(fit: Fitted, rows: SampledRows) -> Note | None:
    """The values are changes from baseline, and a constant effect has to hold at baseline too."""
    design, data = fit.model.mean, fit.subject_data("This")
    if design.onset is not None or not design.constant_names or fit.model.response.family:
        return None
    columns = _of_subjects(data, rows)
    fixed = any(_is_fixed(*pair) for pair in _baselines(rows))
    own = [
        fixed and x is not None and len(np.unique(x)) > 2 and any(name in c for c in design.constant_names)
        for name, x in columns.items()
    ]
    if not (name := _agreed(list(columns), own, rows, fit.cluster)):
        return None
    return Note(
        "baseline_row",
        f"The subjects have one {data.columns.value!r} at baseline, as a change from baseline has. Covariate "
        f"{name!r} can have no effect in those rows, which undoes the adjustment for it at the other times. "
        "Drop the baseline rows.",
    )


def _of_subjects(data: Observations, rows: SampledRows) -> dict[str, np.ndarray | None]:
    """Each covariate's value for each subject; None unless it is a number that no subject changes."""
    found: dict[str, np.ndarray | None] = dict.fromkeys(data.columns.covariates)
    for name in found:
        assert data.covariates is not None
        if pd.api.types.is_numeric_dtype(column := data.covariates[name].take(rows.positions)):
            values = column.to_numpy(dtype=float)
            firsts = values[np.diff(rows.subject, prepend=-1) > 0]
            found[name] = firsts if np.array_equal(values, firsts[rows.subject]) else None
    return found


def _baselines(rows: SampledRows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each usual meaning of a baseline: the subjects that have one, its values, and the next visit's."""
    subject, value = rows.visit_subject, rows.visit_sums(rows.value) / rows.visit_sizes
    time = rows.time[np.diff(rows.visit, prepend=-1) > 0]
    place = np.arange(len(subject)) - np.searchsorted(subject, subject)
    followed = np.append(np.diff(subject) == 0, False)[: len(subject)]
    run_in = time <= 0
    last_of_run_in = run_in & ~np.roll(run_in, -1)
    at_start = (place == 0) & (time <= np.median(time[place == 0])) if len(time) else run_in
    # Subjects who missed the baseline start late. Where all start at their own times, all count.
    for chosen in (place == 0, at_start, place == 1, place < 2, last_of_run_in, run_in):
        last = np.flatnonzero(chosen & followed & ~np.roll(chosen, -1))
        if len(last) >= FEWEST_SUBJECTS:
            own = subject[last]
            means = np.bincount(subject, value * chosen)[own] / np.bincount(subject, chosen)[own]
            yield own, means, value[last + 1]


def _copies(covariate: np.ndarray, subjects: np.ndarray, baseline: np.ndarray, later: np.ndarray) -> bool:
    here, there = (unexplained_by_ranks(covariate[subjects], values) for values in (baseline, later))
    equal = [np.isclose(covariate[subjects], values, 1e-6, 0).mean() for values in (baseline, later)]
    if (
        equal[0] >= MOSTLY
        and equal[1] < 1 / 2
        and np.unique_counts(baseline).counts.max() < len(subjects) / 2
    ):
        return True
    # Fisher's z, for correlations near 1. Ranks cannot show less than one exchange of neighbours.
    least = 24 / len(subjects) ** 3
    z = np.log((there + least) / (here + least)) / 2 * np.sqrt((len(subjects) - 3) / 2)
    return here < CLOSER * there and is_significant(z)


def _is_fixed(subjects: np.ndarray, baseline: np.ndarray, later: np.ndarray) -> bool:
    apart = [np.abs(values - np.median(values)) for values in (baseline, later)]
    return bool(np.quantile(apart[0], MOSTLY) < 0.05 * np.median(apart[1]))


def _agreed(names: list[str], own: list[bool], rows: SampledRows, cluster: Cluster) -> str | None:
    """The first column that was found in the processes with most of the rows."""
    *found, n_rows = cluster.sum(len(rows.time) * np.array([*own, True], dtype=float))
    return next((name for name, share in zip(names, found, strict=True) if share > n_rows / 2), None)
