"""Which pairs of times lie within one subject's follow-up, in a summary that holds no subject's rows."""

from __future__ import annotations

import numpy as np

from jaxmixed.fitted.record import Fitted
from jaxmixed.model.basis import Basis

N_CELLS = 200


def _cells(times: np.ndarray, basis: Basis) -> np.ndarray:
    # The nudge keeps a time on a border in one cell, whatever its units round it to.
    position = (basis.wrap(times) - basis.low) / (basis.high - basis.low) * N_CELLS + 1e-6
    return np.clip(position, 0, N_CELLS - 1).astype(np.int64)


def time_spans(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's first and last time; with a period, within the cycle."""
    data = fit.subject_data("This")
    times = fit.model.random.wrap(data.time)
    first, last = np.full(data.n_subjects, np.inf), np.full(data.n_subjects, -np.inf)
    np.minimum.at(first, data.subject, times)
    np.maximum.at(last, data.subject, times)
    return first, last


def reach_of(fit: Fitted) -> np.ndarray:
    """For each equal cell of the domain, the last cell of any subject first seen by then; −1 for none."""
    if fit.saved is not None:
        return fit.saved.reach
    (first, last), basis = time_spans(fit), fit.model.random
    reach = np.full(N_CELLS, -1, dtype=np.int64)
    np.maximum.at(reach, _cells(first, basis), _cells(last, basis))
    return np.maximum.accumulate(reach)


def spanned_pairs(reach: np.ndarray, basis: Basis, times: np.ndarray) -> np.ndarray:
    cells = _cells(times, basis)
    reached = reach[cells, None] >= cells
    return np.where(cells[:, None] <= cells, reached, reached.T)
