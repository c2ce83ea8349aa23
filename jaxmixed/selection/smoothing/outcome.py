"""`smooth` from a study to its record: tune on enough rows, then fit all of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.fitted.making import rows_to_fit
from jaxmixed.estimation.fitted.population import with_open_mean
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.sites.problem import sample_to_fit
from jaxmixed.estimation.solvers.driver import Method
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.model.clock import Clock
from jaxmixed.model.limits import MAX_MEAN_COLUMNS
from jaxmixed.selection.clocks import candidate_clocks
from jaxmixed.selection.smoothing.assembly import assemble
from jaxmixed.selection.smoothing.baseline import find_baseline
from jaxmixed.selection.smoothing.remarks import remarks_on
from jaxmixed.selection.smoothing.search import SEARCH_STAGES, Search
from jaxmixed.selection.smoothing.state import State
from jaxmixed.selection.smoothing.strengths import with_free_covs
from jaxmixed.selection.smoothing.subsample import (
    Subsample,
    ordinary_shares,
    pilot_mean,
    subsample_of,
    tuning_rows,
    tuning_subjects,
    with_first_sites,
)
from jaxmixed.selection.smoothing.ties import as_totals, power_of_robustness, share_of_repeats
from jaxmixed.selection.study import Study

STAGES = SEARCH_STAGES + 3
# They fill the kernel's padded shapes.
MEAN_SIZES = (23, 47, 95)
RANDOM_SIZES = {12: 0, 20: 6, 32: 20}  # each for subjects with more rows than this
CELLS = 48  # of the clock; scattered times leave hardly any of them thin


class Sizes(NamedTuple):
    """The sizes of the bases, where the user has fixed them."""

    mean: int | None
    random: int | None
    within: int | None


def smoothed(
    study: Study, sizes: Sizes, noise: str, downweight: bool, reml: bool, advance: Callable[[int], object]
) -> Fitted:
    subjects, clocks = tuning_subjects(study), candidate_clocks(study, gradual=True)
    repeats = share_of_repeats(study, subjects) if downweight else 0.0
    robust = downweight * power_of_robustness(repeats)
    # A constant that vanished at a baseline would vanish everywhere.
    baseline = None if 1 in sizes else find_baseline(study, subjects, robust)
    totals = as_totals(study, subjects)
    rows = with_first_sites(study, tuning_rows(study, totals))
    pooled_rows = study.cluster.sum([len(totals.time), len(subjects.time)])
    n_obs = study.sample.n_obs * pooled_rows[0] / pooled_rows[1]
    mean_size, random_size = sizes.mean, sizes.random if rows.owners is None else sizes.within
    if study.size_of_knots is not None:
        mean_size, random_size = study.size_of_knots, random_size or study.largest("random_basis")
    mean_sizes = _mean_sizes(study, clocks[0], n_obs) if mean_size is None else [mean_size]
    bases, shares = [study.basis(size, clocks[-1]) for size in mean_sizes], ordinary_shares(rows, baseline)
    means = [pilot_mean(rows, basis, study.cluster, robust, shares) for basis in bases]
    first = min(range(len(means)), key=lambda number: means[number].score + 10 * number)
    subsample = subsample_of(study, rows, means[first], baseline)
    random_sizes = (
        _random_sizes(subsample, clocks[-1], subsample.visits) if random_size is None else [random_size]
    )
    noise = noise if study.response.family is None else "constant"
    search = Search(subsample, clocks, mean_sizes[first:], random_sizes, noise, robust)
    pooled = search.run(advance)
    if rows.owners is None:
        state, uncertainty = search.freed(pooled)
    else:
        state, nested = search.freed(search.nested(pooled, _subject_sizes(search, pooled, sizes.random)))
        uncertainty = with_free_covs(pooled)[1]._replace(structure_dofs=nested.structure_dofs)
    advance(1)
    model, start = assemble(state, uncertainty, reml)
    if model.robustness is None and not model.response.approximate:  # it is the population's fit too
        model = with_open_mean(model, start, study.rows, study.cluster)
    sample = sample_to_fit(model, rows_to_fit(model, start, study.rows, study.cluster), study.cluster)
    advance(1)
    fit = study.make_record(estimate(sample, model, Method(), start)[0], model, 0)
    advance(1)
    return replace(fit, notes=(*fit.notes, *remarks_on(fit, repeats)))


def _subject_sizes(search: Search, pooled: State, given: int | None) -> list[int]:
    """The sizes to try for the subjects' basis at two levels."""
    study = search.subsample.study
    if given is not None or study.size_of_knots is not None:
        return [given or study.largest("random_basis")]
    counts, inner = np.bincount(search.subsample.rows.owner), pooled.layout.bases[0].size
    visits = search.subsample.cluster.sum(counts @ counts) / search.subsample.n_obs
    sizes = _random_sizes(search.subsample, search.clocks[-1], visits)
    if inner < search.random_sizes[-1]:  # then the two levels together had no use for a finer basis
        return [size for size in sizes if size <= inner] or sizes[:1]
    return sizes


def _mean_sizes(study: Study, clock: Clock, n_obs: float) -> list[int]:
    plain = study.design(1, clock)
    largest = (MAX_MEAN_COLUMNS - len(plain.constant_names)) // plain.n_curves
    finer = [size for size in MEAN_SIZES[1:] if size <= min(largest, n_obs / 4)]
    return [min(MEAN_SIZES[0], largest), *finer]


def _random_sizes(subsample: Subsample, clock: Clock, visits: float) -> list[int]:
    """The sizes to try. On a schedule the data cannot ask for detail between visits, so they start larger."""
    sizes = [size for size, fewest in RANDOM_SIZES.items() if visits > fewest]
    # The cells are a little askew, so that no scheduled time lies on an edge.
    counts = subsample.cluster.sum(np.histogram(clock(subsample.rows.time), CELLS, (-0.003, 1.002))[0])
    scattered = np.mean(counts > counts.mean() / 3) > 0.9
    return sizes if scattered and visits <= sizes[0] else sizes[1:] or sizes
