"""The columns of the formulas that others make up in the rows of a fit, and so were left out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmixed.core.linalg import redundant_columns, triangular_factor
from jaxmixed.data.formula import stored
from jaxmixed.data.formula.frozen import FrozenTerm, Levels
from jaxmixed.data.formula.values import listing
from jaxmixed.notes import Note


@dataclass(frozen=True)
class Redundancy:
    """The columns of one term that were left out.

    Attributes:
        term: The term with only those columns.
        varying: Whether it is one of `varying`.
        relations: For each of them, coefficients of 1, the kept columns and itself whose sum is 0 in every
            row of the fit. Elsewhere that sum is in units of the column's spread.
    """

    term: FrozenTerm
    varying: bool
    relations: tuple[tuple[float, ...], ...]

    def defects(self, kept: np.ndarray, own: np.ndarray) -> np.ndarray:
        """How far a row with these kept columns, and these of `term`, is from each relation."""
        relations = np.array(self.relations)
        return relations[:, :-1] @ np.append(1.0, kept) + relations[:, -1] * own

    def to_dict(self) -> dict[str, Any]:
        relations = list(map(list, self.relations))
        return {"term": stored.write_term(self.term), "varying": self.varying, "relations": relations}

    @classmethod
    def from_dict(
        cls, saved: dict[str, Any], means: Mapping[str, float], levels: Levels, kept: int
    ) -> Redundancy:
        (term,) = stored.read_terms([saved["term"]], "covariates", means, levels)
        relations = tuple(
            tuple(map(stored.number, stored.items(row))) for row in stored.items(saved["relations"])
        )
        stored.require([len(row) for row in relations] == [kept + 2] * term.width, "relations")
        return cls(term, saved["varying"] is True, relations)


def triangle_of(blocks: Iterable[np.ndarray], width: int) -> np.ndarray:
    """The square R of the stacked blocks' QR decomposition. A stack of such triangles stands for all rows."""
    triangle = np.zeros((width, width))
    for block in blocks:
        triangle = triangular_factor(np.vstack([triangle, block]))
    return triangle


def split_terms(
    varying: Sequence[FrozenTerm], constant: Sequence[FrozenTerm], triangle: np.ndarray
) -> tuple[dict[str, list[FrozenTerm]], list[Redundancy], list[Note]]:
    """The kept terms of each formula, and what was left out. `triangle` is of 1 and the terms' columns."""
    nulls = redundant_columns(triangle, intercept=True)
    names = ["", *(name for term in (*varying, *constant) for name in term.names)]
    others = [j for j in range(len(names)) if j not in nulls]
    sizes = np.abs(triangle).max(axis=0) / abs(triangle[0, 0])
    spreads = np.abs(triangle[1:]).max(axis=0, initial=0) / abs(triangle[0, 0])
    units = np.maximum(spreads, 1e-6 * np.where(sizes > 0, sizes, 1e6))
    for j, null in nulls.items():
        # Shares that are only rounding go, and the intercept makes up for what their means gave.
        null[others] *= np.abs(null[others]) * spreads[others] > 1e-8 * units[j]
        null[0] = -null[1:] @ triangle[0, 1:] / triangle[0, 0]
        null[0] *= abs(null[0]) > 1e-8 * units[j]
    kept: dict[str, list[FrozenTerm]] = {"varying": [], "covariates": []}
    start, left_out, notes = 1, [], []
    for role, term in [
        *(("varying", term) for term in varying),
        *(("covariates", term) for term in constant),
    ]:
        places = [j for j in range(start, start + term.width) if j in nulls]
        dropped = tuple(j - start for j in places)
        stay = tuple(k for k in range(term.width) if k not in dropped)
        if stay:
            kept[role].append(_without(term, dropped))
        if dropped:
            relations = tuple(tuple((nulls[j][[*others, j]] / units[j]).tolist()) for j in places)
            left_out.append(Redundancy(_without(term, stay), role == "varying", relations))
            causes = [k for k in others if k and any(nulls[j][k] for j in places)]
            notes.append(_note(term, dropped, role, [names[k] for k in causes]))
        start += term.width
    return kept, left_out, notes


def _without(term: FrozenTerm, dropped: tuple[int, ...]) -> FrozenTerm:
    return replace(
        term, names=tuple(name for k, name in enumerate(term.names) if k not in dropped), dropped=dropped
    )


def _note(term: FrozenTerm, dropped: tuple[int, ...], role: str, others: list[str]) -> Note:
    """Losing a whole term is worth a warning; an interaction's empty cell or a nested factor is not."""
    cause = f"it is aliased with {listing(others)}" if others else "it is the same in every row"
    if len(dropped) == term.width:
        return Note("term_dropped", f"Left {term.name!r} out of {role}, since {cause}.")
    return Note(
        "left_out",
        f"Left the column {listing(term.names[k] for k in dropped)} out of {role}, since {cause}. A mean or "
        "a contrast that needs a combination of values that the data lack is NaN.",
    )
