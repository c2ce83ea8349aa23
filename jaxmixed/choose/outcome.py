"""Runs a search, refines the candidate that it chooses, and says what to know about the choice."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.choose.candidates import Candidate, Choice, choose
from jaxmixed.choose.gaps import with_gap_note
from jaxmixed.choose.search import Search
from jaxmixed.diagnosis.running import diagnosed
from jaxmixed.errors import DataError
from jaxmixed.fitted.parts import read_only
from jaxmixed.notes import Note
from jaxmixed.progress import progress_bar
from jaxmixed.solvers.estimate import estimate

MAX_CANDIDATES = 5000
REML_NOTE = Note(
    "remark",
    "The candidates were compared by maximum likelihood, since REML likelihoods of different mean models "
    "cannot be compared. The chosen one was then fitted by REML.",
)


def run_search(search: Search, reml: bool, progress: bool | None) -> Choice:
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
    if reml or (search.method.is_exact and best.convergence.converged):
        # The candidates stop at the tolerance; the one that is returned goes on to full precision.
        model = replace(best.model, reml=reml)
        solution, unidentified = estimate(search.study.sample, model, search.method, best.estimates)
        earlier, best = (
            best.convergence,
            search.study.make_record(solution, model, unidentified, residual_var),
        )
        if reml:
            notes.append(REML_NOTE)
        else:
            trace = read_only(np.append(earlier.trace[:-1], best.convergence.trace))
            best = replace(best, convergence=replace(best.convergence, trace=trace))
    best = with_gap_note(best, search.study.sample, search.study.time_range)
    best = diagnosed(best, search.study.table)
    if not reml:
        candidates = tuple(replace(c, fit=best) if c is chosen else c for c in candidates)
    if refused := sum(candidate.fit is None for candidate in candidates):
        notes.append(
            Note(
                "remark",
                f"The data cannot support {refused} of the {total} candidates; the table's notes say why.",
            )
        )
    return Choice(best, search.criterion, (*cautions, *notes), candidates)


def _cautions(search: Search, candidates: tuple[Candidate, ...], chosen: Candidate) -> list[Note]:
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
            Note(
                "top_of_range",
                f"The choice lies at the top of the searched range ({', '.join(at_top)}), so a larger "
                "model may be better. Widen the range, or use smooth.",
            )
        )
    if undefined := sum(np.isnan(candidate.score(search.criterion)) for candidate in fits):
        cautions.append(
            Note(
                "criterion_undefined",
                f"{search.criterion} is undefined for {undefined} of the {len(candidates)} candidates, which "
                "could not be chosen. The table's notes say why.",
            )
        )
    if search.method.is_exact and (
        short := sum(not c.fit.convergence.converged for c in fits if c.fit is not None)
    ):
        cautions.append(
            Note(
                "candidates_not_converged",
                f"{short} of the {len(candidates)} candidates stopped short of a maximum; see the table.",
            )
        )
    return cautions
