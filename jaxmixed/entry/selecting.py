"""`select`: fit every candidate size and choose one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from jaxmixed import checks
from jaxmixed.distributed.collective import collective
from jaxmixed.entry.gaps import with_gap_note
from jaxmixed.entry.options import make_method
from jaxmixed.entry.refusal import refusal
from jaxmixed.entry.search import Search
from jaxmixed.entry.study import LIMITS, fit_warnings, open_study, warn
from jaxmixed.errors import DataError
from jaxmixed.problem.spaces import Unsupported
from jaxmixed.progress import progress_bar
from jaxmixed.results.records import read_only
from jaxmixed.results.refit import estimate, parameters_of
from jaxmixed.results.selection import CRITERIA, Candidate, Selection, choose
from jaxmixed.solvers.newton import TOLERANCE
from jaxmixed.threads import serial_blas

MAX_CANDIDATES = 5000
REML_NOTE = (
    "The candidates were compared by maximum likelihood, since REML likelihoods of different mean models "
    "cannot be compared. The chosen one was then fitted by REML."
)


@collective
def select(
    data: Any = None,
    *,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    mean_basis: int | Iterable[int] = range(4, 11),
    random_basis: int | Iterable[int] = range(4, 11),
    criterion: str | None = None,
    rank: int | Iterable[int] | str | None = None,
    covariates: Any = None,
    varying: Any = None,
    weights: Any = None,
    reml: bool = False,
    mean_penalty: float | str = 0.0,
    penalty_matrix: Any = None,
    basis: str = "bspline",
    degree: int = 3,
    domain: Any = None,
    time_unit: str | None = None,
    since_first: bool = False,
    dayfirst: bool | None = None,
    method: str = "auto",
    start: Any = None,
    tol: float = TOLERANCE,
    max_steps: int | None = None,
    optimizer: Any = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Fit every combination of basis sizes and choose the one with the smallest criterion.

    Args:
        mean_basis, random_basis: The sizes to try.
        criterion: "bic_i_scaled", "bic_i", "bic", "aic", "gic" or "caic". The default is "bic_i_scaled", or
            "bic" when several ranks are tried.
        rank: Ranks of Γ to try with each size, or "auto" for all of them. By default Γ has full rank.
        reml: Compare by maximum likelihood, then fit the chosen model by REML.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.

    The other arguments are those of `fit`. A candidate that the data cannot support keeps its row in the
    table, with a note, and is never chosen.
    """
    if criterion is not None:
        checks.choice("criterion", criterion, CRITERIA)
    with serial_blas():
        study = open_study(
            data, subject=subject, time=time, value=value, weights=weights, covariates=covariates,
            varying=varying, basis=basis, degree=degree, domain=domain, time_unit=time_unit,
            since_first=since_first, dayfirst=dayfirst, devices=devices,
        )  # fmt: skip
        strength = checked_strength(mean_penalty)
        extensions = {
            "reml": checks.flag("reml", reml),
            "rank": rank is not None,
            "mean_penalty": bool(strength),
        }
        mean_sizes = _sizes("mean_basis", mean_basis, study.smallest, LIMITS["mean_basis"])
        grid = rank_grid(_sizes("random_basis", random_basis, study.smallest, LIMITS["random_basis"]), rank)
        solver = make_method(method, tol, max_steps, optimizer, study.cluster, **extensions)
        search = Search(study, grid, mean_sizes, solver, criterion, strength, penalty_matrix, start)
        try:
            selection, cautions = run_search(search, reml, progress)
        except Unsupported as error:
            cause = refusal(study, mean_sizes[0], min(grid), error)
            raise DataError(f"The data support none of the candidates: {cause}") from None
    warn(cautions)
    return selection


def checked_strength(mean_penalty: Any) -> float | str:
    if isinstance(mean_penalty, str) and mean_penalty == "auto":
        return "auto"
    return (
        0.0
        if mean_penalty is None
        else checks.number("mean_penalty, unless 'auto',", mean_penalty, zero=True)
    )


