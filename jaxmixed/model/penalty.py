"""The user's penalty as it is at one moment: a program, and apart from it the numbers that it reads.

Tracing is cheap and compiling is not. So each fit traces the function again, which finds any variable that
has changed, and fits whose programs are the same share one compilation, with the numbers as its inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import Partial

from jaxmixed.core.params import Array, NestedParams, Params
from jaxmixed.errors import DataError
from jaxmixed.runtime.threads import own_jax

# The parameters that hold a custom derivative's Python code, which is new in each trace.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


class PenaltyProgram:
    """A function of its numbers and the parameters. Programs are equal if they agree to second order."""

    def __init__(self, jaxpr: Jaxpr, numbers: list[Array], example: Params | NestedParams) -> None:
        self._jaxpr = jaxpr

        def second_order(numbers: list[Array], at: Any, along: Any) -> Any:
            return jax.jvp(jax.value_and_grad(lambda params: self(numbers, params)), (at,), (along,))

        self._key = _structure(jax.make_jaxpr(second_order)(numbers, example, example))
        self._hash = hash(self._key)

    def __call__(self, numbers: list[Array], params: Params | NestedParams) -> Array:
        return jax.core.eval_jaxpr(self._jaxpr, numbers, *params)[0]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PenaltyProgram) and self._key == other._key


def frozen_penalty(function: Callable[[Any], Any], n_mean: int, sizes: list[int]) -> Partial:
    """The function with the present values of all that it reads: a `PenaltyProgram` bound to its numbers."""
    kind: Any = Params if len(sizes) == 1 else NestedParams
    example = kind(np.zeros(n_mean), *map(np.eye, sizes), np.ones(()))
    try:
        with own_jax():
            # A new function each time, since JAX remembers the traces of one that it has seen.
            traced = jax.make_jaxpr(lambda params: _one_number(function(params)))(example)
            jaxpr, numbers = _with_numbers_apart(traced)
            return Partial(PenaltyProgram(jaxpr, numbers, example), numbers)
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"JAX could not differentiate penalty ({type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]}). It takes one core.{kind.__name__}, with fields "
            f"{', '.join(kind._fields)}; write it with jax.numpy, and jnp.where in place of if."
        ) from error


def _one_number(value: Any) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise DataError(f"penalty must return one number, not a {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.shape != ():
        raise DataError(
            f"penalty must return one number, not an array of shape {value.shape}. Add up its entries "
            "with jnp.sum."
        )
    if value.dtype.kind in "bc":
        raise DataError(f"penalty must return a real number, not a {value.dtype}.")
    return value.astype(np.float64)


def _with_numbers_apart(traced: ClosedJaxpr) -> tuple[Jaxpr, list[Array]]:
    """The program with a variable for each array and real number in it, and copies of those."""
    jaxpr = traced.jaxpr
    variables = list(jaxpr.constvars)
    numbers = [own if isinstance(own, jax.Array) else np.array(own) for own in traced.consts]

    def lifted(atom: Any) -> Any:
        dtype = atom.aval.dtype if hasattr(atom.aval, "dtype") else np.bool_
        if not (isinstance(atom, Literal) and jnp.issubdtype(dtype, jnp.floating)):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(np.array(atom.val, dtype))
        return variables[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in jaxpr.eqns]
    return jaxpr.replace(constvars=variables, eqns=steps), numbers


def _structure(part: Any) -> Hashable:
    """A key that two programs share only if they compute the same. What cannot be compared is unique."""
    if isinstance(part, ClosedJaxpr):
        return _structure(part.jaxpr), _structure(part.consts)
    if isinstance(part, Jaxpr):
        places: dict[Any, int] = {}

        def named(atom: Any) -> Hashable:
            literal = isinstance(atom, Literal)
            which = _structure(np.asarray(atom.val)) if literal else places.setdefault(atom, len(places))
            return which, str(atom.aval)

        inputs, steps = tuple(map(named, [*part.constvars, *part.invars])), []
        for step in part.eqns:
            options = [(name, own) for name, own in sorted(step.params.items()) if name not in _RULES]
            steps.append((step.primitive, _structure(options), *map(named, [*step.invars, *step.outvars])))
        return inputs, tuple(steps), tuple(map(named, part.outvars))
    if isinstance(part, tuple | list):
        return tuple(map(_structure, part))
    try:
        if hasattr(part, "__array__") and not isinstance(part, type):
            array = np.asarray(part)
            return array.dtype, array.shape, array.tobytes()
        hash(part)
    except TypeError:
        return object()
    return part
