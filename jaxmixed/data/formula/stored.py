"""Frozen terms to and from plain JSON. A file is not trusted: every field is checked on the way in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from itertools import pairwise
from typing import Any

from jaxmixed.data.formula import frozen
from jaxmixed.data.formula.values import Level
from jaxmixed.stored import require

_KINDS = {
    frozen.Number: "number",
    frozen.Polynomial: "polynomial",
    frozen.Spline: "spline",
    frozen.Contrast: "contrast",
}


def text(value: Any) -> str:
    require(isinstance(value, str), "text")
    return value


def number(value: Any) -> float:
    require(type(value) in (int, float) and math.isfinite(value), "number")
    return float(value)


def items(value: Any) -> list[Any]:
    require(isinstance(value, list), "list")
    return value


def _numbers(values: Any) -> tuple[float, ...]:
    return tuple(number(value) for value in items(values))


def _lists(value: Any) -> Any:
    return [_lists(item) for item in value] if isinstance(value, tuple) else value


def write_term(term: frozen.FrozenTerm) -> dict[str, Any]:
    products = [
        [{"kind": _KINDS[type(part)], **{k: _lists(v) for k, v in asdict(part).items()}} for part in parts]
        for parts in term.products
    ]
    stored = {"name": term.name, "names": list(term.names), "products": products}
    return stored | {"dropped": list(term.dropped)} if term.dropped else stored


def read_levels(values: Any) -> tuple[Level, ...]:
    levels = tuple(items(values))
    require(all(type(v) in (str, int, bool) or math.isfinite(number(v)) for v in levels), "level")
    require(2 <= len(levels) == len(set(levels)) <= max(frozen.MAX_COLUMNS.values()) + 1, "levels")
    return levels


def read_terms(
    values: Any, role: str, means: Mapping[str, float], levels: frozen.Levels
) -> tuple[frozen.FrozenTerm, ...]:
    terms = []
    for value in items(values):
        products = tuple(
            tuple(_read_part(part, means, levels) for part in items(parts))
            for parts in items(value["products"])
        )
        names, dropped = tuple(map(text, items(value["names"]))), tuple(items(value.get("dropped", [])))
        term = frozen.FrozenTerm(text(value["name"]), names, products, dropped)
        n_columns = len(names) + len(dropped)
        require(all(type(k) is int and 0 <= k < n_columns for k in dropped), "dropped columns")
        require(names and len(set(dropped)) == len(dropped) and n_columns <= frozen.MAX_COLUMNS[role], "term")
        require(products and all(products) and term.width == len(term.names), "term")
        terms.append(term)
    require(sum(term.width for term in terms) <= frozen.MAX_COLUMNS[role], "number of columns")
    require(len({term.name for term in terms}) == len(terms), "term names")
    return tuple(terms)


def _read_part(value: Any, means: Mapping[str, float], levels: frozen.Levels) -> frozen.Part:
    kind = value["kind"]
    require(kind in _KINDS.values(), "kind of term")
    if kind == "contrast":
        column, matrix = text(value["column"]), tuple(_numbers(row) for row in items(value["matrix"]))
        require(len(matrix) == len(levels[column]), "contrast")
        require(all(0 < len(row) == len(matrix[0]) for row in matrix), "contrast")
        return frozen.Contrast(column, matrix)
    label, expression = text(value["label"]), _read_expression(value["expression"])
    require(all(c in means or c in levels for c in frozen.columns_in(expression)), "column")
    if kind == "number":
        return frozen.Number(label, expression)
    if kind == "polynomial":
        shift, lag, norm = (_numbers(value[key]) for key in ("shift", "lag", "norm"))
        require(0 < len(shift) == len(lag) == len(norm) <= frozen.MAX_DEGREE and min(norm) > 0, "polynomial")
        return frozen.Polynomial(label, expression, shift, lag, norm)
    breaks, degree, extrapolation = _numbers(value["breaks"]), value["degree"], value["extrapolation"]
    require(len(breaks) >= 2 and all(a < b for a, b in pairwise(breaks)), "knots")
    require(type(degree) is int and 1 <= degree <= frozen.MAX_DEGREE, "degree")
    require(extrapolation in frozen.EXTRAPOLATIONS, "extrapolation")
    return frozen.Spline(label, expression, breaks, degree, extrapolation)


def _read_expression(value: Any, depth: int = 0) -> frozen.Expression:
    operation, *arguments = items(value)
    if operation in ("column", "number"):
        require(len(arguments) == 1, "expression")
        return operation, (text if operation == "column" else number)(arguments[0])
    require(text(operation) in frozen.OPERATIONS, "operation")
    require(len(arguments) == frozen.OPERATIONS[operation].nin and depth < frozen.MAX_DEPTH, "expression")
    return operation, *(_read_expression(argument, depth + 1) for argument in arguments)
