"""The gaps between subjects' visits, and how far a fit's curves swing across them.

The likelihood and the criteria see curves only at the rows, so nothing else would tell. A curve's swing is
its distance from the straight line between its values at the two ends of a gap. If its standard deviation is
at most s all the way, that of the swing is at most 2 s, whatever the correlations. So a swing of more than
twice the largest standard deviation at the visits is variation that no visit has seen.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.notes import Note
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.study import Study

CELLS = 64  # the rows in one cell of the study's clock count as one visit
PROBES = np.array([[0.15], [0.3], [0.5], [0.7], [0.85]])  # shares of a gap
# In standard deviations of the values. A wave seen three times a cycle overshoots by up to 0.71.
OVERSHOOT = 0.75


class Swing(NamedTuple):
    """The largest swing of a fit. Above 1, the data do not determine its curves between the visits."""

    size: float = 0.0
    time: float = 0.0
    in_mean: bool = False

    @property
    def undetermined(self) -> bool:
        return self.size > 1


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps from each visit to the next of any subject, and to the latest next of a subject seen at it."""

    visits: np.ndarray  # (visits,) times; with a period, over two cycles
    ends: np.ndarray  # (gaps, 2) positions in `visits`
    probes: np.ndarray  # (probes, gaps) times
    seen_var: np.ndarray  # (gaps,) the values' variance: over all rows, or at one of its visits if larger
    value_var: float
    typical_weight: float
    covariates: np.ndarray | None  # their means
    _evaluated: dict[tuple[Basis, bool], np.ndarray] = field(default_factory=dict)

    def swing(self, fit: Fitted) -> Swing:
        if fit.model.known_variances or not len(self.ends):
            return Swing()
        estimates, n_visits = fit.estimates, len(self.visits)
        mean_rows = self._rows(fit.model.mean.basis, fit.model.mean if self.covariates is not None else None)
        of_mean = _squares(mean_rows @ estimates.mean_root)
        levels = zip(fit.model.bases, estimates.factors, strict=True)
        variances = of_mean + sum(_squares(self._rows(basis) @ factor) for basis, factor in levels)
        # Where one subject alone is seen, the model's variance can be as wild at a visit as between them.
        modelled = _largest(variances[:n_visits], self.ends) + estimates.noise_var / self.typical_weight
        # Zeros and ones do not show how far apart subjects are on the model's scale, so the fit must say.
        latent = float(np.median(variances[:n_visits])) if fit.model.response.family else 0.0
        allowed, value_var = 4 * np.minimum(modelled, self.seen_var + latent), self.value_var + latent
        overshoot = self._overshoot(mean_rows @ estimates.mean_coef) ** 2 / (OVERSHOOT**2 * value_var)
        total = variances[n_visits:].reshape(overshoot.shape) / allowed + overshoot
        worst = int(total.argmax())
        in_mean = of_mean[n_visits + worst] / allowed[worst % len(allowed)] + overshoot.flat[worst] > 1
        return Swing(float(total.flat[worst]) ** 0.5, float(self.probes.flat[worst]), bool(in_mean))

    def _overshoot(self, mean: np.ndarray) -> np.ndarray:
        """How far the mean goes beyond both ends of a gap in which nobody is seen. `mean` is at `_rows`.

        A mean too stiff for crowded visits swings through bias, which its standard error does not show.
        """
        first, last = mean[self.ends.T]
        rise = last - first
        from_middle = mean[len(self.visits) :].reshape(self.probes.shape) + (PROBES - 0.5) * rise
        return np.maximum(np.abs(from_middle) - np.abs(rise) / 2, 0) * self._unseen

    @lazy
    def _unseen(self) -> np.ndarray:
        return self.ends[:, 1] == self.ends[:, 0] + 1

    def _rows(self, basis: Basis, design: MeanDesign | None = None) -> np.ndarray:
        """The basis or the design at the visits, and then its swing at each probe."""
        key = basis, design is None
        if (rows := self._evaluated.get(key)) is None:
            times = np.append(self.visits, self.probes)
            covariates = None if self.covariates is None else np.tile(self.covariates, (len(times), 1))
            rows = basis(times) if design is None else design(times, covariates)
            first, last = rows[self.ends.T]
            rows[len(self.visits) :] -= np.concatenate(first + PROBES[..., None] * (last - first))
            self._evaluated[key] = rows
        return rows


