"""A visit at which subjects hardly differ, because their values are changes from it or percentages of it.

Such values are f(t) + e(t) − a (f(t₀) + e(t₀)), for a curve f and noise e. A change from baseline has a = 1,
and ordinary values have a = 0. Here a follows the spread at t₀ gradually, and what spread there is becomes a
noise of the baseline's own. So nothing hangs on values or times being exactly equal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.model.noise import Visit
from jaxmixed.model.ramps import ramp
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.selection.clocks import SAME_VISIT
from jaxmixed.selection.study import Study

# The spread at baseline, as a share of the noise beside it, at which a is 0 and at which it is 1. Ordinary
# values cannot spread less than their noise.
ORDINARY, FIXED = 0.9, 0.5
ATTENDANCE = (0.25, 0.5)  # likewise the share of subjects who are seen then,
SUBJECTS = (2.0, 3.0)  # and their number
ON_TIME = (0.3, 0.1)  # the share of the way to the next visit at which a row stops and starts to count as one
# The spread counts as larger by these factors: exp(CHANCE / √n) for n subjects, who may be alike by chance,
# and UNEXPECTED at a time that was picked for its small spread.
CHANCE, UNEXPECTED = 1.5, 3.0
REACH = 5.0  # of the baseline's rows, in their mean distances from its time
LEAST_SD = 0.01  # of its noise, as a share of the noise beside it
# A value is a gross error from this many times that noise, and this many times the third largest deviation.
GROSS, BEYOND_OTHERS = 8.0, 3.0
LEAST_SHARE = 1e-5  # of the ordinary noise's variance; with less the designs would be singular to rounding
ROUNDS = 6


@dataclass(frozen=True)
class Baseline:
    visit: Visit
    rise: float  # the time from it to the earliest of the next visits
    strength: float  # a
    variance: float  # of its own noise, on the scale of the study's rows
    exactness: float  # the share of that variance which its rows do not show

    def share(self, times: np.ndarray) -> np.ndarray:
        """How far rows at these times are fixed by definition, and so unlike the other rows."""
        return self.strength * self.visit.membership(times)

    def noise(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the ordinary noise's variance that is left at these times, and the variance added."""
        near = self.visit.nearness(times)
        return 1 - near * (1 - (1 - self.strength) ** 2) * (
            1 - LEAST_SHARE
        ), near * self.strength * self.variance


def find_baseline(study: Study, rows: Rows, robust: float) -> Baseline | None:
    """The visit that is most like a baseline, if any is at all. `rows` are whole subjects, in time order."""
    if study.period or study.response.approximate:
        return None
    least_step = SAME_VISIT[0] * float(np.ptp(study.time_range))
    judged = [_judged(rows, *each, least_step, study.cluster) for each in _candidates(study, rows).items()]
    found = max(filter(None, judged), key=lambda each: each.strength, default=None)
    return None if found is None else _with_noise(found, study, robust)


@dataclass(frozen=True)
class _Candidate:
    visit: Visit
    rise: float
    strength: float
    value: float
    spread: float  # of the noise beside it


