"""A fitted formula as plain data, and its interpreter. Nothing here evaluates text.

An expression is ("column", name), ("number", value) or (operation, *expressions), with the operation in
OPERATIONS. A part turns rows into a few columns; a term's columns are products of its parts' columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxmixed.data.formula.values import Level, as_numbers, column_of, level_codes
from jaxmixed.errors import DataError

Expression = tuple[Any, ...]
Levels = Mapping[str, tuple[Level, ...]]

_LOGS = ("log", "log2", "log10", "log1p", "exp", "exp2")
FUNCTIONS = (*_LOGS, "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_OPERATORS = ("add", "subtract", "multiply", "divide", "power", "negative", "positive")
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
OPERATIONS: dict[str, np.ufunc] = {name: getattr(np, name) for name in FUNCTIONS + _OPERATORS + _COMPARISONS}
EXTRAPOLATIONS = ("raise", "clip", "extend")
MAX_DEPTH = 50
MAX_DEGREE = 20
# Each varying column is multiplied by the whole mean basis.
MAX_COLUMNS = {"covariates": 200, "varying": 50}


def columns_in(expression: Expression) -> Iterator[str]:
    if expression[0] == "column":
        yield expression[1]
    elif expression[0] != "number":
        for argument in expression[1:]:
            yield from columns_in(argument)


def evaluate(expression: Expression, frame: pd.DataFrame, label: str) -> np.ndarray:
    """(N,) finite values. Every step is checked, since a comparison would hide a NaN."""
    operation, *arguments = expression
    if operation == "column":
        values = as_numbers(column_of(frame, arguments[0]))
    elif operation == "number":
        values = np.full(len(frame), arguments[0])
    else:
        inputs = [evaluate(argument, frame, label) for argument in arguments]
        with np.errstate(all="ignore"):
            values = OPERATIONS[operation](*inputs).astype(np.float64)
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        entries = [
            f", where {c} is {column_of(frame, c).iloc[row]}" for c in sorted({*columns_in(expression)})
        ]
        raise DataError(
            f"The covariate {label} is not finite in row {frame.index[row]}{''.join(entries)}. "
            "Correct or drop the row, or change the formula."
        )
    return values


@dataclass(frozen=True)
class Number:
    label: str
    expression: Expression
    width: ClassVar[int] = 1

    def encode(self, frame: pd.DataFrame, levels: Levels) -> np.ndarray:
        return evaluate(self.expression, frame, self.label)[:, None]


@dataclass(frozen=True)
class Polynomial:
    """p[k+1] = (x - shift[k]) p[k] - lag[k] p[k-1] from p[0] = 1; column k is p[k+1] / norm[k]."""

    label: str
    expression: Expression
    shift: tuple[float, ...]
    lag: tuple[float, ...]
    norm: tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.shift)

    def encode(self, frame: pd.DataFrame, levels: Levels) -> np.ndarray:
        x = evaluate(self.expression, frame, self.label)
        p = [np.zeros_like(x), np.ones_like(x)]
        for shift, lag in zip(self.shift, self.lag, strict=True):
            p.append((x - shift) * p[-1] - lag * p[-2])
        return np.column_stack(p[2:]) / np.array(self.norm)


@dataclass(frozen=True)
class Spline:
    """Clamped B-splines without the first, which the intercept stands for."""

    label: str
    expression: Expression
    breaks: tuple[float, ...]  # increasing: the lower bound, the inner knots, the upper bound
    degree: int
    extrapolation: str

    @property
    def width(self) -> int:
        return len(self.breaks) + self.degree - 2

    def encode(self, frame: pd.DataFrame, levels: Levels) -> np.ndarray:
        from scipy.interpolate import BSpline

        x = evaluate(self.expression, frame, self.label)
        inside = np.clip(x, self.breaks[0], self.breaks[-1])
        if self.extrapolation == "raise" and (x != inside).any():
            row = int(np.argmax(x != inside))
            raise DataError(
                f"The covariate {self.label} covers {self.breaks[0]:g} to {self.breaks[-1]:g}, but row "
                f"{frame.index[row]} has {x[row]:g}. Fit with bs(..., extrapolation='clip') or wider bounds."
            )
        splines = BSpline(np.pad(self.breaks, self.degree, mode="edge"), np.eye(self.width + 1), self.degree)
        return splines(inside if self.extrapolation == "clip" else x)[:, 1:]


@dataclass(frozen=True)
class Contrast:
    column: str
    matrix: tuple[tuple[float, ...], ...]  # a row for each of the column's levels

    @property
    def width(self) -> int:
        return len(self.matrix[0])

    def encode(self, frame: pd.DataFrame, levels: Levels) -> np.ndarray:
        return np.array(self.matrix)[level_codes(column_of(frame, self.column), levels[self.column])]


Part = Number | Polynomial | Spline | Contrast


@dataclass(frozen=True)
class FrozenTerm:
    name: str
    names: tuple[str, ...]  # of its columns
    products: tuple[tuple[Part, ...], ...]  # several where an interaction also stands for absent margins
    dropped: tuple[int, ...] = ()  # positions among the products' columns, redundant in the fitted rows

    @property
    def width(self) -> int:
        return sum(math.prod(part.width for part in parts) for parts in self.products) - len(self.dropped)

    @property
    def sources(self) -> frozenset[str]:
        parts = [part for product in self.products for part in product]
        used = ([p.column] if isinstance(p, Contrast) else columns_in(p.expression) for p in parts)
        return frozenset(column for columns in used for column in columns)

    def encode(self, frame: pd.DataFrame, levels: Levels) -> np.ndarray:
        blocks = []
        with np.errstate(all="ignore"):
            for parts in self.products:
                block = np.ones((len(frame), 1))
                for part in parts:  # earlier parts vary fastest, as in R and formulaic
                    block = np.hstack([block * column[:, None] for column in part.encode(frame, levels).T])
                blocks.append(block)
        values = np.delete(np.hstack(blocks), self.dropped, axis=1) if self.dropped else np.hstack(blocks)
        finite = np.isfinite(values).all(axis=1)
        if not finite.all():
            row = frame.index[int(np.argmin(finite))]
            raise DataError(f"The covariate {self.name} is not finite in row {row}. Rescale its columns.")
        return values
