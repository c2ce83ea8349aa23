"""A measurement must not be judged by rows that include it. One that is among them gets the earlier ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.conditioning import with_new_curves
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.fitted.weighing import weighed
from jaxmixed.estimation.sites.propagation import stood_in
from jaxmixed.inference.curves.evidence import as_measured
from jaxmixed.model.rows import RowIndex, Rows, Schedule

PAIRS_AT_ONCE, MOST_PAIRS = 1 << 18, 50_000_000
# Of a number's size, as a file keeps only 15 digits; and of the numbers' spread, for those near zero.
ROUNDING, NEGLIGIBLE = 1e-14, 1e-9


def without_themselves(
    fit: Fitted, evidence: Rows, targets: Schedule, values: np.ndarray
) -> Iterator[tuple[np.ndarray, Rows, Schedule]]:
    """Places among the targets, with their evidence. Those of which nothing earlier is known are left out."""
    known, targets = as_measured(evidence), replace(targets, owners=evidence.owners)
    (times, known_times), both = _merged(targets.time, known.time), _merged(values, known.value)
    among = pd.MultiIndex.from_arrays([targets.subject, times, both[0]]).isin(
        pd.MultiIndex.from_arrays([known.subject, known_times, both[1]])
    )
    if len(others := np.flatnonzero(~among)):
        yield others, evidence, targets.take(others)
    places, index = np.flatnonzero(among), RowIndex.of(known.owner, known.n_owners)
    pairs = index.sizes[targets.owner[places]].cumsum()
    if len(pairs) and pairs[-1] > MOST_PAIRS:
        raise DataError(
            f"{len(places):,} of these rows are already known, and judging each by its earlier rows would "
            "take too long. Give fewer at a time, or use outliers() for the rows of the fit."
        )
    for part in np.split(places, np.flatnonzero(np.diff(pairs // PAIRS_AT_ONCE)) + 1):
        yield from _given_earlier(fit, known, index, targets.take(part), part, (times[part], known_times))


def _merged(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """The ranks of both arrays' numbers among all of them, shared by those that differ by rounding."""
    distinct, ranks = np.unique(np.r_[first, second], return_inverse=True)
    rounding = ROUNDING * np.maximum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
    if len(distinct):
        rounding += NEGLIGIBLE * np.nanmedian(np.abs(distinct - distinct[len(distinct) // 2]))
    return np.split(np.r_[0, np.cumsum(~(np.diff(distinct) <= rounding))][ranks], [len(first)])


def _given_earlier(
    fit: Fitted,
    known: Rows,
    index: RowIndex,
    targets: Schedule,
    places: np.ndarray,
    ranks: tuple[np.ndarray, np.ndarray],
) -> Iterator[tuple[np.ndarray, Rows, Schedule]]:
    """Each target becomes a subject of its own. With two levels it keeps all of the other inner curves.

    `ranks` are those of the targets' times and of the known rows'.
    """
    positions, target = index.rows_of(targets.owner)
    is_own = known.subject[positions] == targets.subject[target]
    kept = ~is_own | (ranks[1][positions] < ranks[0][target])
    if not kept.any():
        return
    rows, is_own = replace(known.subset(positions[kept]), trust=None, scales=None), is_own[kept]
    served, owner = np.unique(target[kept], return_inverse=True)
    _, first, curve = np.unique(
        owner * known.n_subjects + rows.subject, return_index=True, return_inverse=True
    )
    rows = replace(
        rows, subject=curve, n_subjects=len(first), owners=None if known.owners is None else owner[first]
    )
    rows = weighed(fit.conditioner, stood_in(fit.model, fit.estimates, rows))
    codes = len(first) + np.arange(len(served))
    codes[owner[is_own]] = curve[is_own]
    rows = rows if rows.owners is None else with_new_curves(rows)
    yield (
        places[served],
        rows,
        replace(targets.take(served), subject=codes, n_subjects=rows.n_subjects, owners=None),
    )
