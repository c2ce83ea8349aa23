"""Which combinations of the factors' levels were seen, which factors are nested, and averages over them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula import stored

Cell = dict[str, int]  # factors, with the position of each one's level


@dataclass(frozen=True)
class Cells:
    """The rows in each combination of levels, among factors that share a term or are nested in each other.

    Attributes:
        tables: Pairs of such factors and their combinations, each a tuple of levels' positions and a count.
        nesting: Pairs of a nested factor and all those that it is nested in.
    """

    tables: tuple[tuple[tuple[str, ...], tuple[tuple[int, ...], ...]], ...] = ()
    nesting: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @classmethod
    def count(
        cls,
        codes: Mapping[str, np.ndarray],
        terms: Sequence[Collection[str]],
        redundant: bool,
        gather: Callable[[np.ndarray], np.ndarray],
    ) -> Cells:
        """`codes` are each factor's in the rows, and `terms` the columns of each term.

        A factor counts as nested only if the design had `redundant` columns. Otherwise every average over it
        can be estimated as it is.
        """
        if not (factors := list(codes)):
            return cls()
        own = _tallied(np.column_stack([*codes.values(), np.ones_like(codes[factors[0]])]))
        padded = np.pad(own, ((0, int(gather(np.array(len(own))).max()) - len(own)), (0, 0)))
        joint = _tallied(gather(padded).reshape(-1, own.shape[1]).astype(np.int64))
        nesting = _nesting(factors, joint, terms) if redundant else {}
        linked = [{factor} for factor in factors]
        for together in (*terms, *((child, *parents) for child, parents in nesting.items())):
            apart = [group for group in linked if group.isdisjoint(together)]
            linked = [*apart, set().union(*(group for group in linked if group not in apart))]
        tables = []
        for places in sorted(
            [k for k, name in enumerate(factors) if name in group] for group in linked if group
        ):
            rows = sorted(map(tuple, _tallied(joint[:, [*places, -1]]).tolist()))
            tables.append((tuple(factors[k] for k in places), tuple(rows)))
        return cls(tuple(tables), tuple(nesting.items()))

    @cached_property
    def parents(self) -> dict[str, tuple[str, ...]]:
        return dict(self.nesting)

    @cached_property
    def _table_of(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        arrays = [(factors, np.array(rows)) for factors, rows in self.tables]
        return {factor: table for table in arrays for factor in table[0]}

    def counts(self, factor: str, size: int, given: Cell) -> np.ndarray:
        """The rows at each of a factor's levels, among those at the `given` levels of linked factors."""
        factors, rows = self._table_of[factor]
        for name in given.keys() & set(factors):
            rows = rows[rows[:, factors.index(name)] == given[name]]
        return np.bincount(rows[:, factors.index(factor)], rows[:, -1], size)

    def implied(self, named: Cell, sizes: Mapping[str, int]) -> Cell:
        """The named levels, and those of the factors that they are nested in."""
        found = dict(named)
        for child in (name for name in named if name in self.parents):
            for parent in self.parents[child]:
                if (
                    len(seen := np.flatnonzero(self.counts(parent, sizes[parent], {child: named[child]})))
                    == 1
                ):
                    found.setdefault(parent, int(seen[0]))
        return found

    def weights(
        self, factors: Collection[str], named: Cell, sizes: Mapping[str, int], weighting: str
    ) -> list[tuple[Cell, float]]:
        """The cells over which a term of these factors is averaged, and their weights.

        `weighting` is "equal", "proportional", or "first" for each factor's first level. A nested factor
        keeps to the levels of its own group, and is averaged over them whenever that group is named.
        """
        needed = {*factors, *(parent for factor in factors for parent in self.parents.get(factor, ()))}
        cells: list[tuple[Cell, float]] = [({name: named[name] for name in needed & named.keys()}, 1.0)]
        free = [name for name in sizes if name in needed - named.keys()]
        for factor in sorted(free, key=lambda name: len(self.parents.get(name, ()))):
            parents, longer = self.parents.get(factor, ()), []
            for cell, weight in cells:
                shares: np.ndarray = np.ones(sizes[factor])
                if parents or weighting == "proportional":
                    # Crossed factors have their joint frequencies in the whole sample, as in emmeans.
                    given = {name: cell[name] for name in parents or cell.keys() - named.keys()}
                    if (counts := self.counts(factor, sizes[factor], given)).any():
                        shares = counts if weighting == "proportional" else 1.0 * (counts > 0)
                if weighting == "first" and named.keys().isdisjoint(parents):
                    shares = np.eye(len(shares))[shares.argmax()]
                shares = weight * shares / shares.sum()
                longer += [(cell | {factor: int(k)}, float(shares[k])) for k in np.flatnonzero(shares)]
            cells = longer
        return cells

    def to_dict(self) -> dict[str, Any]:
        tables = [{"factors": list(names), "counts": list(map(list, rows))} for names, rows in self.tables]
        return {"tables": tables, "nesting": {child: list(parents) for child, parents in self.nesting}}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], sizes: Mapping[str, int]) -> Cells:
        tables = []
        for table in stored.items(saved["tables"]):
            names = tuple(map(stored.text, stored.items(table["factors"])))
            rows, ends = (
                tuple(map(tuple, stored.items(table["counts"]))),
                [*map(sizes.__getitem__, names), 2**53],
            )
            pairs = (pair for row in rows for pair in zip(row, ends, strict=True))
            stored.require(rows and all(type(k) is int and 0 <= k < end for k, end in pairs), "cells")
            tables.append((names, rows))
        stored.require(sorted(name for names, _ in tables for name in names) == sorted(sizes), "cells")
        nesting = {child: tuple(stored.items(parents)) for child, parents in saved["nesting"].items()}
        for child, parents in nesting.items():
            above = {name for parent in parents for name in nesting.get(parent, ())}
            stored.require(
                child not in parents and above < {*parents} and {child, *parents} <= {*sizes}, "nesting"
            )
        return cls(tuple(tables), tuple(nesting.items()))


def _tallied(rows: np.ndarray) -> np.ndarray:
    """The distinct rows of codes, with the sums of the counts in the last column."""
    rows = rows[rows[:, -1] > 0]
    key = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T[:-1]:
        key = pd.factorize(key * (column.max(initial=0) + 1) + column)[0]
    distinct = np.zeros((key.max(initial=-1) + 1, rows.shape[1]), dtype=np.int64)
    distinct[key], distinct[:, -1] = rows, np.bincount(key, rows[:, -1], len(distinct))
    return distinct


def _nesting(
    factors: list[str], joint: np.ndarray, terms: Sequence[Collection[str]]
) -> dict[str, tuple[str, ...]]:
    """A factor is in another if each of its levels is in only one of the other's, or as b is in a/b."""
    n, sizes = len(factors), joint.max(axis=0) + 1
    used = np.array([[factor in term for term in terms] for factor in factors])
    inside = np.eye(n, dtype=bool)
    for child, parent in permutations(range(n), 2):
        by_formula = np.all(used[parent] >= used[child]) and np.any(used[parent] > used[child])
        inside[child, parent] = by_formula or len(_tallied(joint[:, [child, parent, -1]])) == sizes[child]
    for middle in range(n):
        inside |= inside[:, middle, None] & inside[middle]
    # Of two factors that are the same but for their labels, the later is taken as nested in the earlier.
    inside &= ~np.triu(inside.T)
    found = {factors[child]: tuple(factors[k] for k in np.flatnonzero(inside[child])) for child in range(n)}
    return {child: parents for child, parents in found.items() if parents}
