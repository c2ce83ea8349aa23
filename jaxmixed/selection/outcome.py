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
from jaxmixed.selection.candidates import Choice, choose
from jaxmixed.selection.cautions import cautions_on
from jaxmixed.selection.search import Search
from jaxmixed.selection.swing_notes import with_swing_note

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
    best, cautions, notes = chosen.fit, cautions_on(search, candidates, chosen), []
    if reml or (search.method.is_exact and best.convergence.converged):
        # The candidates stop at the tolerance; the one that is returned goes on to full precision.
        model = replace(best.model, reml=reml)
        method = search.method
        if method.max_steps is not None and not reml:
            method = replace(method, max_steps=max(method.max_steps - best.convergence.steps, 0))
        solution, unidentified = estimate(search.study.sample, model, method, best.estimates)
        earlier, best = (
            best.convergence,
            search.study.make_record(solution, model, unidentified, residual_var),
        )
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
        notes.append(
            Note(
                "remark",
                f"The data cannot support {refused} of the {total} candidates; the table's notes say why.",
            )
        )
    return Choice(best, search.criterion, (*cautions, *notes), candidates)
