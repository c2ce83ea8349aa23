"""`smooth` from a study to its record: tune on enough rows, then fit all of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.estimation.fitted.making import rows_to_fit
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.sites.sample import sample_to_fit
from jaxmixed.estimation.solvers.driver import Method
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.model.clock import Clock
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.limits import MAX_MEAN_COLUMNS
from jaxmixed.model.params import Estimates
from jaxmixed.selection.clocks import candidate_clocks
from jaxmixed.selection.smoothing.assembly import Tuning, assemble
from jaxmixed.selection.smoothing.guess import Guess
from jaxmixed.selection.smoothing.remarks import MOSTLY_REPEATS, remarks_on
from jaxmixed.selection.smoothing.search import SEARCH_STAGES, Search
from jaxmixed.selection.smoothing.sketch import (
    Sketch,
    find_anchor,
    rough_mean,
    share_of_repeats,
    sketch_of,
    tuning_rows,
    with_first_sites,
)
from jaxmixed.selection.smoothing.split import tuned_split
from jaxmixed.selection.smoothing.strengths import with_free_cov
from jaxmixed.selection.study import Study

STAGES = SEARCH_STAGES + 3
# They fill the kernel's padded shapes.
MEAN_SIZES = (23, 47, 95)
RANDOM_SIZES = {12: 0, 20: 6, 32: 20}  # each for subjects with more rows than this
CELLS = 48  # of the clock; scattered times leave hardly any of them thin


class Sizes(NamedTuple):
    """Of the bases, where the user has fixed them."""

    mean: int | None
    random: int | None
    within: int | None


def smoothed(
    study: Study,
    sizes: Sizes,
    noise: str,
    downweight: bool,
    reml: bool,
    advance: Callable[[int], object],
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
    means = [rough_mean(rows, study.basis(size, clocks[-1]), study.cluster, robust) for size in mean_sizes]
    first = min(range(len(means)), key=lambda number: means[number].score + 10 * number)
    sketch = sketch_of(study, rows, means[first], anchor)
    random_sizes = _random_sizes(sketch, clocks[-1], sketch.visits) if random_size is None else [random_size]
    noise = noise if study.response.family is None else "constant"
    search = Search(study, sketch, clocks, mean_sizes[first:], random_sizes, noise, robust)
    guess = search.run(advance)
    tuning = (
        _of_one_level(search, guess) if rows.owners is None else _of_two_levels(search, guess, sizes.random)
    )
    advance(1)
    model, start = assemble(tuning, study.rows, study.sample.weight_scale, reml)
    if anchor is not None:
        start = _through_anchor(study, guess.layout.mean, start, anchor)
    sample = sample_to_fit(model, rows_to_fit(model, start, study.rows, study.cluster), study.cluster)
    advance(1)
    fit = study.make_record(estimate(sample, model, Method(), start)[0], model, 0)
    advance(1)
    return replace(fit, notes=(*fit.notes, *remarks_on(fit, repeats if downweight else 0.0)))


def _of_one_level(search: Search, guess: Guess) -> Tuning:
    guess, doubt = search.freed(guess)
    return Tuning([guess], guess.sweep.mean, doubt, guess.sweep.used_by_mean.sum())


def _of_two_levels(search: Search, pooled: Guess, size: int | None) -> Tuning:
    study, sketch, inner = search.study, search.sketch, pooled.layout.random.size
    if size is None and study.size_of_knots is None:
        counts = np.bincount(sketch.rows.owner)
        sizes = _random_sizes(sketch, search.clocks[-1], counts @ counts / counts.sum())
        if inner < search.random_sizes[-1]:  # then the two levels together had no use for a finer basis
            sizes = [size for size in sizes if size <= inner] or sizes[:1]
    else:
        sizes = [size or study.largest("random_basis")]
    split, dofs = tuned_split(pooled, [study.basis(size, pooled.layout.clock) for size in sizes])
    doubt = with_free_cov(pooled)[1]._replace(structure_dofs=dofs)
    return Tuning(split.levels, split.mean, doubt, pooled.sweep.used_by_mean.sum(), split.noise_shift)


def _through_anchor(study: Study, design: MeanDesign, start: Estimates, anchor: float) -> Estimates:
    """Tuning never saw the anchor's rows, so β is conditioned on them here."""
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


def _random_sizes(sketch: Sketch, clock: Clock, visits: float) -> list[int]:
    """On a schedule the data cannot ask for room between the visits, so the basis starts with it."""
    sizes = [size for size, fewest in RANDOM_SIZES.items() if visits > fewest]
    counts = sketch.cluster.sum(np.histogram(clock(sketch.rows.time), CELLS, (0, 1))[0])
    scattered = np.mean(counts > counts.mean() / 3) > 0.9
    return sizes if scattered and visits <= sizes[0] else sizes[1:] or sizes
