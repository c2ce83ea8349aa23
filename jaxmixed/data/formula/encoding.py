"""The `covariates=` and `varying=` formulas, frozen at the fit and applied to any later rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.data.formula import stored
from jaxmixed.data.formula.frozen import FrozenTerm
from jaxmixed.data.formula.parse import FormulaLike, parse
from jaxmixed.data.formula.terms import freeze_terms, term_name
from jaxmixed.data.formula.values import Level, as_numbers, column_of, listing
from jaxmixed.errors import DataError, warn_user
from jaxmixed.notes import Note

_BLOCK_ROWS = 50_000
_TOLERANCE = 1e-9  # of a column's spread
_ROUNDING = 1e-13  # of its size


def formula_columns(
    covariates: FormulaLike, varying: FormulaLike, available: Sequence[str]
) -> tuple[str, ...]:
    """The columns the two formulas use, spelled as in `available`."""
    names = list(available)
    used: tuple[str, ...] = ()
    for formula, role in ((covariates, "covariates"), (varying, "varying")):
        parsed = parse(formula, names, role)
        if parsed.text is not None and not parsed.terms:
            warn_user(f"{role}={parsed.text!r} names no column, so it adds nothing to the mean curve.")
        used += parsed.columns
    return tuple(dict.fromkeys(used))


@dataclass(frozen=True)
class Encoding:
    """How rows become design columns. It holds only data, so a saved one is safe to load.

    The mean curve spans the intercept: there is no column for it, and factors are coded against it even if
    the formula says "0 +" or "- 1". Messages name a row by its label in the frame's index.
    """

    covariates: str | None  # the formulas' text, for display only
    varying: str | None
    columns: tuple[str, ...]
    _constant: tuple[FrozenTerm, ...]
    _varying: tuple[FrozenTerm, ...]
    _levels: tuple[tuple[str, tuple[Level, ...]], ...]
    _means: tuple[tuple[str, float], ...]
    notes: tuple[Note, ...] = field(default=(), compare=False)  # for the fit; not saved with the encoding

    @classmethod
    def learn(cls, covariates: FormulaLike, varying: FormulaLike, frame: pd.DataFrame) -> Encoding:
        """Fix levels, contrasts, centres and knots from the rows of a fit, which have no missing values."""
        first = parse(covariates, list(frame.columns), "covariates")
        second = parse(varying, list(frame.columns), "varying")
        columns = tuple(dict.fromkeys(first.columns + second.columns))
        if columns and not len(frame):
            raise DataError("No row has all its covariates. Fill them in, or use fewer covariates.")
        levels: dict[str, tuple[Level, ...]] = {}
        terms = (
            freeze_terms(first, frame, "covariates", levels, beside=second),
            freeze_terms(second, frame, "varying", levels),
        )
        for term in terms[0] + terms[1]:
            term.encode(frame, levels)  # refuses rows that give no finite value
        means = tuple((c, float(as_numbers(column_of(frame, c)).mean())) for c in columns if c not in levels)
        notes = []
        for formula, frozen, role in ((first, terms[0], "covariates"), (second, terms[1], "varying")):
            if spanned := [name for t in formula.terms if (name := term_name(t)) not in _positions(frozen)]:
                text = f"Left {listing(spanned)} out of {role}: the other terms already span it."
                if formula is first and second.terms:
                    text += " An effect that varies with time includes a constant one."
                notes.append(Note("left_out", text))
        return cls(first.text, second.text, columns, *terms, tuple(levels.items()), means, tuple(notes))

    def without_redundant(self, frame: pd.DataFrame, gather: Callable[[np.ndarray], np.ndarray]) -> Encoding:
        """Drops each column that the earlier ones make up in these rows. Varying columns come first.

        `gather` stacks an array with those of the other processes that hold rows.
        """
        names = ("", *self.varying_names, *self.constant_names)
        parts = (frame.iloc[start : start + _BLOCK_ROWS] for start in range(0, len(frame), _BLOCK_ROWS))
        blocks = (np.hstack([np.ones((len(part), 1)), *self.encode(part)[::-1]]) for part in parts)
        redundant = _redundant_columns(_triangle_of(gather(_triangle_of(blocks, len(names))), len(names)))
        if not redundant:
            return self
        start, kept, notes = 1, [], list(self.notes)
        for role, terms in (("varying", self._varying), ("covariates", self._constant)):
            narrowed = []
            for term in terms:
                dropped = tuple(k for k in range(term.width) if start + k in redundant)
                others = sorted({j for k in dropped for j in redundant[start + k]})
                if dropped:
                    notes.append(_redundancy_note(term, dropped, role, [names[j] for j in others]))
                if own := tuple(name for k, name in enumerate(term.names) if k not in dropped):
                    narrowed.append(replace(term, names=own, dropped=dropped))
                start += term.width
            kept.append(tuple(narrowed))
        return replace(self, _varying=kept[0], _constant=kept[1], notes=tuple(notes))

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The constant (N, c) and varying (N, v) columns. Each row's values depend on that row alone."""
        constant, varying = (
            np.hstack([np.empty((len(frame), 0)), *(term.encode(frame, self.levels) for term in terms)])
            for terms in (self._constant, self._varying)
        )
        return constant, varying

    def averaged(self, values: Mapping[str, Any]) -> np.ndarray:
        """One row of the varying and then the constant columns, at these values.

        Other factors are averaged over their levels with equal weights, and other numbers are at their means.
        """
        columns = [np.empty(0)]
        for term in self._varying + self._constant:
            fixed = self.reference | dict(values)
            free = {
                c: self.levels[c] for c in self.columns_of(term.name) if c in self.levels and c not in values
            }
            cells = [fixed | dict(zip(free, cell, strict=True)) for cell in product(*free.values())]
            columns.append(term.encode(pd.DataFrame(cells), self.levels).mean(axis=0))
        return np.concatenate(columns)[None]

    @property
    def constant_names(self) -> tuple[str, ...]:
        return tuple(name for term in self._constant for name in term.names)

    @property
    def varying_names(self) -> tuple[str, ...]:
        return tuple(name for term in self._varying for name in term.names)

    @property
    def constant_terms(self) -> dict[str, tuple[int, ...]]:
        """Each term's positions in `constant_names`."""
        return _positions(self._constant)

    @property
    def varying_terms(self) -> dict[str, tuple[int, ...]]:
        """Each term's positions in `varying_names`."""
        return _positions(self._varying)

    def columns_of(self, name: str) -> set[str]:
        """The columns of the data that a term is made from."""
        return {c for term in self._constant + self._varying if term.name == name for c in term.sources}

    @property
    def varying_sources(self) -> dict[str, frozenset[str]]:
        """The table's columns that each varying term is made from."""
        return {term.name: term.sources for term in self._varying}

    @property
    def levels(self) -> dict[str, tuple[Level, ...]]:
        """Each factor column's levels, the reference first."""
        return dict(self._levels)

    @property
    def reference(self) -> dict[str, Level]:
        """A typical value of each column: its reference level, or its mean over the rows of the fit."""
        typical = dict(self._means) | {column: levels[0] for column, levels in self._levels}
        return {column: typical[column] for column in self.columns}

    def to_dict(self) -> dict[str, Any]:
        return {
            "covariates": self.covariates,
            "varying": self.varying,
            "columns": list(self.columns),
            "constant_terms": [stored.write_term(term) for term in self._constant],
            "varying_terms": [stored.write_term(term) for term in self._varying],
            "levels": {column: list(levels) for column, levels in self._levels},
            "means": dict(self._means),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Encoding:
        try:
            texts = [None if saved[k] is None else stored.text(saved[k]) for k in ("covariates", "varying")]
            columns = tuple(map(stored.text, stored.items(saved["columns"])))
            levels = {column: stored.read_levels(found) for column, found in saved["levels"].items()}
            means = {column: stored.number(mean) for column, mean in saved["means"].items()}
            stored.require(sorted(columns) == sorted([*levels, *means]) == sorted({*columns}), "columns")
            constant = stored.read_terms(saved["constant_terms"], "covariates", means, levels)
            varying = stored.read_terms(saved["varying_terms"], "varying", means, levels)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            reason = f"no entry {error}" if isinstance(error, KeyError) else error
            raise DataError(
                f"The saved covariates are damaged ({reason}). Fit and save the model again."
            ) from error
        return cls(
            texts[0], texts[1], columns, constant, varying, tuple(levels.items()), tuple(means.items())
        )


def _triangle_of(blocks: Iterable[np.ndarray], width: int) -> np.ndarray:
    """The square R of the stacked blocks' QR decomposition. A stack of such triangles stands for all rows."""
    triangle = np.zeros((width, width))
    for block in blocks:
        triangle = triangular_factor(np.vstack([triangle, block]))
    return triangle


def _redundant_columns(triangle: np.ndarray) -> dict[int, list[int]]:
    """Each redundant column, with the earlier ones that make it up. Column 0 is the intercept."""
    from scipy.linalg import solve_triangular

    largest = np.abs(triangle).max(axis=0)
    columns = triangle / np.where(largest > 0, largest, 1)  # so that no square overflows
    spreads = np.linalg.norm(columns[1:], axis=0)
    kept, redundant = [0], {}
    for j in range(1, len(columns)):
        own = triangular_factor(columns[:, [*kept, j]])
        if abs(own[-1, -1]) > _TOLERANCE * spreads[j] + _ROUNDING:
            kept.append(j)
            continue
        shares = np.abs(solve_triangular(own[:-1, :-1], own[:-1, -1]))[1:] * spreads[kept[1:]]
        redundant[j] = [
            k for k, share in zip(kept[1:], shares, strict=True) if share > 1e-6 * spreads[j] + _ROUNDING
        ]
    return redundant


def _redundancy_note(term: FrozenTerm, dropped: tuple[int, ...], role: str, others: list[str]) -> Note:
    """Losing a whole term is worth a warning; an interaction's empty cell is not."""
    cause = f"it is aliased with {listing(others)}" if others else "it is the same in every row"
    if len(dropped) == term.width:
        return Note("term_dropped", f"Left {term.name!r} out of {role}, since {cause}.")
    return Note(
        "left_out",
        f"Left the column {listing(term.names[k] for k in dropped)} out of {role}, since {cause}. Curves for "
        "a combination of values that the data lack assume that its effect is zero.",
    )


def _positions(terms: tuple[FrozenTerm, ...]) -> dict[str, tuple[int, ...]]:
    positions, start = {}, 0
    for term in terms:
        positions[term.name] = tuple(range(start, start + term.width))
        start += term.width
    return positions
