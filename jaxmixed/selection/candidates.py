"""The models that a search tried, and the choice among them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import ON_REQUEST, Fitted
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.notes import Note
from jaxmixed.selection.gaps import Swing

DEFAULT_CRITERION = "bic_i_scaled"
CRITERIA = (DEFAULT_CRITERION, "bic_i", "bic", "aic", "gic", "caic")
# Criteria closer than this are tied, and the smaller model wins: rounding must not decide.
TIE = 1e-6
# When all candidates swing, those within this factor of the calmest are as good as it.
AS_CALM = 1.25
UNDETERMINED = 'the data do not determine its curves between the visits (see knots="visits")'


@dataclass(frozen=True, eq=False)
class Candidate:
    mean_basis: int
    random_basis: int
    rank: int
    n_params: float
    fit: Fitted | None  # None where the data cannot support it
    refusal: Unsupported | None = None
    swing: Swing = Swing()
    within_basis: int | None = None

    def score(self, criterion: str) -> float:
        return float("nan") if self.fit is None else self.fit.score(criterion)

    @property
    def note(self) -> str:
        if self.fit is None:
            return str(self.refusal)
        remarks = [
            self.swing.undetermined and UNDETERMINED,
            not self.fit.convergence.converged and "not converged",
            self.fit.criteria.note,
        ]
        return "; ".join(remark for remark in remarks if remark)


@dataclass(frozen=True, eq=False)
class Choice:
    """The record behind a `Selection`."""

    best: Fitted
    criterion: str
    notes: tuple[Note, ...]
    candidates: tuple[Candidate, ...]


def ranked(candidates: tuple[Candidate, ...], criterion: str) -> list[Candidate]:
    """The eligible candidates, best first: those whose curves the data determine, or else the calmest."""
    scored = [candidate for candidate in candidates if np.isfinite(candidate.score(criterion))]
    eligible = [candidate for candidate in scored if not candidate.swing.undetermined]
    if scored and not eligible:
        calmest = min(candidate.swing.size for candidate in scored)
        eligible = [candidate for candidate in scored if candidate.swing.size <= AS_CALM * calmest]
    return sorted(eligible, key=lambda candidate: candidate.score(criterion))


def choose(candidates: tuple[Candidate, ...], criterion: str) -> Candidate:
    if not (eligible := ranked(candidates, criterion)):
        raise DataError(
            f"{criterion} is undefined for every candidate. Use criterion='bic_i_scaled' or 'bic'."
        )
    tied = [each for each in eligible if each.score(criterion) <= eligible[0].score(criterion) + TIE]
    return min(tied, key=lambda candidate: candidate.n_params)


def ranked_table(choice: Choice) -> pd.DataFrame:
    """The table's rows for the candidates that could be chosen, best first."""
    positions = {candidate: position for position, candidate in enumerate(choice.candidates)}
    return candidate_table(choice).iloc[[positions[c] for c in ranked(choice.candidates, choice.criterion)]]


def candidate_table(choice: Choice) -> pd.DataFrame:
    candidates = choice.candidates
    columns: dict[str, Any] = {
        "mean_basis": [c.mean_basis for c in candidates],
        "random_basis": [c.random_basis for c in candidates],
    }
    if candidates[0].within_basis is not None:
        columns["within_basis"] = [c.within_basis for c in candidates]
    if any(c.rank < c.random_basis for c in candidates):
        columns["rank"] = [c.rank for c in candidates]
    if any(c.fit is not None and c.fit.model.mean_strength for c in candidates):
        columns["mean_penalty"] = [np.nan if c.fit is None else c.fit.model.mean_strength for c in candidates]
    columns["loglik"] = [c.score("loglik") for c in candidates]
    columns["n_params"] = [c.n_params for c in candidates]
    extra = [choice.criterion] if choice.criterion in ON_REQUEST else []
    for name in ("aic", "bic", "bic_i", "bic_i_scaled", *extra):
        columns[name] = [c.score(name) for c in candidates]
    columns["converged"] = [c.fit is not None and c.fit.convergence.converged for c in candidates]
    columns["singular"] = [c.fit is not None and c.fit.singular for c in candidates]
    return pd.DataFrame(columns | {"note": [c.note for c in candidates]})
