"""Formula text to terms of syntax trees, with names resolved to columns. Nothing is evaluated."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from jaxmixed.data.formula.frozen import FUNCTIONS
from jaxmixed.data.formula.values import NUMERAL, quoted
from jaxmixed.data.readers.names import matching_names, resolve_name
from jaxmixed.errors import DataError

FormulaLike = str | Sequence[str] | None

# String literals come first, so that a backtick or a caret inside one is left alone.
_SPECIAL = re.compile(r"""'[^']*'|"[^"]*"|`(?P<name>[^`]*)`|(?P<caret>\^)""")
_R_CONVERSION = re.compile(r"\bas\.(?=(factor|ordered|character|numeric)\()")  # "as" would be a syntax error
_ARITHMETIC = "Put arithmetic inside I(), as in I(age / 10) or I(after - before)."
_SYNTAX = "Write terms such as 'age + sex', with backticks around unusual names: 'log(`body mass`)'."
_CALLABLE = ("C", "I", "Q", "center", "scale", "poly", "bs", *FUNCTIONS)
_INSTEAD = {  # for what R's formulas have
    **dict.fromkeys(("factor", "ordered", "character"), "To treat a column as groups, write C(column)."),
    **dict.fromkeys(("ns", "s", "cr", "rcs"), "For a spline, write bs(column, df=4)."),
    "relevel": "To choose the reference level, write C(column, contr.treatment('level')).",
    "interaction": "Write an interaction as a:b.",
    "offset": "Subtract the offset from the value first.",
}


@dataclass(frozen=True)
class Factor:
    """What a term multiplies. In `tree`, a Name that stands for data has the column as its id."""

    label: str
    tree: ast.expr = field(compare=False)  # the label and the columns determine it
    columns: tuple[str, ...]


Terms = tuple[tuple[Factor, ...], ...]


@dataclass(frozen=True)
class Parsed:
    text: str | None
    terms: Terms  # without the intercept

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for term in self.terms for factor in term for c in factor.columns))


def parse(formula: FormulaLike, available: Sequence[str], role: str) -> Parsed:
    """The terms of a formula or a list of columns. `role` is the argument's name, for messages."""
    if formula is None or (isinstance(formula, str) and not formula.strip()):
        return Parsed(None, ())
    if isinstance(formula, str):
        if not matching_names(available, formula):
            return Parsed(formula.strip(), _terms(formula, available, role))
        formula = [formula]
    names = list(formula) if hasattr(formula, "__iter__") else [formula]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{role} must be a formula such as 'age + sex' or a list of column names.")
    columns = dict.fromkeys(resolve_name(available, str(name)) for name in names)
    terms = tuple((Factor(str(c), ast.Name(c), (c,)),) for c in columns)
    return Parsed(" + ".join(quoted(str(c)) for c in columns) or None, terms)