def _sizes(name: str, given: Any, lowest: int, highest: int) -> list[int]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    sizes = sorted(
        {
            checks.integer(name, size, lowest, highest)
            for size in (islice(given, MAX_CANDIDATES) if several else [given])
        }
    )
    if not sizes:
        raise DataError(f"{name} is empty. Give at least one size, such as range(4, 11).")
    return sizes


def rank_grid(random_sizes: Sequence[int], rank: Any) -> dict[int, Sequence[int]]:
    """The ranks to try with each random size."""
    if rank is None:
        return {m: [m] for m in random_sizes}
    automatic = isinstance(rank, str) and rank == "auto"
    ranks = (
        range(1, max(random_sizes) + 1)
        if automatic
        else _sizes("rank, unless 'auto',", rank, 1, max(random_sizes))
    )
    return {m: [k for k in ranks if k <= m] for m in random_sizes if m >= ranks[0]}


def run_search(search: Search, reml: bool, progress: bool | None) -> tuple[Selection, list[str]]:
    """The selection, and those of its notes that deserve a warning."""
    total = len(search.mean_sizes) * sum(map(len, search.grid.values()))
    if total > MAX_CANDIDATES:
        raise DataError(f"That is {total:,} candidates; the limit is {MAX_CANDIDATES:,}. Search fewer sizes.")
    with progress_bar(total, "Fitting candidates", progress) as advance:
        candidates, residual_var = search.run(advance)
    if all(candidate.fit is None for candidate in candidates):
        raise candidates[0].refusal or AssertionError
    chosen = choose(candidates, search.criterion)
    assert chosen.fit is not None
    best, cautions, notes = chosen.fit, _cautions(search, candidates, chosen), []
    if reml or (search.method.is_exact and best.converged):
        # The candidates stop at the tolerance; the one that is returned goes on to full precision.
        model = replace(best._model, reml=reml)
        solution, unidentified = estimate(search.study.sample, model, search.method, parameters_of(best))
        earlier, best = best.convergence, search.study.make_fit(solution, model, unidentified, residual_var)
        if reml:
            notes.append(REML_NOTE)
        else:
            trace = read_only(np.append(earlier.trace[:-1], best.convergence.trace))
            best = replace(best, convergence=replace(best.convergence, trace=trace))
    best = with_gap_note(best, search.study.sample, search.study.time_range)
    if not reml:
        candidates = tuple(replace(c, fit=best) if c is chosen else c for c in candidates)
    if refused := sum(candidate.fit is None for candidate in candidates):
        notes.append(
            f"The data cannot support {refused} of the {total} candidates; the table's notes say why."
        )
    selection = Selection(best, search.criterion, (*cautions, *notes), candidates)
    return selection, cautions + fit_warnings(best)


def _cautions(search: Search, candidates: tuple[Candidate, ...], chosen: Candidate) -> list[str]:
    cautions, fits = [], [candidate for candidate in candidates if candidate.fit is not None]
    ranks = sorted({rank for ranks in search.grid.values() for rank in ranks})
    ranges = {"mean_basis": search.mean_sizes, "random_basis": sorted(search.grid)}
    if chosen.rank < chosen.random_basis:
        ranges["rank"] = ranks
    at_top = [
        f"{name}={sizes[-1]}"
        for name, sizes in ranges.items()
        if len(sizes) > 1 and getattr(chosen, name) == sizes[-1]
    ]
    if at_top:
        cautions.append(
            f"The choice lies at the top of the searched range ({', '.join(at_top)}), so a larger model may "
            "be better. Widen the range, or use smooth."
        )
    if undefined := sum(np.isnan(candidate.score(search.criterion)) for candidate in fits):
        cautions.append(
            f"{search.criterion} is undefined for {undefined} of the {len(candidates)} candidates, which "
            "could not be chosen. The table's notes say why."
        )
    if search.method.is_exact and (short := sum(not c.fit.converged for c in fits if c.fit is not None)):
        cautions.append(
            f"{short} of the {len(candidates)} candidates stopped short of a maximum; see the table."
        )
    return cautions