def gaps_of(study: Study, largest_size: int) -> Gaps:
    """A study's gaps. They are made of sums, so no order of the rows or split over processes changes them."""
    rows, cluster, sample = study.rows, study.cluster, study.sample
    (low, high), cells = study.domain, max(CELLS, 2 * largest_size)
    elapsed = (rows.time - low) % (high - low) if study.period else rows.time - low
    # The nudge keeps a time on a border in one cell, whatever its units round it to.
    cell = np.clip(study.clock(low + elapsed) * cells + 1e-6, 0, cells - 1).astype(np.int64)
    values = sample.rows.value
    own = [np.bincount(cell, each, cells) for each in (None, elapsed, values, values**2)]
    sums = cluster.sum(np.array(own, dtype=np.float64))  # an empty share's would be integers
    filled = np.flatnonzero(sums[0])
    elapsed, mean, square = sums[1:, filled] / sums[0, filled]
    # A family's first sites are drawn toward the middle, so their own variance counts as well.
    value_var = sample.scale**2 + (study.response.family is not None) / sample.weight_scale
    visits, variances = low + elapsed, np.maximum(square - mean**2, 1) * value_var
    reach = cluster.gather(_reach(rows.subject, cell, cells, bool(study.period))).max(axis=0)[filled]
    starts = np.arange(len(filled) - (not study.period))
    if study.period:
        filled, visits = np.r_[filled, filled + cells], np.r_[visits, visits + high - low]
        variances = np.tile(variances, 2)
    farthest = np.searchsorted(filled, reach[starts])
    longer = farthest > starts + 1
    starts, ends = np.r_[starts, starts[longer]], np.r_[starts + 1, farthest[longer]]
    gaps = np.column_stack([starts, ends])
    return Gaps(
        visits,
        gaps,
        visits[starts] + PROBES * (visits[ends] - visits[starts]),
        _largest(variances, gaps),
        value_var,
        sample.weight_scale,
        None if rows.covariates is None else cluster.sum(rows.covariates.sum(axis=0)) / sample.n_obs,
    )


def _reach(subject: np.ndarray, cell: np.ndarray, cells: int, periodic: bool) -> np.ndarray:
    """The farthest cell, from each cell, in which a subject seen there is seen next."""
    # Rows mostly come by subject, and the stable sort is the one that gains from that.
    keys = np.sort(subject.astype(np.int64) * cells + cell, kind="stable")
    subject = keys // cells
    cell = keys - subject * cells
    same, reach = subject[1:] == subject[:-1], np.zeros(cells, np.int64)
    np.maximum.at(reach, cell[:-1], cell[1:] * same)
    if periodic and len(cell):
        np.maximum.at(reach, cell[np.r_[~same, True]], cell[np.r_[True, ~same]] + cells)
    return reach


def _largest(at_visits: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The largest value over the visits in each gap, with its ends."""
    return np.maximum(np.maximum.reduceat(at_visits, gaps.ravel())[::2], at_visits[gaps[:, 1]])


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("rk,rk->r", rows, rows)


def remedy_for_swings(study: Study) -> str:
    if study.kind != "bspline":
        return 'Use B-splines with knots="visits", smaller bases, or smooth'
    if study.knots == "equal":
        return 'Use knots="visits", smaller bases, or smooth'
    if study.knots == "visits":
        return 'Use smooth, or smaller bases or a lower degree with knots="visits"'
    return 'Use fewer knots in the gaps, knots="visits", or smooth'


def with_swing_note(fit: Fitted, swing: Swing, study: Study) -> Fitted:
    if not swing.undetermined:
        return fit
    near = fit.description.axis.show(float(fit.model.random.wrap(np.array(swing.time))), digits=3)
    curves = "the mean curve" if swing.in_mean else "the subjects' curves"
    note = Note(
        "mean_undetermined" if swing.in_mean else "subjects_undetermined",
        f"The data hardly determine {curves} near {fit.description.columns.time} = {near}, so the curves "
        f"may swing wildly between the visits. {remedy_for_swings(study)}.",
    )
    return fit.with_note(note)
