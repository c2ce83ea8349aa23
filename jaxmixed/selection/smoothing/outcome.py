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
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.limits import MAX_MEAN_COLUMNS
from jaxmixed.model.params import Estimates
from jaxmixed.selection.clocks import candidate_clocks
from jaxmixed.selection.smoothing.assembly import assemble
from jaxmixed.selection.smoothing.remarks import MOSTLY_REPEATS, remarks_on
from jaxmixed.selection.smoothing.search import SEARCH_STAGES, Search
from jaxmixed.selection.smoothing.state import State
from jaxmixed.selection.smoothing.strengths import with_free_covs
from jaxmixed.selection.smoothing.subsample import (
    Subsample,
    find_anchor,
    pilot_mean,
    share_of_repeats,
    subsample_of,
    tuning_rows,
    with_first_sites,
)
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
    # A constant that vanished at an anchor would vanish everywhere.
    anchor, clocks = None if 1 in sizes else find_anchor(study), candidate_clocks(study)
    rows = with_first_sites(study, tuning_rows(study, anchor))
    repeats = share_of_repeats(rows, study.cluster)
    robust = downweight and repeats <= MOSTLY_REPEATS
    mean_size, random_size = sizes.mean, sizes.random if rows.owners is None else sizes.within
    if study.size_of_knots is not None:
        mean_size, random_size = study.size_of_knots, random_size or study.largest("random_basis")
    mean_sizes = _mean_sizes(study, clocks[0]) if mean_size is None else [mean_size]
    means = [pilot_mean(rows, study.basis(size, clocks[-1]), study.cluster, robust) for size in mean_sizes]
    first = min(range(len(means)), key=lambda number: means[number].score + 10 * number)
    subsample = subsample_of(study, rows, means[first], anchor)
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
    if anchor is not None:
        start = _through_anchor(study, state.layout.mean, start, anchor)
    if model.robustness is None and not model.response.approximate:  # it is the population's fit too
        model = with_open_mean(model, start, study.rows, study.cluster)
    sample = sample_to_fit(model, rows_to_fit(model, start, study.rows, study.cluster), study.cluster)
    advance(1)
    fit = study.make_record(estimate(sample, model, Method(), start)[0], model, 0)
    advance(1)
    return replace(fit, notes=(*fit.notes, *remarks_on(fit, repeats if downweight else 0.0)))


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


def _through_anchor(study: Study, design: MeanDesign, start: Estimates, anchor: float) -> Estimates:
    """Conditions β on the anchor's rows, which tuning never saw."""
    wanted, at_anchor = np.zeros(design.n_curves), np.zeros((design.n_curves, design.size))
    wanted[0] = study.cluster.gather(study.rows.value[study.rows.time == anchor].max(initial=-np.inf)).max()
    for curve in range(design.n_curves):
        at_anchor[curve, design.curve(curve)] = design.basis(np.array(anchor))
    moves, missing = at_anchor @ start.mean_root, wanted - at_anchor @ start.mean_coef
    sizes = np.linalg.norm(moves, axis=1)
    step = np.linalg.lstsq(moves / sizes[:, None], missing / sizes)[0]
    return replace(start, mean_coef=start.mean_coef + start.mean_root @ step)


def _mean_sizes(study: Study, clock: Clock) -> list[int]:
    plain = study.design(1, clock)
    largest = (MAX_MEAN_COLUMNS - len(plain.constant_names)) // plain.n_curves
    finer = [size for size in MEAN_SIZES[1:] if size <= min(largest, study.sample.n_obs / 4)]
    return [min(MEAN_SIZES[0], largest), *finer]


def _random_sizes(subsample: Subsample, clock: Clock, visits: float) -> list[int]:
    """The sizes to try. On a schedule the data cannot ask for detail between visits, so they start larger."""
    sizes = [size for size, fewest in RANDOM_SIZES.items() if visits > fewest]
    counts = subsample.cluster.sum(np.histogram(clock(subsample.rows.time), CELLS, (0, 1))[0])
    scattered = np.mean(counts > counts.mean() / 3) > 0.9
    return sizes if scattered and visits <= sizes[0] else sizes[1:] or sizes
