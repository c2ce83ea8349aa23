"""Which pairs of times lie within one subject's follow-up, in a summary that holds no subject's rows."""

from __future__ import annotations

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.basis import Basis

N_CELLS = 200


def _cells(times: np.ndarray, basis: Basis) -> np.ndarray:
    # The nudge keeps a time on a border in one cell, whatever its units round it to.
    position = (basis.wrap(times) - basis.low) / (basis.high - basis.low) * N_CELLS + 1e-6
    return np.clip(position, 0, N_CELLS - 1).astype(np.int64)


def time_spans(fit: Fitted, owners: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's first and last time; with a period, within the cycle. `owners` is as in `Schedule`."""
    data = fit.subject_data("This")
    times = fit.model.random.wrap(data.time)
    codes, n = (fit.rows.owner, fit.rows.n_owners) if owners else (data.subject, data.n_subjects)
    first, last = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(first, codes, times)
    np.maximum.at(last, codes, times)
    return first, last


def reach_of(fit: Fitted, groups: np.ndarray | None = None) -> np.ndarray:
    """By level and equal cell of the domain, the last cell of any subject first seen by then, or −1.

    With `groups`, only their subjects count, if the fit has its rows.
    """
    if fit.saved is not None and (groups is None or fit.data is None):
        return fit.saved.reach
    reach = np.full((len(fit.model.bases), N_CELLS), -1, dtype=np.int64)
    for level, own in enumerate(reach):
        spans = np.array(time_spans(fit, owners=not level))
        if groups is not None:
            counted = np.isin(fit.rows.owner_groups, groups)
            spans = spans[:, counted[fit.rows.owners] if level else counted]
        np.maximum.at(own, *_cells(spans, fit.model.random))
    return np.maximum.accumulate(reach, axis=1)


def spanned_pairs(reach: np.ndarray, basis: Basis, times: np.ndarray) -> np.ndarray:
    cells = _cells(times, basis)
    reached = reach[cells, None] >= cells
    return np.where(cells[:, None] <= cells, reached, reached.T)
