"""What to know about the choice that a search made."""

from __future__ import annotations

import numpy as np

from jaxmixed.notes import Note
from jaxmixed.selection.candidates import Candidate, choose
from jaxmixed.selection.search import Search
from jaxmixed.selection.swing_notes import remedy_for_swings


def cautions_on(search: Search, candidates: tuple[Candidate, ...], chosen: Candidate) -> list[Note]:
    criterion, total = search.criterion, len(candidates)
    fits = [candidate.fit for candidate in candidates if candidate.fit is not None]
    cautions = _on_top_of_range(search, candidates, chosen)
    if better := sum(
        c.swing.undetermined and c.score(criterion) < chosen.score(criterion) for c in candidates
    ):
        cautions.append(
            Note(
                "passed_over",
                f"{criterion} is lower for {better} of the {total} candidates, but the data do not determine "
                "their curves between the visits, so they were not chosen. "
                f"{remedy_for_swings(search.study)}.",
            )
        )
    if undefined := sum(np.isnan(fit.score(criterion)) for fit in fits):
        cautions.append(
            Note(
                "criterion_undefined",
                f"{criterion} is undefined for {undefined} of the {total} candidates, which could not be "
                "chosen. The table's notes say why.",
            )
        )
    if search.method.is_exact and (short := sum(not fit.convergence.converged for fit in fits)):
        cautions.append(
            Note(
                "candidates_not_converged",
                f"{short} of the {total} candidates stopped short of a maximum; see the table.",
            )
        )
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
