"""Runs a search, refines the candidate that it chooses, and says what to know about the choice."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.diagnostics.running import diagnosed
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.parts import read_only
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.notes import Note
from jaxmixed.runtime.progress import progress_bar
from jaxmixed.selection.candidates import Candidate, Choice, choose
from jaxmixed.selection.gaps import remedy_for_swings, with_swing_note
from jaxmixed.selection.search import Search

MAX_CANDIDATES = 5000
REML_NOTE = Note(
    "remark",
    "The candidates were compared by maximum likelihood, since REML likelihoods of different mean models "
    "cannot be compared. The chosen one was then fitted by REML.",
)


def run_search(search: Search, reml: bool, progress: bool | None) -> Choice:
    total = len(search.mean_sizes) * sum(map(len, search.grid.values())) * max(1, len(search.within_sizes))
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
        method = search.method
        if method.max_steps is not None and not reml:
            method = replace(method, max_steps=max(method.max_steps - best.convergence.steps, 0))
        solution, unidentified = estimate(search.study.sample, model, method, best.estimates)
        earlier = best.convergence
        best = search.study.make_record(solution, model, unidentified, residual_var)
        best = with_swing_note(best, search.gaps.swing(best) if reml else chosen.swing, search.study)
        if reml:
            notes.append(REML_NOTE)
        else:
            trace = read_only(np.append(earlier.trace[:-1], best.convergence.trace))
            best = replace(best, convergence=replace(best.convergence, trace=trace))
    best = diagnosed(best, search.study.table)
    if not reml:
        candidates = tuple(replace(c, fit=best) if c is chosen else c for c in candidates)
    if refused := sum(candidate.fit is None for candidate in candidates):
        text = f"The data cannot support {refused} of the {total} candidates; the table's notes say why."
        notes.append(Note("remark", text))
    return Choice(best, search.criterion, (*cautions, *notes), candidates)


def _cautions(search: Search, candidates: tuple[Candidate, ...], chosen: Candidate) -> list[Note]:
    criterion, total = search.criterion, len(candidates)
    fits = [candidate.fit for candidate in candidates if candidate.fit is not None]
    cautions = _on_top_of_range(search, candidates, chosen)
    swinging = [candidate for candidate in candidates if candidate.swing.undetermined]
    if better := sum(candidate.score(criterion) < chosen.score(criterion) for candidate in swinging):
        text = (
            f"{criterion} is lower for {better} of the {total} candidates, but the data do not determine "
            f"their curves between the visits, so they were not chosen. {remedy_for_swings(search.study)}."
        )
        cautions.append(Note("passed_over", text))
    if undefined := sum(np.isnan(fit.score(criterion)) for fit in fits):
        text = (
            f"{criterion} is undefined for {undefined} of the {total} candidates, which could not be "
            "chosen. The table's notes say why."
        )
        cautions.append(Note("criterion_undefined", text))
    if search.method.is_exact and (short := sum(not fit.convergence.converged for fit in fits)):
        text = f"{short} of the {total} candidates stopped short of a maximum; see the table."
        cautions.append(Note("candidates_not_converged", text))
    return cautions


def _on_top_of_range(search: Search, candidates: tuple[Candidate, ...], chosen: Candidate) -> list[Note]:
    """Other criteria can climb as far as the range lets them, so widening helps only if BIC agrees."""
    if not (at_top := _at_top(search, chosen)):
        return []
    said = f"The choice lies at the top of the searched range ({', '.join(at_top.values())})"
    by_bic = choose(candidates, "bic")
    if shared := [name for name in _at_top(search, by_bic) if name in at_top]:
        sides = " and ".join(shared)
        agreed = f", as does BIC's in {sides}" * (search.criterion != "bic")
        advice = f"A larger model may be better: widen the range of {sides}, or use smooth."
        return [Note("top_of_range", f"{said}{agreed}. {advice}")]
    sizes = f"mean_basis={by_bic.mean_basis}, random_basis={by_bic.random_basis}"
    sizes += f", within_basis={by_bic.within_basis}" * bool(search.within_sizes)
    sizes += f", rank={by_bic.rank}" * (by_bic.rank < by_bic.random_basis)
    advice = (
        f"BIC, which charges more for each parameter, chooses {sizes}: take best_by('bic'), or use smooth."
    )
    return [Note("top_of_range_but_bic", f"{said}. {advice}")]


def _at_top(search: Search, candidate: Candidate) -> dict[str, str]:
    """The candidate's sizes that are the largest of several tried, and that could be larger."""
    ranges = {"mean_basis": search.mean_sizes, "random_basis": sorted(search.grid)}
    ranges["within_basis"] = search.within_sizes
    ranges = {
        name: sizes for name, sizes in ranges.items() if sizes and sizes[-1] < search.study.largest(name)
    }
    if candidate.rank < candidate.random_basis:
        ranges["rank"] = sorted({rank for ranks in search.grid.values() for rank in ranks})
    return {
        name: f"{name}={sizes[-1]}"
        for name, sizes in ranges.items()
        if len(sizes) > 1 and getattr(candidate, name) == sizes[-1]
    }
