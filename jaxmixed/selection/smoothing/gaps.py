"""Further variance for what happens in a long gap, where nobody is measured.

A change across the gap that the slopes on either side do not foretell may have come at any time. So a curve
may also wander there, like a random walk with a step of that size. No row sees this: only intervals change.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.fitted.weighing import in_time_order
from jaxmixed.model.basis import Basis
from jaxmixed.selection.clocks import SAME_VISIT
from jaxmixed.selection.smoothing.layout import Layout

CELLS = 512  # of the clock
# A schedule that thins out steadily has gaps up to about this many times their neighbours.
ORDINARY = 1.5
MODES = 3


class Gap(NamedTuple):
    start: float
    end: float
    beside: float  # the usual time between visits on either side

    def surprise(self, basis: Basis, curves: np.ndarray) -> float:
        """The size of the change across the gap, or what of it the slopes on either side do not foretell."""
        ends = [self.start - self.beside, self.start, self.end, self.end + self.beside]
        times = np.clip(ends, basis.low, basis.high)
        (before, across, after), steps = np.diff(basis(times), axis=0) @ curves, np.diff(times)
        foretold = (before + after) / (steps[0] + steps[2]) * steps[1]
        return float(min(np.linalg.norm(across), np.linalg.norm(across - foretold)))


def long_gaps(layout: Layout) -> list[Gap]:
    """The stretches without visits that are unusually long, judged by all the study's rows."""
    clock, total, basis = layout.clock, layout.subsample.cluster.sum, layout.mean.basis
    rows, edges = layout.subsample.study.rows, clock.times_at(np.linspace(0, 1, CELLS + 1))
    times = basis.low + (rows.time - basis.low) % (basis.high - basis.low) if basis.periodic else rows.time
    seen = np.flatnonzero(total(np.histogram(times, edges)[0]))
    wide = np.flatnonzero(np.diff(seen) > CELLS / basis.size)
    if not len(wide):
        return []
    order, least_step = in_time_order(rows), np.sqrt(np.prod(SAME_VISIT)) * (basis.high - basis.low)
    times, subject = times[order], rows.subject[order]
    steps = np.where(subject[1:] == subject[:-1], np.diff(times), np.nan)
    onward = ~(np.abs(steps) <= least_step)
    starts, steps = times[:-1][onward], steps[onward]
    log_steps, gaps = np.r_[np.nan, np.log(np.where(steps > 0, steps, np.nan)), np.nan], []
    for start, end in zip(edges[seen[wide] + 1], edges[seen[wide + 1]], strict=True):
        across = np.flatnonzero((starts <= start) & (starts + steps > (start + end) / 2))
        beside = log_steps[np.r_[across, across + 2]]
        count, logs = total([np.isfinite(beside).sum(), np.nansum(beside)])
        if count and end - start > ORDINARY * np.exp(logs / count):
            gaps.append(Gap(start, end, np.exp(logs / count)))
    return gaps


def gap_factor(gaps: list[Gap], basis: Basis, curves: np.ndarray, layout: Layout) -> np.ndarray:
    """A factor of the covariance to add to coefficients whose second moment is `curves` @ `curves`ᵀ."""
    columns, order = [np.zeros((basis.size, 0))], np.pi * np.arange(1, MODES + 1)
    for gap in gaps:
        size = gap.surprise(basis, curves) * np.sqrt(1 - ORDINARY * gap.beside / (gap.end - gap.start))
        first, last = layout.clock([gap.start, gap.end])
        along = np.clip((layout.clock(basis.centres()) - first) / (last - first), 0, 1)
        columns.append(size * np.sqrt(2) * np.sin(np.outer(along, order)) / order)
    factor = np.hstack(columns)
    if not gaps:
        return factor
    # Tails of the splines reach the visits, where this must vanish or it would serve as noise.
    subsample, design = layout.subsample, basis(layout.subsample.rows.time)
    seen = subsample.cluster.sum(design.T @ design)
    seen = seen + subsample.n_obs * np.outer(*[layout.at_baseline(basis)] * 2)
    return np.linalg.solve(np.eye(basis.size) + 1e3 * basis.size / subsample.n_obs * seen, factor)
