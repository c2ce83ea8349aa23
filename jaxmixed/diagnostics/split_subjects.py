"""A column that splits subjects into separate series over the same times: reused labels, or several days.

Take two successive rows of a subject that agree in the column, and a row between them that does not. On a
single curve, the distance between the outer two is on average at least a third of the three distances. A
subject who changes group for good, as in a crossover trial, has no such rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.diagnostics.evidence import STRONG_CORRELATION, is_significant
from jaxmixed.diagnostics.sample import SampledResiduals, SampledRows, scattered
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note

MOST_COLUMNS = 40
TIME_BINS = 12
SMALLEST_SHARE = 0.1  # triples for each row
# The variance of the outer distance's share in a triple of like rows, raised by half as triples overlap.
NULL_VARIANCE = 1.5 / 36


class Triples(NamedTuple):
    """Sums over a column's triples, of distances between the rows' deviations from the mean."""

    levels: int
    number: int
    shortfall: float  # of the outer distance's share, from a third
    within: float  # between the outer two
    across: float  # from them to the middle one
    strangers: float  # from them to the middle one of another triple


def split_subjects(fit: Fitted, residuals: SampledResiduals, table: pd.DataFrame | None) -> Note | None:
    rows = residuals.rows
    own = {
        str(name): triples
        for name, levels in _splitting_columns(fit.subject_data("This"), rows, table)
        if (triples := _triples(levels, residuals))
    }
    shares, n_rows = fit.cluster.gather_json("triples", own), fit.cluster.sum(len(rows.time))
    names = dict.fromkeys(name for share in shares for name in share)
    found = {name: Triples(*np.sum([s[name] for s in shares if name in s], axis=0)) for name in names}
    splits = {
        name: triples
        for name, triples in found.items()
        if triples.number >= SMALLEST_SHARE * n_rows
        and triples.within**2 < (1 - STRONG_CORRELATION) * triples.across**2
        and is_significant(triples.shortfall / np.sqrt(NULL_VARIANCE * triples.number), len(found))
    }
    if not splits:
        return None
    # Of columns that split alike, such as the group and the age at entry, the simplest is the cause.
    name = min(splits, key=lambda name: (-round(splits[name].shortfall, 6), splits[name].levels))
    return _note(fit, name, splits[name])


def _splitting_columns(
    data: Observations, rows: SampledRows, table: pd.DataFrame | None
) -> Iterator[tuple[Any, np.ndarray]]:
    """The columns that vary within subjects, yet repeat within them, with their sampled rows' levels."""
    if table is None or not len(rows.time):
        return
    roles = {*data.columns.subject_names, data.columns.time, data.columns.value, data.columns.weights}
    roles |= {data.columns.size, data.columns.censored}
    others = [j for j, name in enumerate(table.columns) if name not in roles]
    others.sort(key=lambda j: table.columns[j] not in data.columns.covariates)
    at = rows.positions if data.kept is None else data.kept[rows.positions]
    same_subject = np.diff(rows.subject) == 0
    for j in others[:MOST_COLUMNS]:
        try:
            levels, distinct = pd.factorize(table.iloc[:, j].take(at), sort=True)
        except (TypeError, NotImplementedError):  # cells that are lists, say
            continue
        if 2 * len(distinct) <= len(at) and np.diff(levels)[same_subject].any():
            yield table.columns[j], levels + 1  # missing cells, at −1, are a level too


def _triples(levels: np.ndarray, residuals: SampledResiduals) -> Triples | None:
    order = np.lexsort((levels, residuals.rows.visit))
    subject, time, levels = residuals.rows.subject, residuals.rows.time, levels[order]
    series = subject * (levels.max() + 1) + levels
    by_series = np.argsort(series, kind="stable")
    straddles = (np.diff(series[by_series]) == 0) & (np.diff(by_series) > 1)
    if not straddles.any():
        return None
    first, last = by_series[:-1][straddles], by_series[1:][straddles]
    middle = (first + last) // 2

    def distances(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.abs(
            [values[first] - values[last], values[first] - values[others], values[last] - values[others]]
        )

    # A column's effect on the mean must not count, and nor must one that is made from the values, such as
    # "above the limit", whose removal would part neighbours. So the rows must stand apart both ways.
    plain = residuals.from_mean[order]
    centred = _centred(plain, levels, time)
    before, after = distances(plain, middle), distances(centred, middle)
    shortfall = min(_shortfall(before), _shortfall(after))
    across = min(before[1:].sum(), after[1:].sum()) / 2
    strangers = distances(centred, scattered(middle))[1:].sum() / 2
    sums = map(float, (shortfall, after[0].sum(), across, strangers))
    return Triples(int(levels.max()), len(middle), *sums)


def _shortfall(distances: np.ndarray) -> float:
    total = distances.sum(axis=0)
    return np.sum(1 / 3 - distances[0, total > 0] / total[total > 0])


def _centred(values: np.ndarray, levels: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The values less the mean of their level around their time, where enough rows give one."""
    cells = levels * TIME_BINS + np.searchsorted(np.sort(time), time) * TIME_BINS // len(time)
    sizes = np.bincount(cells)[cells]
    return values - np.where(sizes > 2, np.bincount(cells, values)[cells] / sizes, 0)


def _note(fit: Fitted, name: str, triples: Triples) -> Note:
    columns = fit.description.columns
    correlation = 1 - (triples.across / triples.strangers) ** 2
    if correlation < STRONG_CORRELATION:
        return Note(
            "reused_labels",
            f"Labels in {columns.subject!r} may be reused for each {name!r}: one label has a series for each "
            "over the same times, and these are hardly correlated, like different subjects or unrelated "
            "sessions. They were fitted as one curve, which inflates the noise. To keep them apart, give "
            f"subject={[name, *columns.subject_names]}.",
        )
    return Note(
        "several_series",
        f"Times repeat or overlap within subjects, with a series for each {name!r}, and residuals are "
        "correlated along each series. They count as independent, so the intervals are too narrow. Give "
        + (f"subject={list(columns.subject_names)} and " if columns.nested else "")
        + f"within={name!r} for a curve for each series within its subject, or average the series.",
    )
