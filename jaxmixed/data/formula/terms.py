"""Freeze a parsed formula: formulaic supplies the contrasts and says where each factor drops a level."""

from __future__ import annotations

import ast
import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula import frozen, values
from jaxmixed.data.formula.numeric import call_with_literals, freeze_numeric, unsupported
from jaxmixed.data.formula.parse import Factor, Parsed, Terms, dotted
from jaxmixed.data.formula.values import Level
from jaxmixed.errors import DataError

_TREATMENT = ("contr.treatment", "Treatment")
_OTHER_CONTRASTS = ("contr.sum", "contr.helmert", "contr.diff", "contr.poly")

_Named = tuple[frozen.Part, list[str]]  # a part and the names of its columns


@dataclass(frozen=True)
class _Coding:
    """A factor's columns and their names: in full, and without what the intercept spans."""

    full: _Named
    reduced: _Named | None = None


def freeze_terms(
    parsed: Parsed,
    frame: pd.DataFrame,
    role: str,
    levels: dict[str, tuple[Level, ...]],
    beside: Parsed | None = None,
) -> tuple[frozen.FrozenTerm, ...]:
    """The formula's terms, without what those of `beside` span. Factors' levels are added to `levels`."""
    if not parsed.terms:
        return ()
    earlier = beside.terms if beside else ()
    codings = {f: _code(f, frame, role, levels) for f in dict.fromkeys(itertools.chain(*parsed.terms))}
    codings |= {
        f: _code(f, frame, "varying", dict(levels)) for f in itertools.chain(*earlier) if f not in codings
    }
    _check_width(len(parsed.terms), role, "The formula")
    for factors in parsed.terms:
        width = math.prod(codings[f].full[0].width for f in factors) - 1
        _check_width(width, role, f"The term {term_name(factors)}")
    terms = []
    for factors, products in zip(parsed.terms, _products(parsed.terms, earlier, codings), strict=True):
        names = [
            ":".join(reversed(combination))
            for product in products
            for combination in itertools.product(*(names for _, names in reversed(product)))
        ]
        if names:  # none when earlier terms span this one
            parts = tuple(tuple(part for part, _ in product) for product in products)
            terms.append(frozen.FrozenTerm(term_name(factors), tuple(names), parts))
    _check_width(sum(term.width for term in terms), role, "The formula")
    for labels in ([term.name for term in terms], [name for term in terms for name in term.names]):
        if twins := sorted({label for label in labels if labels.count(label) > 1}):
            raise DataError(f"Two effects in {role} are both called {twins[0]!r}. Rename a column.")
    return tuple(terms)


def term_name(factors: tuple[Factor, ...]) -> str:
    return ":".join(factor.label for factor in factors)


def _check_width(width: int, role: str, what: str) -> None:
    if width > frozen.MAX_COLUMNS[role]:
        raise DataError(
            f"{what} needs at least {width} columns, and {role} allows {frozen.MAX_COLUMNS[role]}. "
            "Leave out columns of labels, merge rare levels, or use fewer interactions."
        )


def _products(terms: Terms, earlier: Terms, codings: dict[Factor, _Coding]) -> list[list[list[_Named]]]:
    numbers = {factor: number for number, factor in enumerate(codings)}
    distinct, by_number = {frozenset(term): term for term in (*earlier, *terms)}, list(codings.values())
    numbered = tuple(tuple(numbers[factor] for factor in term) for term in distinct.values())
    structure = _structure(numbered, tuple(coding.reduced is not None for coding in by_number))

    def chosen(number: int, reduced: bool) -> _Named:
        return (reduced and by_number[number].reduced) or by_number[number].full

    rows = dict(zip(distinct, structure, strict=True))
    own = [[] if frozenset(term) in map(frozenset, earlier) else rows[frozenset(term)] for term in terms]
    return [[[chosen(*part) for part in product] for product in term] for term in own]