def _terms(formula: str, available: Sequence[str], role: str) -> Terms:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize
    from formulaic.parser.algos.sanitize_tokens import sanitize_tokens

    def refusal(reason: str) -> DataError:
        return DataError(f"Cannot use {role}={formula!r}. {reason}")

    text, aliases = _hide_names(formula, available)
    try:
        previous = ""
        tokens = list(sanitize_tokens(tokenize(text)))
        for token in tokens:
            if token.kind is token.Kind.OPERATOR and "|" in token.token:
                raise refusal("'|' has no meaning here: the only random effects are the subjects' curves.")
            if token.token == "**" and previous != ")":  # a formula reads x**2 as x
                raise refusal("Write a power as I(x**2) or poly(x, 2).")
            if token.token == ".":
                raise refusal("Name the columns instead of '.'.")
            if token.kind is token.Kind.VALUE and token.token[0] in "'\"":
                raise refusal(f"Put a name in backticks, not in quotation marks: `{token.token[1:-1]}`.")
            if token.kind is token.Kind.VALUE and token.token not in ("0", "1") and previous != "**":
                raise refusal(_ARITHMETIC)
            previous = token.token
        parsed = Formula(text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise refusal(f"It is neither a column nor a formula. {_SYNTAX}") from error
    if not isinstance(parsed, SimpleFormula):
        raise refusal("Give only the right-hand side, such as 'age + sex'.")
    kept = {raw.expr for term in parsed for raw in term.factors}
    if any(t.kind in (t.Kind.NAME, t.Kind.PYTHON) and t.token not in kept for t in tokens):
        raise refusal(f"In a formula, '-' removes a term. {_ARITHMETIC} {_SYNTAX}")

    factors: dict[str, Factor] = {}
    terms: dict[frozenset[Factor], tuple[Factor, ...]] = {}
    for term in parsed:
        if str(term) == "1":  # the mean curve holds the intercept, whether or not the formula drops it
            continue
        members = []
        for raw in term.factors:
            if raw.eval_method.value == "literal":
                raise refusal(_ARITHMETIC)
            lookup = raw.eval_method.value == "lookup"
            tree = ast.Name(raw.expr) if lookup else ast.parse(raw.expr, mode="eval").body
            if unknown := _unknown_function(tree):
                raise refusal(unknown)
            factor = _resolve(tree, aliases, available)
            if not factor.columns:
                raise refusal(f"{factor.label} uses no column. {_SYNTAX}")
            members.append(factors.setdefault(ast.dump(factor.tree), factor))
        terms.setdefault(frozenset(members), tuple(dict.fromkeys(members)))
    return tuple(terms.values())


def _hide_names(formula: str, available: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Swap names that are not identifiers for ones that are, and R's ^ for **."""
    aliases: dict[str, str] = {}

    def swap(match: re.Match[str]) -> str:
        if match["name"] is None:
            return "**" if match["caret"] else match[0]
        alias = f"_quoted_{match['name'].encode(errors='replace').hex()}"
        aliases[alias] = match["name"]
        return alias

    def is_odd_name(piece: str) -> bool:
        is_plain = not piece or piece.isidentifier() or NUMERAL.fullmatch(piece)
        return not is_plain and bool(matching_names(available, piece))

    pieces = _R_CONVERSION.sub("", formula.strip().removeprefix("~")).split("+")
    text = "+".join(f"`{p.strip()}`" if is_odd_name(p.strip()) else p for p in pieces)
    return _SPECIAL.sub(swap, text), aliases


def dotted(node: ast.AST) -> str | None:
    """The text of a name such as np.log or Solar.R."""
    if isinstance(node, ast.Attribute):
        return (owner := dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _unknown_function(node: ast.AST) -> str | None:
    """What to say of the first function that formulas do not have."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = dotted(node.func) or ast.unparse(node.func)
        if name.removeprefix("np.") not in _CALLABLE:
            known = f"Formulas can use {', '.join(_CALLABLE)}; or compute it as a column first."
            return f"The function {name}() is unknown. {_INSTEAD.get(name, known)}"
        children = list(node.args[:1] if name == "C" else node.args)  # a contrast is checked later
    return next(filter(None, map(_unknown_function, children)), None)


def _resolve(tree: ast.expr, aliases: dict[str, str], available: Sequence[str]) -> Factor:
    found: list[tuple[ast.Name, str]] = []

    class Resolver(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(ast.Name(id="Q"), [ast.Constant(value=str() as name)], []):
                    return self.visit(ast.Name(name))
                case ast.Call(ast.Name(id="C"), [ast.Constant(value=str() as name), *_]):
                    node.args[0] = ast.Name(name)
            # The function's name and C()'s contrast are not data.
            n_data = 1 if dotted(node.func) == "C" else len(node.args)
            node.args[:n_data] = [self.visit(argument) for argument in node.args[:n_data]]
            return node

        def visit_Name(self, node: ast.expr) -> ast.AST:
            if (name := dotted(node)) is None:
                return node
            column = resolve_name(available, aliases.get(name, name))
            found.append((ast.Name(quoted(str(column))), column))
            return found[-1][0]

        visit_Attribute = visit_Name

    tree = Resolver().visit(tree)
    label = str(found[0][1]) if isinstance(tree, ast.Name) else ast.unparse(tree)
    for node, column in found:
        node.id = column
    return Factor(label, tree, tuple(column for _, column in found))
