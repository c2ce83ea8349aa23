"""The models that a search tried, and the choice among them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.errors import DataError
from jaxmixed.fitted.record import ON_REQUEST, Fitted
from jaxmixed.notes import Note
from jaxmixed.problem.spaces import Unsupported

DEFAULT_CRITERION = "bic_i_scaled"
CRITERIA = (DEFAULT_CRITERION, "bic_i", "bic", "aic", "gic", "caic")
# Criteria closer than this are tied, and the smaller model wins: rounding must not decide.
TIE = 1e-6


@dataclass(frozen=True, eq=False)
class Candidate:
    mean_basis: int
    random_basis: int
    rank: int
    n_params: float
    fit: Fitted | None  # None where the data cannot support it
    refusal: Unsupported | None = None

    def score(self, criterion: str) -> float:
        return float("nan") if self.fit is None else self.fit.score(criterion)

    @property
    def note(self) -> str:
        if self.fit is None:
            return str(self.refusal)
        return "; ".join(
            filter(None, ["" if self.fit.convergence.converged else "not converged", self.fit.criteria.note])
        )


@dataclass(frozen=True, eq=False)
class Choice:
    """The record behind a `Selection`."""

    best: Fitted
    criterion: str
    notes: tuple[Note, ...]
    candidates: tuple[Candidate, ...]


def choose(candidates: tuple[Candidate, ...], criterion: str) -> Candidate:
    scores = np.array([candidate.score(criterion) for candidate in candidates])
    if not np.isfinite(scores).any():
        raise DataError(
            f"{criterion} is undefined for every candidate. Use criterion='bic_i_scaled' or 'bic'."
        )
    tied = np.flatnonzero(scores <= np.nanmin(scores) + TIE)
    return min((candidates[j] for j in tied), key=lambda candidate: candidate.n_params)


def candidate_table(choice: Choice) -> pd.DataFrame:
    candidates = choice.candidates
    columns: dict[str, Any] = {
        "mean_basis": [c.mean_basis for c in candidates],
        "random_basis": [c.random_basis for c in candidates],
    }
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