@lru_cache(maxsize=64)
def _structure(
    terms: tuple[tuple[int, ...], ...], is_group: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    """For each term, its products of numbered factors, with whether each of those drops a level.

    That depends only on which factors are groups, so two stand-in rows are enough.
    """
    from formulaic import Formula

    stand_in = {
        f"f{k}": pd.Categorical(["a", "b"]) if group else [0.0, 1.0] for k, group in enumerate(is_group)
    }
    formula = Formula(["1", *(":".join(f"f{k}" for k in term) for term in terms)], _ordering="none")
    structure = formula.get_model_matrix(pd.DataFrame(stand_in), context={}).model_spec.structure
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors] for scoped in term.scoped_terms]
        for term in structure[1:]
    ]


def _code(factor: Factor, frame: pd.DataFrame, role: str, levels: dict[str, tuple[Level, ...]]) -> _Coding:
    match factor.tree:
        case ast.Name(id=name) if values.is_factor(values.column_of(frame, name)):
            options = {}
        case ast.Call(ast.Name(id="C"), [ast.Name(id=name), *rest], keywords) if len(rest) <= 1:
            options = {k.arg: k.value for k in keywords} | ({"contrasts": rest[0]} if rest else {})
            if not set(options) <= {"contrasts", "levels"}:
                raise unsupported(factor)
        case _:
            return _Coding(freeze_numeric(factor, frame))

    column = values.column_of(frame, name)
    order = values.observed_levels(column)
    if len(order) < 2:
        raise DataError(
            f"Column {name!r} has the single level {order[0]!r} in the rows used, so it has no effect to "
            f"estimate. Remove it from {role}."
        )
    _check_width(len(order) - 1, role, f"Column {name!r}, with {len(order)} levels,")
    if "levels" in options:
        order = _reorder(factor, options["levels"], order)
    contrasts, base = _contrasts(factor, options.get("contrasts"), order)
    table = levels.setdefault(name, (base, *(level for level in order if level != base)))
    rows = [order.index(level) for level in table]

    def coded(reduced: bool) -> _Named:
        matrix = np.asarray(contrasts.get_coding_matrix(list(order), reduced_rank=reduced), dtype=float)
        template = contrasts.get_factor_format(order, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(list(order), reduced_rank=reduced)
        part = frozen.Contrast(name, tuple(map(tuple, matrix[rows].tolist())))
        return part, [template.format(name=factor.label, field=field) for field in fields]

    return _Coding(coded(False), coded(True))


def _reorder(factor: Factor, node: ast.expr, observed: tuple[Level, ...]) -> tuple[Level, ...]:
    def in_order(wanted: list[Any]) -> tuple[Level, ...]:
        positions = [values.find_level(values.plain(level), observed) for level in wanted]
        order = tuple(observed[i] for i in dict.fromkeys(positions) if i is not None)
        if absent := [level for level in observed if level not in order]:
            raise ValueError(f"the data also hold {values.listing(absent)}. List every level.")
        return order

    return call_with_literals(factor, in_order, ast.Call(ast.Name("levels"), [node], []))


def _contrasts(factor: Factor, node: ast.expr | None, order: tuple[Level, ...]) -> tuple[Any, Level]:
    """formulaic's contrasts object, and the reference level."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    def treatment(base: Any = None, reference: Any = None) -> tuple[Any, Level]:  # patsy says `reference`
        wanted = reference if base is None else base
        position = 0 if wanted is None else values.find_level(values.plain(wanted), order)
        if position is None:
            raise ValueError(
                f"{wanted!r} is not a level in the rows used. Choose from {values.listing(order)}."
            )
        return ContrastsRegistry.treatment(base=order[position]), order[position]

    if node is None:
        return treatment()
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = dotted(call.func) or ""
    if name in _TREATMENT:
        return call_with_literals(factor, treatment, call)
    if name in _OTHER_CONTRASTS and not call.args and not call.keywords:
        return getattr(ContrastsRegistry, name.removeprefix("contr."))(), order[0]
    raise unsupported(factor)
