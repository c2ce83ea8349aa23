"""The rows to tune on, standardized by a pilot mean and spread that no wrong row can move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.estimation.fitted.weighing import in_time_order
from jaxmixed.estimation.sites.propagation import first_sites, measured
from jaxmixed.model.basis import Basis
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.baseline import Baseline
from jaxmixed.selection.smoothing.effects import Coding
from jaxmixed.selection.study import Study

# Two dozen hyperparameters are well determined long before these are reached.
MOST_SUBJECTS, MOST_ROWS, FEWEST_SUBJECTS = 2000, 30_000, 200
FEWEST_INNER_CURVES, SIBLINGS, LONG_SIBLING = 300, 3, 50
LEAST_SPREAD = 1e-3  # of the mean's range, for values that hardly differ from it


@dataclass(frozen=True, eq=False)
class Subsample:
    """The tuning rows on a standard scale, where a value is (the user's − offset) / spread."""

    study: Study
    rows: Rows  # standard, in time order, with standard covariates
    coding: Coding
    mean: PilotMean  # standard
    offset: float
    spread: float
    baseline: Baseline | None
    n_obs: int  # of `rows`, in all processes
    visits: float  # the rows of a typical row's subject
    first_variance: np.ndarray | None  # of a family's first sites; standard

    @property
    def cluster(self) -> Cluster:
        return self.study.cluster

    @lazy
    def ordinary(self) -> np.ndarray:
        """Each row's weight in the pilot estimates, which a baseline's rows would distort."""
        return ordinary_shares(self.rows, self.baseline)

    @lazy
    def exact(self) -> np.ndarray:
        """How far each row is fixed by definition, as `Noise.exact` has it."""
        baseline, times = self.baseline, self.rows.time
        return (
            np.zeros(len(times))
            if baseline is None
            else baseline.exactness * baseline.visit.membership(times)
        )

    @lazy
    def sizes(self) -> np.ndarray:
        """Each subject's number of rows that have noise."""
        rows = self.rows
        return rows.index.sizes if self.baseline is None else np.bincount(rows.subject, 1 - self.exact)

    @lazy
    def baseline_noise(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Each row's share of the ordinary noise's variance, and the standard variance added to it."""
        left, added = (1.0, 0.0) if self.baseline is None else self.baseline.noise(self.rows.time)
        return left, added / self.spread**2


@dataclass(frozen=True, eq=False)
class PilotMean:
    basis: Basis
    coef: np.ndarray
    spread: float
    score: float  # BIC

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.basis(times) @ self.coef


def tuning_subjects(study: Study) -> Rows:
    """The rows of the subjects to tune on, in time order. A large study is thinned evenly."""
    rows, sample = study.rows, study.sample
    fewest = FEWEST_SUBJECTS if rows.owners is None else FEWEST_INNER_CURVES
    wanted = np.clip(sample.n_curves * MOST_ROWS / sample.n_obs, fewest, MOST_SUBJECTS)
    rows = rows.subset(np.flatnonzero(_chosen_curves(rows, min(1.0, wanted / sample.n_curves))[rows.subject]))
    return _renumbered(rows.subset(in_time_order(rows)))


def tuning_rows(study: Study, rows: Rows) -> Rows:
    """Those subjects' rows, thinned evenly if they are still too many."""
    total, n_curves = study.cluster.sum([len(rows.time), rows.n_subjects])
    most = MOST_ROWS / n_curves if total > 1.5 * MOST_ROWS else np.inf
    if rows.owners is not None:  # siblings are padded to the longest of them
        most = min(most, max(LONG_SIBLING, 8 * total / n_curves))
    place, sizes = np.arange(len(rows.time)) - rows.index.starts[rows.subject], rows.index.sizes[rows.subject]
    # Subjects start at different rows, so that together they still cover a common grid.
    return _renumbered(rows.subset(np.flatnonzero(_evenly(place + rows.subject, most / sizes))))


def _renumbered(rows: Rows) -> Rows:
    present, codes = np.unique(rows.subject, return_inverse=True)
    owners = None if rows.owners is None else np.unique(rows.owners[present], return_inverse=True)[1]
    return replace(rows, subject=codes, n_subjects=len(present), owners=owners)


def _chosen_curves(rows: Rows, share: float) -> np.ndarray:
    """Marks that share of the curves; with two levels, a few from as many subjects as that allows."""
    if rows.owners is None:
        return _evenly(np.arange(rows.n_subjects), share)
    wanted, sizes = share * rows.n_subjects, np.bincount(rows.owners)
    most = SIBLINGS
    while np.minimum(sizes, most).sum() < wanted:
        most += 1 + most // 8
    of_subjects = _evenly(rows.owners, wanted / np.minimum(sizes, most).sum())
    return of_subjects & _evenly(np.arange(rows.n_subjects), most / sizes[rows.owners])


def _evenly(positions: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """Marks a share of the positions, in a sequence with no period that a sorted design could share."""
    return positions * (5**0.5 - 1) / 2 % 1 < share


def ordinary_shares(rows: Rows, baseline: Baseline | None) -> np.ndarray:
    return np.ones(len(rows.time)) if baseline is None else 1 - baseline.share(rows.time)


def pilot_mean(rows: Rows, basis: Basis, cluster: Cluster, robust: float, shares: np.ndarray) -> PilotMean:
    """Lightly penalized least squares; as far as it is `robust`, with Huber weights and a clipped spread."""
    n_obs, total = cluster.sum([shares.sum(), shares @ rows.value])
    design, differences = basis(rows.time), np.diff(np.eye(basis.size), axis=0)
    penalty = 1e-3 * differences.T @ differences + 0.1 * np.diff(differences, axis=0).T @ np.diff(
        differences, axis=0
    )
    coef, weights, spread = basis.constant * total / n_obs, shares, np.inf
    limit = np.inf
    for _ in range(60):
        weighted = design.T * weights
        sums = cluster.sum(weighted @ np.column_stack([design, rows.value - design @ coef]))
        inverse = np.linalg.inv(sums[:, :-1] + penalty * sums[:, :-1].sum() / n_obs)
        coef = coef + inverse @ (sums[:, -1] - penalty @ coef * sums[:, :-1].sum() / n_obs)
        distance = np.abs(rows.value - design @ coef)
        before, spread = spread, 1.3 * float(cluster.sum(shares @ np.minimum(distance, 2.5 * limit))) / n_obs
        if not robust or not 0 < spread < 0.99 * before:
            break
        limit = spread / robust
        weights = shares * limit / np.maximum(distance, limit)
    edf = np.sum(inverse * sums[:, :-1])
    spread = max(spread, 1e-9 * np.abs(coef).max(), 1e-100)
    return PilotMean(basis, coef, spread, float(2 * n_obs * np.log(spread) + edf * np.log(n_obs)))


def with_first_sites(study: Study, rows: Rows) -> Rows:
    if study.response.family is None:
        return replace(rows, measured=rows) if study.response.approximate else rows
    value, precision = first_sites(study.response, measured(study.response, rows))
    return replace(rows, value=value, weights=precision, measured=rows)


def subsample_of(study: Study, rows: Rows, mean: PilotMean, baseline: Baseline | None) -> Subsample:
    cluster, coding, shares = study.cluster, Coding.of(study), ordinary_shares(rows, baseline)
    sizes = np.bincount(rows.subject, shares)
    n_obs, count, squares, level = cluster.sum(
        [len(shares), sizes.sum(), sizes @ sizes, shares @ mean(rows.time)]
    )
    offset = float(level / count)
    spread = max(mean.spread, LEAST_SPREAD * float(np.ptp(mean.coef)))
    first_variance = None
    if study.response.family is not None and rows.weights is not None:
        # Rare events give first sites that hardly differ, though their subjects may differ much.
        spread = max(spread, float(np.exp(-cluster.sum(np.log(rows.weights).sum()) / n_obs / 2)))
        first_variance, rows = 1 / (spread**2 * rows.weights), replace(rows, weights=None)
    standard = replace(
        rows,
        value=(rows.value - offset) / spread,
        weights=None if rows.weights is None else rows.weights / study.sample.weight_scale,
        covariates=coding.standard(rows.covariates),
    )
    mean = replace(mean, coef=(mean.coef - offset * mean.basis.constant) / spread, spread=1.0)
    return Subsample(
        study, standard, coding, mean, offset, spread, baseline, int(n_obs), squares / count, first_variance
    )
