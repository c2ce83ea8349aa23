"""The `covariates=` and `varying=` formulas, frozen at the fit and applied to any later rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula import stored
from jaxmixed.data.formula.cells import Cell, Cells
from jaxmixed.data.formula.frozen import FrozenTerm
from jaxmixed.data.formula.parse import FormulaLike, parse
from jaxmixed.data.formula.redundancy import Redundancy, split_terms, triangle_of
from jaxmixed.data.formula.terms import freeze_terms, term_name
from jaxmixed.data.formula.values import Level, as_numbers, column_of, level_codes, listing
from jaxmixed.errors import DataError, warn_user
from jaxmixed.notes import Note

_BLOCK_ROWS = 50_000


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
    left_out: tuple[Redundancy, ...] = field(default=(), kw_only=True, compare=False)
    cells: Cells | None = field(default=None, kw_only=True, compare=False)  # None in files before format 3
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
        """Drops each column that earlier ones make up in these rows, varying first; and counts the cells.

        `gather` stacks an array with those of the other processes that hold rows.
        """
        width = 1 + len(self.varying_names) + len(self.constant_names)
        parts = (frame.iloc[start : start + _BLOCK_ROWS] for start in range(0, len(frame), _BLOCK_ROWS))
        blocks = (np.hstack([np.ones((len(part), 1)), *self.encode(part)[::-1]]) for part in parts)
        triangle = triangle_of(gather(triangle_of(blocks, width)), width)
        kept, left_out, notes = split_terms(self._varying, self._constant, triangle)
        sources = [term.sources for term in self._varying + self._constant]
        factors = dict.fromkeys(c for own in sources for c in sorted(own) if c in self.levels) | self.levels
        codes = {column: level_codes(column_of(frame, column), self.levels[column]) for column in factors}
        return replace(
            self,
            _varying=tuple(kept["varying"]),
            _constant=tuple(kept["covariates"]),
            left_out=tuple(left_out),
            cells=Cells.count(codes, sources, bool(left_out), gather),
            notes=(*self.notes, *notes),
        )

    def recounted(self, frame: pd.DataFrame) -> Encoding:
        """The encoding of an old file, with the cells and the redundant columns of its rows."""
        try:
            whole = Encoding.learn(self.covariates, self.varying, frame) if self.lacks_columns else self
            again = whole.without_redundant(frame, lambda own: own[None])
        except DataError:
            return self
        same = (again._varying, again._constant, again._levels) == (
            self._varying,
            self._constant,
            self._levels,
        )
        return replace(self, left_out=again.left_out, cells=again.cells) if same else self

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The constant (N, c) and varying (N, v) columns. Each row's values depend on that row alone."""
        constant, varying = (
            np.hstack([np.empty((len(frame), 0)), *(term.encode(frame, self.levels) for term in terms)])
            for terms in (self._constant, self._varying)
        )
        return constant, varying

    def profile(self, values: Mapping[str, Any], weighting: str) -> tuple[np.ndarray, ...]:
        """One row of the varying and then the constant columns at these values, and its defects.

        Other factors are averaged over by `weighting`, as in `Cells.weights`, and other numbers are at their
        means. The `Redundancy.defects` come as those of the varying columns, and of the constant ones.
        """
        cells, levels, named = self.cells or Cells(), self.levels, self._codes(values)
        numbers = dict(self._means) | {column: values[column] for column in values if column not in levels}

        def mean(term: FrozenTerm) -> np.ndarray:
            found = cells.weights(term.sources & levels.keys(), named, self._sizes, weighting)
            table = {
                column: [
                    levels[column][cell[column]] if column in levels else numbers[column] for cell, _ in found
                ]
                for column in term.sources
            }
            return np.array([weight for _, weight in found]) @ term.encode(pd.DataFrame(table), levels)

        kept = self._varying + self._constant
        row, in_use = (
            np.concatenate([np.empty(0), *map(mean, kept)]),
            {c for term in kept for c in term.sources},
        )
        defects: dict[bool, list[float]] = {True: [], False: []}
        for each in self.left_out:
            # A term that is out of the model altogether follows the others, unless its columns are set.
            sources, is_whole = each.term.sources, not each.term.dropped
            follows = is_whole and sources.isdisjoint({*values, *(in_use & levels.keys())})
            defects[each.varying] += (
                [0.0] * each.term.width if follows else list(each.defects(row, mean(each.term)))
            )
        return row[None], np.array(defects[True]), np.array(defects[False])

    def typical(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Each column's value in the row of `profile` at first levels, unless it is averaged over."""
        cells, named, typical = self.cells or Cells(), self._codes(values), self.reference | dict(values)
        for column, levels in self._levels:
            if len(found := cells.weights([column], named, self._sizes, "first")) > 1:
                del typical[column]
            elif column not in values:
                typical[column] = levels[found[0][0][column]]
        return typical

    def _codes(self, values: Mapping[str, Any]) -> Cell:
        """The positions of the levels that these values name or imply."""
        named = {
            column: int(level_codes(pd.Series([values[column]], name=column), levels)[0])
            for column, levels in self._levels
            if column in values
        }
        return (self.cells or Cells()).implied(named, self._sizes)

    @property
    def _sizes(self) -> dict[str, int]:
        return {column: len(levels) for column, levels in self._levels}

    @property
    def lacks_columns(self) -> bool:
        """Some columns of the formulas may have been left out as redundant."""
        terms, text = self._varying + self._constant, f"{self.covariates} {self.varying}"
        if any(term.dropped for term in terms) or {*self.columns} - {
            c for term in terms for c in term.sources
        }:
            return True
        return any(sign in text for sign in "*:/") and all(len(term.sources) == 1 for term in terms)

    @property
    def confounded(self) -> list[str]:
        """The table's columns that take part in a redundancy."""
        sources = [term.sources for term in self._varying + self._constant for _ in term.names]
        found = {column for each in self.left_out for column in each.term.sources}
        for relation in (row for each in self.left_out for row in each.relations):
            found.update(*(own for own, share in zip(sources, relation[1:], strict=False) if share))
        return [column for column in self.columns if column in found]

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
            "left_out": [each.to_dict() for each in self.left_out],
            "cells": self.cells and self.cells.to_dict(),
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
            kept, sizes = (
                sum(term.width for term in constant + varying),
                {c: len(own) for c, own in levels.items()},
            )
            left_out = tuple(
                Redundancy.from_dict(each, means, levels, kept)
                for each in stored.items(saved.get("left_out", []))
            )
            cells = None if saved.get("cells") is None else Cells.from_dict(saved["cells"], sizes)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            reason = f"no entry {error}" if isinstance(error, KeyError) else error
            raise DataError(
                f"The saved covariates are damaged ({reason}). Fit and save the model again."
            ) from error
        typical = tuple(levels.items()), tuple(means.items())
        return cls(texts[0], texts[1], columns, constant, varying, *typical, left_out=left_out, cells=cells)


def _positions(terms: tuple[FrozenTerm, ...]) -> dict[str, tuple[int, ...]]:
    positions, start = {}, 0
    for term in terms:
        positions[term.name] = tuple(range(start, start + term.width))
        start += term.width
    return positions
