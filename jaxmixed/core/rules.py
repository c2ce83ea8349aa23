"""Derivative sums, given to JAX as the rules of the function that they belong to."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxmixed.core.params import Array

Sums = Callable[[Array, Any], tuple[Array, ...]]


def with_derivative_rules(
    sums: Callable[[int, Array, Any], tuple[Array, ...]],
) -> Callable[[Array, Any], Array]:
    """A function of a point and data, whose value and derivatives in the point are `sums(order, ...)`.

    JAX then gets its gradient, or its whole Hessian, in one pass over the data, where autodiff would take a
    pass for each parameter. Derivatives in the data, and those of third order, are autodiff of `sums`.
    """

    def up_to(order: int, next_order: Sums) -> Sums:
        derivatives = jax.custom_jvp(lambda point, data: sums(order, point, data))

        def rule(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[tuple, tuple]:
            (point, data), (step, data_steps) = primals, tangents
            higher, (leaves, tree) = next_order(point, data), jax.tree.flatten(data)
            step = jnp.zeros_like(point) if isinstance(step, SymbolicZero) else step
            changes = tuple(derivative @ step for derivative in higher[1:])
            moving = {
                j: tangent
                for j, tangent in enumerate(jax.tree.leaves(data_steps))
                if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
            }

            def of_data(some: dict[int, Array]) -> tuple[Array, ...]:
                return sums(
                    order, point, jax.tree.unflatten(tree, [some.get(*each) for each in enumerate(leaves)])
                )

            if moving:
                from_data = jax.jvp(of_data, ({j: leaves[j] for j in moving},), (moving,))[1]
                changes = jax.tree.map(jnp.add, changes, from_data)
            return higher[:-1], changes

        derivatives.defjvp(rule, symbolic_zeros=True)
        return derivatives

    value = up_to(0, up_to(1, partial(sums, 2)))
    return lambda point, data: value(point, data)[0]
