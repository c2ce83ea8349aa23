"""Groups of subjects that each have covariances and a noise variance of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.formula.values import Level, as_numbers, column_of, find_level, level_codes, listing, plain
from jaxmixed.data.readers.source import show
from jaxmixed.errors import DataError
from jaxmixed.runtime.lazy import lazy


class Tie(NamedTuple):
    """A group's variances as functions of the model's: A Γ Aᵀ at each level, and a multiple of σ²."""

    maps: tuple[np.ndarray, ...]  # A of each level
    noise: float
    posterior_var: float = 0.0  # of the logarithm of a factor on all of the group's variances

    def applied(self, matrices: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Each level's factor or frame, as the group has it."""
        return tuple(own @ matrix for own, matrix in zip(self.maps, matrices, strict=True))


@dataclass(frozen=True, eq=False)
class Spread:
    """The groups are the combinations of some columns' levels, numbered with the last column running fastest.

    Without `ties` the groups are free: each one's variances are parameters. With them the model keeps one set
    of parameters, and the ties are fixed while the likelihood is maximized, as the noise's shape is.
    """

    columns: tuple[str, ...]
    levels: tuple[tuple[Level, ...], ...]  # of each column
    counts: np.ndarray  # the independent subjects in each group
    ties: tuple[Tie, ...] = ()
    dof: float = 0.0  # the ties' effective parameters
    # The user named the column. Otherwise no row is refused: a number between the levels takes the nearest
    # one, and a subject with rows in several groups the last of them.
    named: bool = True
    # For each column, the share of its effect that the evidence has let in, here or in a fit before this one.
    shares: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def is_free(self) -> bool:
        return not self.ties

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels))

    @property
    def names(self) -> list[str]:
        """Each group's, such as "arm = drug"."""
        return [
            ", ".join(f"{column} = {level}" for column, level in zip(self.columns, cell, strict=True))
            for cell in product(*self.levels)
        ]

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's group. DataError for a level that the fit has not seen."""
        pairs = zip(self.columns, self.levels, strict=True)
        own = [self._positions(column_of(frame, column), levels) for column, levels in pairs]
        return np.asarray(np.ravel_multi_index(own, self.shape))

    def _positions(self, column: pd.Series, levels: tuple[Level, ...]) -> np.ndarray:
        if self._takes_any_number(levels):
            return (as_numbers(column) > (float(levels[0]) + float(levels[1])) / 2).astype(np.intp)
        return level_codes(column, levels)

    def _takes_any_number(self, levels: tuple[Level, ...]) -> bool:
        numbers = all(type(level) in (int, float) for level in levels)
        return not self.named and numbers and len(levels) == 2 and float(levels[0]) < float(levels[1])

    def one_for_each(self, codes: np.ndarray, owner: np.ndarray, labels: pd.Index) -> np.ndarray:
        """The rows' groups, such that each subject has one. `owner` has their subjects among `labels`."""
        of_owner = np.zeros(len(labels), dtype=np.intp)
        np.maximum.at(of_owner, owner, codes)
        if self.named and len(apart := np.flatnonzero(of_owner[owner] != codes)):
            who, names = owner[apart[0]], self.names
            raise DataError(
                f"Subject {show(labels[who])} has rows with {names[codes[apart[0]]]} and with "
                f"{names[of_owner[who]]}. Each group has its own spread (spread_by), so a subject must "
                "stay in one. Correct the rows, or use a column that is the same in all of a subject's rows."
            )
        return of_owner[owner]

    @lazy
    def alike(self) -> np.ndarray:
        """For each group, the first with the same variances. A column without an effect makes such groups."""
        if self.is_free:
            return np.arange(self.size)
        keys = [(tie.noise, *(own.tobytes() for own in tie.maps)) for tie in self.ties]
        return np.array([keys.index(key) for key in keys])

    def matching(self, values: Mapping[str, Any]) -> np.ndarray:
        """The groups that have these values, whichever of the columns they name."""
        found = np.arange(self.size).reshape(self.shape)
        for axis, (column, levels) in enumerate(zip(self.columns, self.levels, strict=True)):
            if column not in values:
                continue
            if (position := find_level(plain(values[column]), levels)) is None:
                if self._takes_any_number(levels):
                    continue
                raise DataError(
                    f"{values[column]!r} is not one of the groups of {column!r}, which each have their own "
                    f"spread: {listing(levels)}."
                )
            found = found.take([position], axis)
        return found.ravel()

    def code(self, values: Mapping[str, Any]) -> int | None:
        """The group with these values; None if they leave one of the columns open."""
        found = self.matching(values)
        return int(found[0]) if len(found) == 1 else None