def _candidates(study: Study, rows: Rows) -> dict[float, float]:
    """The first time, time 0, and the time at which rows are most alike; each with its handicap."""
    (first, last), cluster = study.time_range, study.cluster
    order, size, own = np.argsort(rows.time, kind="stable"), max(2, rows.n_subjects // 2), np.nan
    if len(order) > size:
        apart = np.r_[0, np.sqrt(np.abs(np.diff(rows.value[order]))).cumsum()]
        own = rows.time[order[np.argmin(apart[size:] - apart[:-size]) + size // 2]]
    calmest = cluster.gather(float(own))
    expected = dict.fromkeys([first, 0.0] if first < 0 <= last else [first], 1.0)
    return dict.fromkeys(calmest[np.isfinite(calmest)][:2].tolist(), UNEXPECTED) | expected


def _judged(
    rows: Rows, time: float, handicap: float, least_step: float, cluster: Cluster
) -> _Candidate | None:
    """The visit nearest to `time` as a baseline; None if it is an ordinary one."""
    nearest = _least_of_each(rows, np.abs(rows.time - time))
    time, since = _quantile(rows.time[nearest], 0.5, cluster), rows.time - rows.time[nearest][rows.subject]
    following = _next_rows(rows, since, least_step)
    gap, rise = (_quantile(np.abs(since[following]), share, cluster) for share in (0.5, 0.05))
    if not gap:
        return None
    offsets = np.abs(rows.time[nearest] - time)
    weights = ramp(offsets / gap, *ON_TIME)
    seen, n_subjects, jitter = cluster.sum([weights.sum(), len(weights), weights @ offsets])
    if not (attended := float(ramp(seen / n_subjects, *ATTENDANCE) * ramp(seen, *SUBJECTS))):
        return None

    along = (rows.time - time) / gap
    noise = _noise_beside(rows, following, since, along / np.hypot(1, along / 4), least_step, cluster)
    value = _quantile(rows.value[nearest[weights > 0]], 0.5, cluster)
    # Where the next visits are alike too, as before a response sets in, the whole study gives the scale.
    # But where most rows are alike, as with rare events, this visit is nothing special.
    apart = np.abs(rows.value - _quantile(rows.value, 0.5, cluster))
    whole = _typical_size(apart, cluster)
    floor = 1e-3 * _quantile(apart, 0.75, cluster) + 1e-150
    # Clipping makes a few values that are far off count as few.
    cap = _clipped_mean(noise, cluster) + floor
    here = weights @ np.minimum(np.abs(rows.value[nearest] - value), cap)
    here, there, count = cluster.sum([here, np.minimum(noise, cap).sum(), len(noise)])
    ratio = handicap * (here / seen + 2e-4 * whole) / (there / count + floor) * np.exp(CHANCE / np.sqrt(seen))
    if not (strength := attended * float(ramp(ratio, ORDINARY, FIXED))):
        return None
    reach = min(REACH * jitter / seen, ON_TIME[0] * gap) + least_step
    return _Candidate(Visit(time, float(reach), gap), rise, strength, value, float(np.hypot(cap, whole / 5)))


def _next_rows(rows: Rows, since: np.ndarray, least_step: float) -> np.ndarray:
    """Each subject's nearest row of another visit, if it has one. On a schedule, that is the later one."""
    away = np.where(np.abs(since) > least_step, np.maximum(since, -1.3 * since), np.inf)
    found = _least_of_each(rows, away)
    return found[np.isfinite(away[found])]


def _noise_beside(
    rows: Rows,
    following: np.ndarray,
    since: np.ndarray,
    along: np.ndarray,
    least_step: float,
    cluster: Cluster,
) -> np.ndarray:
    """Absolute deviations that are at least as large as the noise at the `following` rows.

    They are those rows' own, or those of the steps to the visits after them, whichever are smaller.
    """
    covariates, first = rows.take(following).covariates, np.zeros(rows.n_subjects, dtype=np.intp)
    own = _residual_sizes(rows.value[following], along[following], covariates, cluster)
    first[rows.subject[following]] = following
    onward = np.where(np.abs(since) > least_step, since - since[first][rows.subject], 0)
    second = _next_rows(rows, onward, least_step)
    if cluster.sum(len(second) - len(following) / 2) < 0:
        return own
    steps = (rows.value[second] - rows.value[first[rows.subject[second]]]) / np.sqrt(2)
    of_steps = _residual_sizes(steps, along[second], rows.take(second).covariates, cluster)
    return min(own, of_steps, key=lambda sizes: _clipped_mean(sizes, cluster))


def _with_noise(found: _Candidate, study: Study, robust: float) -> Baseline:
    """Estimates the baseline's noise from all the study's rows."""
    rows, cluster = study.rows, study.cluster
    at = np.flatnonzero(weights := found.visit.membership(rows.time))
    weights, sizes = weights[at], np.abs(rows.value[at] - found.value) / found.spread
    if robust:
        largest = np.sort(cluster.gather(np.sort(np.r_[np.zeros(3), sizes * weights])[-3:]).ravel())
        sizes *= ramp(robust * sizes / max(GROSS, BEYOND_OTHERS * largest[-3]), 2, 1)
    count, squares, fourths = cluster.sum([weights.sum(), weights @ sizes**2, weights @ sizes**4])
    # For normal deviations the two agree. The second keeps a few among exact values from seeming extreme.
    variance = max(squares / count, fourths / (3 * squares + 1e-300)) + LEAST_SD**2
    exactness = found.strength * (1 - squares / count / variance)
    return Baseline(
        found.visit, found.rise, found.strength, float(variance * found.spread**2), float(exactness)
    )


def _least_of_each(rows: Rows, sizes: np.ndarray) -> np.ndarray:
    """The position of each subject's first row of least size."""
    if not len(sizes):
        return np.zeros(0, dtype=np.intp)
    at = np.flatnonzero(sizes == np.minimum.reduceat(sizes, rows.index.starts)[rows.subject])
    return at[np.diff(rows.subject[at], prepend=-1) > 0]


def _quantile(values: np.ndarray, share: float, cluster: Cluster) -> float:
    """The median of the processes' quantiles; 0 without values."""
    found = cluster.gather(float(np.quantile(values, share)) if len(values) else np.nan)
    return float(np.median(found[np.isfinite(found)])) if np.isfinite(found).any() else 0.0


def _clipped_mean(sizes: np.ndarray, cluster: Cluster) -> float:
    """The mean of `sizes`, which a few gross errors cannot move."""
    most = 2 * _quantile(sizes, 0.9, cluster)
    total, count = cluster.sum([np.minimum(sizes, most).sum(), len(sizes)])
    return float(total / count)


def _typical_size(sizes: np.ndarray, cluster: Cluster) -> float:
    """Like `_clipped_mean`, but also where nearly all of `sizes` are zero."""
    most = _quantile(sizes, 0.98, cluster)
    clipped, total, count = cluster.sum([np.minimum(sizes, most).sum(), sizes.sum(), len(sizes)])
    return float((clipped + 1e-4 * total) / count)


def _residual_sizes(
    values: np.ndarray, times: np.ndarray, covariates: np.ndarray | None, cluster: Cluster
) -> np.ndarray:
    """From the least absolute deviations fit of covariates and a parabola in `times`, which are about 1."""
    others = np.zeros((len(values), 0)) if covariates is None else covariates
    design, count = np.column_stack([np.ones(len(values)), times, times**2, others]), cluster.sum(len(values))
    design[:, 1:] -= cluster.sum(design[:, 1:].sum(axis=0)) / count
    design[:, 3:] /= np.sqrt(cluster.sum(np.sum(design[:, 3:] ** 2, axis=0)) / count) + 1e-150
    values = values - _quantile(values, 0.5, cluster)
    sizes, least = np.abs(values), 0.1 * _quantile(np.abs(values), 0.75, cluster) + 1e-150
    for _ in range(ROUNDS):
        sums = cluster.sum(design.T * (least / np.maximum(sizes, least)) @ np.column_stack([design, values]))
        coef = np.linalg.solve(sums[:, :-1] + 1e-3 * sums[0, 0] * np.eye(len(sums)), sums[:, -1])
        sizes = np.abs(values - design @ coef)
    return sizes
