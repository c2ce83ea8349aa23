"""Peaks, crossings and times above a level of curves that are known on a grid, along the last axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Peaks(NamedTuple):
    value: np.ndarray
    time: np.ndarray
    inside: np.ndarray  # the peak is not at an end of the grid


def peaks(values: np.ndarray, times: np.ndarray, cyclic: bool, sign: int = 1, corners: bool = False) -> Peaks:
    """The highest points, or with `sign=-1` the lowest, by a parabola through the three nearest.

    Curves of straight lines have theirs at `corners`, which are on the grid.
    """
    last, index = len(times) - 1, values.argmax(axis=-1) if sign > 0 else values.argmin(axis=-1)
    if corners:
        top = np.take_along_axis(values, index[..., None], axis=-1)[..., 0]
        return Peaks(top, times[index], (index > 0) & (index < last) | cyclic)
    place = np.arange(len(times))
    # On a cycle the two ends are one point, whose neighbours lie on both sides.
    middle = place % last if cyclic else np.clip(place, 1, last - 1)
    earlier, later = (middle - 1) % last, middle + 1
    steps = np.diff(times)
    before, after = ((steps[at] / steps.max()).astype(values.dtype).take(index) for at in (earlier, middle))
    flat, starts = values.reshape(-1), np.arange(0, values.size, last + 1).reshape(index.shape)
    left, centre, right = (flat.take(starts + at.take(index)) for at in (earlier, middle, later))
    rise, fall = (centre - left) / before, (right - centre) / after
    curvature = (fall - rise) / (before + after)
    slope = rise + curvature * before
    # Without a curvature the right way, the quotient is infinite and the curve goes on to an end.
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = sign * slope / np.abs(np.minimum(2 * sign * curvature, 0))
    inside = (-before < shift) & (shift < after) | cyclic
    shift = np.fmin(np.fmax(shift, -before), after)
    time = times[middle].take(index) + steps.max() * shift
    if not cyclic:  # an end is given exactly
        time = np.where(inside, time, np.where(shift > 0, times[-1], times[0]))
    return Peaks(centre + shift * (slope + curvature * shift), time, inside)


def first_crossing(
    values: np.ndarray, times: np.ndarray, level: float, rising: np.ndarray, cyclic: bool
) -> np.ndarray:
    """When each draw first reaches the level: infinite if never, and the start if it is there already.

    A cycle has no before, so there the curve must come from the other side.
    """
    beyond = (values >= level) == rising[:, None, None]
    if cyclic:
        beyond[..., 1:] &= ~beyond[..., :-1]
        beyond[..., 0] = False
    index = beyond.argmax(axis=-1)
    flat, starts = values.reshape(-1), np.arange(0, values.size, len(times)).reshape(index.shape)
    earlier = np.maximum(index - 1, 0)
    left, right = flat.take(starts + earlier), flat.take(starts + index)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(index > 0, (level - left) / (right - left), 0)
    found = times[earlier] + share * (times[index] - times[earlier])
    return np.where(beyond.reshape(-1).take(starts + index), found, np.inf)


def time_above(values: np.ndarray, times: np.ndarray, level: float) -> np.ndarray:
    """How long each draw is above the level, with straight lines between the points of the grid."""
    above, steps = values > level, np.diff(times)
    total = (above[..., :-1] & above[..., 1:]).astype(np.float64) @ steps
    *draws, step = np.nonzero(above[..., :-1] != above[..., 1:])
    left, right = values[(*draws, step)], values[(*draws, step + 1)]
    np.add.at(total, tuple(draws), steps[step] * (np.maximum(left, right) - level) / np.abs(right - left))
    return total
