"""`smooth`: a penalized fit with every choice taken from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from jaxmixed import checks
from jaxmixed.choose.mean_penalty import curve_roots
from jaxmixed.choose.study import Study
from jaxmixed.distributed.collective import collective
from jaxmixed.entry.opening import open_study
from jaxmixed.errors import DataError
from jaxmixed.fitted.record import Fitted
from jaxmixed.model.limits import MAX_MEAN_COLUMNS
from jaxmixed.notes import Note, warn_of
from jaxmixed.problem.identification import count_unidentified
from jaxmixed.problem.spaces import Unsupported, mean_space
from jaxmixed.progress import progress_bar
from jaxmixed.results.fit import Fit
from jaxmixed.solvers.driver import Method
from jaxmixed.solvers.estimate import estimate
from jaxmixed.solvers.solution import Solution
from jaxmixed.threads import serial_blas
from jaxmixed.tuning.tuner import SHRINKAGE, Tuner

# Each is tried only if the one before proves too coarse. The sizes fill the kernel's padded shapes.
MEAN_SIZES = (19, 39, 79)
RANDOM_SIZES = (12, 20, 32)
SCHEDULE_BINS = 1000
NO_NOISE = 1e-7  # as a share of the variance around the mean
NOISE = ("auto", "constant", "smooth")


@collective
def smooth(
    data: Any = None,
    *,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    covariates: Any = None,
    varying: Any = None,
    weights: Any = None,
    reml: bool = False,
    noise: str = "auto",
    mean_basis: int | None = None,
    random_basis: int | None = None,
    domain: Any = None,
    time_unit: str | None = None,
    since_first: bool = False,
    dayfirst: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the most accurate curves that the data allow, with nothing to tune.

    The mean has a roughness penalty, and Γ is shrunk toward a smooth structure. The strengths of both, the
    basis sizes and the form of the noise are chosen from the data, independently of their units.

    Args:
        noise: "constant", "smooth" for a variance that changes with time, or "auto" to let the data decide.
        reml: Estimate the variances by REML once those choices are made.
        mean_basis, random_basis: Fix a size. The penalties do the smoothing, so it only must be large enough.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.

    The other arguments are those of `fit`.
    """
    checks.choice("noise", noise, NOISE)
    checks.flag("reml", reml)
    with serial_blas():
        study = open_study(
            data, subject=subject, time=time, value=value, weights=weights, covariates=covariates,
            varying=varying, domain=domain, time_unit=time_unit, since_first=since_first, dayfirst=dayfirst,
            devices=devices,
        )  # fmt: skip
        if study.sample.longest < 2:
            raise DataError(
                f"Every subject in column {study.data.columns.subject!r} has a single row, so differences "
                "between subjects cannot be told from noise. Check that this column names the subjects."
            )
        try:
            with progress_bar(2 + len(SHRINKAGE), "Smoothing", progress) as advance:
                fit = _smooth(study, mean_basis, random_basis, noise, reml, advance)
        except Unsupported as error:
            raise DataError(f"These data cannot be smoothed: {error}.") from None
    warn_of(fit.notes_on_result)
    return Fit(fit)


def _smooth(study: Study, mean_basis: Any, random_basis: Any, noise: str, reml: bool, advance: Any) -> Fitted:
    sample, distinct = study.sample, _distinct_times(study)
    roots = cache(lambda size: curve_roots(study, study.design(size), "difference"))
    sizes = _mean_sizes(study, distinct) if mean_basis is None else [study.size("mean_basis", mean_basis)]
    designs = [study.design(size) for size in sizes]
    # A mean with detail far finer than its basis would pass for noise, so least squares gets a first look.
    spaces = [mean_space(sample, design, np.vstack(roots(design.basis.size))) for design in designs]
    bic = [sample.n_obs * np.log(s.residual_var) + s.design.size * np.log(sample.n_obs) for s in spaces]
    first = int(np.argmin(bic))
    sizes = (
        _random_sizes(study, distinct) if random_basis is None else [study.size("random_basis", random_basis)]
    )
    total_var = spaces[first].residual_var * sample.scale**2
    tuner = Tuner(
        study.rows,
        study.cluster,
        total_var,
        lambda design: roots(design.basis.size),
        noise,
        distinct,
        advance,
    )

    def tuned(tuner: Tuner, sizes: list[int]) -> tuple[Solution, Fitted]:
        stage = tuner.run(designs[first:], [study.basis(size) for size in sizes])
        model = replace(stage.model, reml=reml)
        solution = estimate(study.sample_for(model), model, Method(), stage.parameters)[0]
        return solution, study.make_record(solution, model, 0)

    solution, fit = tuned(tuner, sizes)
    if (
        fit.estimates.noise_var < NO_NOISE * total_var * sample.weight_scale
        and random_basis is None
        and study.smallest < sample.longest <= fit.model.random.size
        and _follows_one_schedule(study)
    ):
        solution, fit = tuned(replace(tuner, advance=lambda steps: None), [sample.longest - 1])
    try:
        count_unidentified(solution.objective.problem)
    except Unsupported:
        note = Note(
            "few_times",
            "There are too few times to tell noise from differences between subjects by the data alone; "
            "their split rests on the assumption that the subjects' curves are smooth.",
        )
        fit = fit.with_note(note)
    return fit


def _distinct_times(study: Study) -> int:
    """Their number over all processes, counted only as far as it matters."""
    enough = 2 * MEAN_SIZES[-1]
    local = np.unique(study.rows.time[: 100 * enough])
    if len(local) < enough:
        local = np.unique(study.rows.time)
    gathered = study.cluster.gather(
        np.pad(local[:enough], (0, enough - len(local[:enough])), constant_values=np.inf)
    )
    return min(enough, len(np.unique(gathered[np.isfinite(gathered)])))


def _mean_sizes(study: Study, distinct: int) -> list[int]:
    smallest = study.design(study.smallest)
    largest = (MAX_MEAN_COLUMNS - len(smallest.constant_names)) // smallest.n_curves
    sizes = [min(MEAN_SIZES[0], 2 * distinct + 1, largest)]
    finer = zip(MEAN_SIZES, MEAN_SIZES[1:], strict=False)
    return sizes + [
        size for before, size in finer if before < distinct and size <= min(largest, study.sample.n_obs / 4)
    ]


def _follows_one_schedule(study: Study) -> bool:
    """The times bunch around as many visits as the longest subject has rows.

    Such data say hardly more than a common grid does: a basis function a visit can swallow the noise.
    """
    times, cluster, (low, high) = study.rows.time, study.cluster, study.time_range
    bins = ((times - low) * (SCHEDULE_BINS / (high - low))).astype(np.intp)
    used = np.flatnonzero(cluster.sum(np.bincount(bins, minlength=SCHEDULE_BINS + 1)))
    gaps, visits = np.diff(used), study.sample.longest
    if len(used) <= visits:
        return len(used) == visits
    breaks = np.sort(np.argsort(gaps)[1 - visits :])
    widest = max(np.ptp(visit) for visit in np.split(used, breaks + 1))
    return bool(widest <= gaps[breaks].min() / 2)


def _random_sizes(study: Study, distinct: int) -> list[int]:
    """A finer basis is tried only where subjects have enough rows to show its detail."""
    sample = study.sample
    sizes = [max(study.smallest, min(RANDOM_SIZES[0], distinct - 1))]
    rows_each = sample.n_obs / sample.n_subjects
    return sizes + [size for size in RANDOM_SIZES[1:] if size < distinct and size <= 1.25 * rows_each]
