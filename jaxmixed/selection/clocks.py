"""Clocks that follow a study's visits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmixed.model.clock import Clock
from jaxmixed.model.ramps import ramp

if TYPE_CHECKING:
    from jaxmixed.selection.study import Study

# Shares of the domain at which a clock is tabulated. Schedules crowd at the start, if anywhere.
_GRID = np.unique(np.concatenate([np.linspace(0, 1, 401), np.geomspace(1e-5, 1, 300)]))
_SAME_TIME = 1e-9  # of the domain
# Under priors, a step of this share of the domain is none, and one of that share leads to another visit.
SAME_VISIT = (2e-5, 4e-4)
_SAME_CLOCK = 0.05  # the largest difference between the readings of two clocks that count as one
_RANK_SHARE = 0.7


def candidate_clocks(study: Study, gradual: bool = False) -> list[Clock]:
    """The clocks that `study.knots` allows, the most visit-like last.

    If `gradual`, rows at nearly the same time count as nearly one visit.
    """
    if isinstance(study.knots, tuple):
        return [Clock.through(*study.domain, study.knots)]
    clocks = [Clock.linear(*study.domain)]
    if study.knots == "equal":
        return clocks
    rank = _ranks(study, gradual)
    blend = _RANK_SHARE * rank + (1 - _RANK_SHARE) * _GRID
    if study.knots == "visits":
        return [_tabulated(study, blend)]
    taken = [_GRID]
    for readings in [blend] if study.period else [_matched_logarithm(rank), blend]:
        if all(np.abs(readings - other).max() > _SAME_CLOCK for other in taken):
            taken.append(readings)
            clocks.append(_tabulated(study, readings))
    return clocks


def rank_clock(study: Study) -> Clock:
    """Time counted in visits: the mean, over the gaps between a subject's visits, of a ramp across the gap.

    Unlike quantiles of the times, it takes no notice of jitter around scheduled visits.
    """
    return _tabulated(study, _ranks(study))


def _tabulated(study: Study, readings: np.ndarray) -> Clock:
    low, high = study.domain
    # Far from the origin, neighbours on the grid can round to one time.
    times, first = np.unique(low * (1 - _GRID) + high * _GRID, return_index=True)
    inside = (low < times) & (times < high)
    return Clock(np.r_[low, times[inside], high], np.r_[0.0, readings[first][inside], 1.0])


def _ranks(study: Study, gradual: bool = False) -> np.ndarray:
    """The rank clock's readings on the grid."""
    starts, ends = _gaps(study)
    slopes = (ramp(ends - starts, *SAME_VISIT) if gradual else 1) / (ends - starts)
    if study.period:  # what a ramp climbs after the end of the cycle, it climbs at its start
        over = ends > 1
        starts, ends = np.r_[starts, starts[over] - 1], np.r_[ends, ends[over] - 1]
        slopes = np.r_[slopes, slopes[over]]
    total = study.cluster.sum(_hinges(starts, slopes) - _hinges(ends, slopes))
    total = np.maximum.accumulate(total - total[0])
    if total[-1] == 0:
        return _GRID
    return (1 - 1e-6) * total / total[-1] + 1e-6 * _GRID  # it must not stand still where nobody is followed


def _gaps(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Where each gap between a subject's successive visits starts and ends, as shares of the domain."""
    low, high = study.domain
    subject, unit = study.data.subject, (study.data.time - low) / (high - low)
    if study.period:
        unit %= 1
    same = subject[1:] == subject[:-1]
    if (subject[1:] < subject[:-1]).any() or (same & (unit[1:] < unit[:-1])).any():
        order = np.argsort(2.0 * subject + unit)  # several times faster than sorting by two keys
        subject, unit = subject[order], unit[order]
        same = subject[1:] == subject[:-1]
    starts, ends = unit[:-1][same], unit[1:][same]
    if study.period and len(unit):
        starts, ends = np.r_[starts, unit[np.r_[~same, True]]], np.r_[ends, unit[np.r_[True, ~same]] + 1]
    apart = ends - starts > _SAME_TIME
    return starts[apart], ends[apart]


def _hinges(corners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Σ slope · max(x − corner, 0) for each x of the grid."""
    cell, cells = np.searchsorted(_GRID, corners), len(_GRID) + 1
    slope, offset = (np.bincount(cell, each, cells).cumsum()[:-1] for each in (slopes, slopes * corners))
    return _GRID * slope - offset


def _matched_logarithm(rank: np.ndarray) -> np.ndarray:
    """log(1 + x / c), scaled to end at 1, with the c that comes closest to `rank` at the visits."""
    scales = np.geomspace(1e-4, 10, 41)[:, None]
    logarithms = np.log1p(_GRID / scales) / np.log1p(1 / scales)
    return logarithms[np.argmin((logarithms - rank) ** 2 @ np.gradient(rank))]
