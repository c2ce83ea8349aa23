"""Further variance in a long gap of a curve that is otherwise measured densely, as when a sensor drops out.

Dense rows fix a spline's slope and curvature at the gap's edge, and the model carries those into the gap as
if they were sure to last. Real curves turn unseen. So the curve's swing from the straight line across the gap
is in doubt, and both that and its change across the gap may have come at any time. No estimate moves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.ramps import ramp
from jaxmixed.model.rows import Rows, Schedule

# A gap starts to count, and counts in full: at these multiples of the curve's median step, at these lengths
# in coefficients of its basis, and with so many visits in the curve.
STEPS, COEFFICIENTS, VISITS = (6.0, 12.0), (0.5, 1.5), (12, 24)
SAME_VISIT = 1e-3  # in coefficients
# The factors on a swing's square where it occurs, and on its mean square in the walk. They gave the best
# predictions in gaps that were cut out of real glucose monitors' days.
SWING_HERE, SWING_ANYWHERE = 0.5, 4.0
PROBES = 13
ORDERS = np.pi * np.arange(1, 7)  # of the sines that make up a random walk, tied at both ends


@dataclass(frozen=True, eq=False)
class OwnGaps:
    """The long gaps of the innermost curves, in order of curve and time."""

    first: np.ndarray  # the position of the row before each
    times: np.ndarray  # (gaps, 2): its start and end, within the cycle if there is one
    curve: np.ndarray
    weight: np.ndarray  # how far each counts

    @classmethod
    def of(cls, fit: Fitted, evidence: Rows, targets: Schedule) -> OwnGaps | None:
        """Those of the targets' curves; None if they have none, or if the fit is not one of `smooth`."""
        priors, basis = fit.model.priors, fit.model.bases[-1]
        if not priors or targets.owners_only or targets is evidence:
            return None
        dense = np.flatnonzero(evidence.index.sizes > VISITS[0])
        at = evidence.index.rows_of(dense[np.isin(dense, targets.subject)])[0] if len(dense) else dense
        if not len(at) or basis.size < 4:
            return None
        curve, times = evidence.subject[at], _in_cycle(fit, evidence.time[at])
        if np.any((np.diff(times) < 0) & (np.diff(curve) == 0)):
            order = np.lexsort((times, curve))
            at, times = at[order], times[order]
        steps = np.diff(np.interp(times, np.sort(basis.centres()), np.arange(basis.size)))
        first = np.flatnonzero((np.diff(curve) == 0) & (steps > SAME_VISIT))
        first = first[np.isin(curve[first], curve[first][steps[first] > COEFFICIENTS[0]])]
        curve, steps = curve[first], steps[first]
        _, starts, own, counts = np.unique(curve, return_index=True, return_inverse=True, return_counts=True)
        usual = steps[np.lexsort((steps, curve))][starts + counts // 2][own]
        weight = ramp(steps / usual, *STEPS) * ramp(steps, *COEFFICIENTS) * ramp(counts[own] + 1, *VISITS)
        if not len(kept := np.flatnonzero(weight)):
            return None
        return cls(at[first[kept]], times[first[kept, None] + np.arange(2)], curve[kept], weight[kept])

    def holding(self, curve: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the times that lie in a gap of their curve, and those gaps."""
        # Complex numbers sort by their real part, and then by the imaginary one.
        gap = np.searchsorted(self.curve + 1j * self.times[:, 0], curve + 1j * times) - 1
        inside = np.flatnonzero((gap >= 0) & (self.curve[gap] == curve) & (times < self.times[gap, 1]))
        return inside, gap[inside]

    @property
    def probes(self) -> np.ndarray:
        """(gaps, PROBES): times from each gap's start to its end."""
        return np.linspace(self.times[:, 0], self.times[:, 1], PROBES, axis=1)

    def lines(self, gap: np.ndarray, times: np.ndarray, probed: np.ndarray, derivative: int) -> np.ndarray:
        """For curves with these values at `probes`: the line across the gap, then a root of the walk."""
        (start, end), change = self.times[gap].T, probed[:, -1] - probed[:, 0]
        along, per_time = (times - start) / (end - start), 1 / (end - start)
        line = probed[:, 0] + along * change if derivative == 0 else change * per_time * (derivative == 1)
        swing = probed - np.linspace(probed[:, 0], probed[:, -1], PROBES, axis=1)
        size = np.sqrt(change**2 + SWING_ANYWHERE * np.mean(swing**2, axis=1)) * per_time**derivative
        sines = np.sin(np.outer(along, ORDERS) + derivative * np.pi / 2) * ORDERS ** (derivative - 1)
        return np.column_stack([line, sines * size[:, None]])

    def root(self, gap: np.ndarray, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """A root of the further covariance of a curve's `values` in these gaps."""
        swing = np.sqrt(SWING_HERE) * (values - lines[:, 0])
        return np.column_stack([swing, lines[:, 1:]]) * self.weight[gap, None]


def variance_in_gaps(
    fit: Fitted, evidence: Rows, targets: Schedule, derivative: int, estimate: np.ndarray
) -> np.ndarray | float:
    """The further variance of the curves' `estimate` at the targets."""
    if (gaps := OwnGaps.of(fit, evidence, targets)) is None:
        return 0.0
    times = _in_cycle(fit, targets.time)
    inside, gap = gaps.holding(targets.subject, times)
    if not len(inside):
        return 0.0

    def shared(at: Schedule, order: int) -> np.ndarray:
        """The part of a curve that other curves' rows tell of, and that a gap leaves sure."""
        if fit.model.within is None:
            return fit.conditioner.prior_curves(at, order)[0]
        return fit.conditioner.curves(evidence, replace(at, owners_only=True), order)[0]

    probes = replace(evidence.take(gaps.first.repeat(PROBES)), time=gaps.probes.ravel())
    probed = (fit.conditioner.curves(evidence, probes)[0] - shared(probes, 0)).reshape(-1, PROBES)[gap]
    within = targets.take(inside)
    lines = within.blended(lambda order: gaps.lines(gap, times[inside], probed, order), derivative)
    found = np.zeros(len(times))
    found[inside] = np.sum(gaps.root(gap, estimate[inside] - shared(within, derivative), lines) ** 2, axis=1)
    return found


def cov_in_gaps(fit: Fitted, gaps: OwnGaps, curves: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """The same for these curves' coefficients `coef`, which are taken as their values at the centres."""
    basis = fit.model.bases[-1]
    centres, found = _in_cycle(fit, basis.centres()), np.zeros((len(curves), basis.size, basis.size))
    inside, gap = gaps.holding(curves.repeat(basis.size), np.tile(centres, len(curves)))
    own, place = np.divmod(inside, basis.size)
    probed = np.einsum("gek,gk->ge", basis(gaps.probes[gap]), coef[own])
    root = gaps.root(gap, coef[own, place], gaps.lines(gap, centres[place], probed, 0))
    for part in np.split(np.arange(len(gap)), np.flatnonzero(np.diff(gap) | np.diff(own)) + 1):
        found[own[part, None], place[part, None], place[part]] = root[part] @ root[part].T
    return found


def _in_cycle(fit: Fitted, times: np.ndarray) -> np.ndarray:
    basis = fit.model.mean.basis
    return basis.low + (times - basis.low) % (basis.high - basis.low) if basis.periodic else times
