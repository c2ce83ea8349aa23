"""Freeze a numeric factor as a whitelisted expression, with its centres, scales and knots filled in."""

from __future__ import annotations

import ast
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula import frozen
from jaxmixed.data.formula.parse import Factor, dotted
from jaxmixed.errors import DataError

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}


def unsupported(factor: Factor) -> DataError:
    return DataError(
        f"The covariate {factor.label} is not of a form that formulas can use. Compute it as a column first "
        "and name that column. They can use arithmetic and comparisons of numbers in I(), C(column), center, "
        f"scale, poly, bs, {', '.join(frozen.FUNCTIONS)}."
    )


def call_with_literals(factor: Factor, function: Callable[..., Any], call: ast.Call, *data: Any) -> Any:
    """Call `function` on `data` in place of the call's first arguments, and the rest as literals."""
    try:
        arguments = [ast.literal_eval(argument) for argument in call.args[len(data) :]]
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (ValueError, TypeError):
        raise unsupported(factor) from None
    try:
        with np.errstate(all="ignore"):
            return function(*data, *arguments, **keywords)
    except (ValueError, TypeError, OverflowError) as error:
        reason = "check its arguments." if isinstance(error, TypeError) else error
        raise DataError(f"Cannot use the covariate {factor.label}: {reason}") from error


def freeze_numeric(factor: Factor, frame: pd.DataFrame) -> tuple[frozen.Part, list[str]]:
    """The frozen factor and the names of its columns."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and tree.args and dotted(tree.func) in ("poly", "bs"):
        expression = _expression(tree.args[0], factor, frame)
        x = frozen.evaluate(expression, frame, factor.label)
        part: frozen.Part
        if dotted(tree.func) == "poly":
            first, state = call_with_literals(factor, _polynomial, tree, x)
            part = frozen.Polynomial(factor.label, expression, *state)
        else:
            first, state = 1, call_with_literals(factor, _spline, tree, x)
            part = frozen.Spline(factor.label, expression, *state)
        return part, [f"{factor.label}[{first + k}]" for k in range(part.width)]
    return frozen.Number(factor.label, _expression(tree, factor, frame)), [factor.label]


def _expression(node: ast.expr, factor: Factor, frame: pd.DataFrame, depth: int = 0) -> frozen.Expression:
    def apply(operation: str, *arguments: ast.expr) -> frozen.Expression:
        return operation, *(_expression(argument, factor, frame, depth + 1) for argument in arguments)

    if depth >= frozen.MAX_DEPTH:
        raise unsupported(factor)
    match node:
        case ast.Name(id=column):
            return "column", column
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            return "number", float(value)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return apply(_OPERATORS[type(comparison)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return apply(_OPERATORS[type(sign)], operand)
        case ast.Call(function, arguments, keywords) if arguments:
            name = (dotted(function) or "").removeprefix("np.")
            if name in frozen.FUNCTIONS and len(arguments) == frozen.OPERATIONS[name].nin and not keywords:
                return apply(name, *arguments)
            if name == "I" and len(arguments) == 1 and not keywords:
                return _expression(arguments[0], factor, frame, depth + 1)
            if name in ("center", "scale"):
                inner = _expression(arguments[0], factor, frame, depth + 2)
                x = frozen.evaluate(inner, frame, factor.label)
                shift, spread = call_with_literals(factor, _center if name == "center" else _scale, node, x)
                return "divide", ("subtract", inner, ("number", shift)), ("number", spread)
    raise unsupported(factor)


# The functions below take the arguments of formulaic's transforms of the same names.


def _center(x: np.ndarray) -> tuple[float, float]:
    return _scale(x, scale=False)


def _scale(x: np.ndarray, center: Any = True, scale: Any = True, ddof: float = 1) -> tuple[float, float]:
    from formulaic.transforms import scale as learn

    if scale is True and np.ptp(x) == 0:
        raise ValueError("it is constant. Remove it from the formula.")
    state: dict[str, Any] = {}
    learn(x, center, scale, ddof, _state=state)
    shift, spread = state["center"], state["scale"]
    return 0.0 if shift is None else float(shift), 1.0 if spread is None else float(spread)


def _check_degree(degree: Any) -> None:
    if type(degree) is not int or not 1 <= degree <= frozen.MAX_DEGREE:
        raise ValueError(f"the degree must be a whole number from 1 to {frozen.MAX_DEGREE}.")


def _polynomial(x: np.ndarray, degree: int = 1, raw: bool = False) -> tuple[int, list[tuple[float, ...]]]:
    """The number in the first column's name, and the recurrence."""
    from formulaic.transforms import poly

    _check_degree(degree)
    if degree >= (n_distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be below the number of distinct values, {n_distinct}.")
    if raw:
        return 0, [(0.0,) * degree, (0.0,) * degree, (1.0,) * degree]
    state: dict[str, Any] = {}
    poly(x, degree, _state=state)
    squares = np.array([state["norms2"][k] for k in range(degree + 1)])
    if not np.all(np.isfinite(squares) & (squares > 0)):
        raise ValueError("its powers leave the range of floating point. Rescale the column.")
    shift = [state["alpha"][k] for k in range(degree)]
    lag = [0.0, *(squares[1:-1] / squares[:-2])]
    return 1, [tuple(map(float, values)) for values in (shift, lag, np.sqrt(squares[1:]))]


def _spline(
    x: np.ndarray,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> tuple[tuple[float, ...], int, str]:
    from formulaic.transforms import basis_spline

    _check_degree(degree)
    if include_intercept:
        raise ValueError("the mean curve already holds the intercept. Remove include_intercept.")
    if extrapolation not in frozen.EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {frozen.EXTRAPOLATIONS}.")
    if (df or 0) > (limit := max(frozen.MAX_COLUMNS.values())) or len(knots or ()) > limit:
        raise ValueError(f"it would have more than {limit} columns. Use fewer knots.")
    state: dict[str, Any] = {}
    knots = None if knots is None else sorted(knots)
    basis_spline(x, df, knots, degree, False, lower_bound, upper_bound, extrapolation, _state=state)
    breaks = tuple(map(float, state["knots"][degree:-degree]))
    if not (np.isfinite(breaks).all() and all(a < b for a, b in pairwise(breaks))):
        raise ValueError("its knots coincide or lie outside its bounds. Lower df, or give distinct knots.")
    return breaks, degree, extrapolation
