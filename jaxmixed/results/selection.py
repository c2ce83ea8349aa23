"""The result of `select`: every candidate's criteria, and the chosen fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.problem.spaces import Unsupported
from jaxmixed.results.display import SelectionDisplay
from jaxmixed.results.fit import Fit
from jaxmixed.results.summary import Text, wrapped_notes

DEFAULT_CRITERION = "bic_i_scaled"
CRITERIA = (DEFAULT_CRITERION, "bic_i", "bic", "aic", "gic", "caic")
# These need another pass over the subjects, so the table has them only when one of them is to choose.
ON_REQUEST = ("gic", "caic")
# Criteria closer than this are tied, and the smaller model wins: rounding must not decide.
TIE = 1e-6


@dataclass(frozen=True, eq=False)
class Candidate:
    mean_basis: int
    random_basis: int
    rank: int
    n_params: float
    fit: Fit | None  # None where the data cannot support it
    refusal: Unsupported | None = None

    def score(self, criterion: str) -> float:
        return float("nan") if self.fit is None else getattr(self.fit, criterion)

    @property
    def note(self) -> str:
        if self.fit is None:
            return str(self.refusal)
        return "; ".join(
            filter(None, ["" if self.fit.converged else "not converged", self.fit._criteria.note])
        )


def choose(candidates: tuple[Candidate, ...], criterion: str) -> Candidate:
    scores = np.array([candidate.score(criterion) for candidate in candidates])
    if not np.isfinite(scores).any():
        raise DataError(
            f"{criterion} is undefined for every candidate. Use criterion='bic_i_scaled' or 'bic'."
        )
    tied = np.flatnonzero(scores <= np.nanmin(scores) + TIE)
    return min((candidates[j] for j in tied), key=lambda candidate: candidate.n_params)


@dataclass(frozen=True, eq=False, repr=False)
class Selection(SelectionDisplay):
    """`best` is the candidate with the smallest `criterion`; `notes` say what to know about that choice."""

    best: Fit
    criterion: str
    notes: tuple[str, ...]
    _candidates: tuple[Candidate, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row a candidate, in order of size. `rank` and `mean_penalty` appear where they are in play."""
        candidates = self._candidates
        columns: dict[str, Any] = {
            "mean_basis": [c.mean_basis for c in candidates],
            "random_basis": [c.random_basis for c in candidates],
        }
        if any(c.rank < c.random_basis for c in candidates):
            columns["rank"] = [c.rank for c in candidates]
        if any(c.fit is not None and c.fit.mean_penalty for c in candidates):
            columns["mean_penalty"] = [c.score("mean_penalty") for c in candidates]
        columns["loglik"] = [c.score("loglik") for c in candidates]
        columns["n_params"] = [c.n_params for c in candidates]
        extra = [self.criterion] if self.criterion in ON_REQUEST else []
        for name in ("aic", "bic", "bic_i", "bic_i_scaled", *extra):
            columns[name] = [c.score(name) for c in candidates]
        for name in ("converged", "singular"):
            columns[name] = [c.fit is not None and getattr(c.fit, name) for c in candidates]
        return pd.DataFrame(columns | {"note": [c.note for c in candidates]})

    def best_by(self, criterion: str) -> Fit:
        """The maximum likelihood fit that another criterion would choose, without fitting again."""
        fit = choose(self._candidates, checks.choice("criterion", criterion, CRITERIA)).fit
        assert fit is not None
        return fit

    def summary(self, top: int = 5) -> Text:
        """The `top` best candidates, the notes and the chosen fit, as text."""
        table = self.table.dropna(subset=self.criterion).sort_values(self.criterion, kind="stable")
        shown = table.head(checks.integer("top", top, 1)).drop(columns="note")
        heading = f"Best {len(shown)} of {len(self._candidates)} candidates by {self.criterion}:"
        formats = {"mean_penalty": "{:.3g}".format}
        lines = [heading, shown.to_string(index=False, float_format="{:.2f}".format, formatters=formats)]
        own_notes = [note for note in self.notes if note not in self.best.notes]
        return Text("\n".join([*lines, *wrapped_notes(own_notes), "", "Chosen model:", self.best.summary()]))

    def __repr__(self) -> str:
        return (
            f"Selection({len(self._candidates)} candidates, criterion={self.criterion!r}, best={self.best!r})"
        )
