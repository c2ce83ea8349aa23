"""The maximizing parameters as a differentiable function of whatever the objective depends on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.checks import SEARCHING, is_traced
from jaxmixed.core.local_model import FactorChart, LocalModel, rough_units
from jaxmixed.core.params import Array, require_float64
from jaxmixed.core.trust_region import FLAT, SMALLEST_RADIUS, Trial, damped_step
from jaxmixed.core.unknowns import Packing, Unknowns
from jaxmixed.errors import DataError

Tree = TypeVar("Tree")

# In units of LocalModel.gain, which is about the square of the parameters' relative error.
CONVERGED_GAIN = 1e-14
FINAL_GAIN = 1e-22
# Rounding leaves flat directions a scaled curvature of either sign; beyond this it is a saddle.
SADDLE = -1e-7
FIRST_RADIUS = 0.5


def maximize(
    objective: Callable[..., Array], start: Tree, *args: Any, rank: int | None = None, max_steps: int = 200
) -> Tree:
    """The parameters that maximize `objective(params, *args)`, by Newton's method from `start`.

    The result is differentiable in `args` and in whatever `objective` closes over. Derivatives come from the
    condition for a maximum, not from the steps, and hold at a singular Γ too. Along directions that the
    objective does not depend on, such as unidentified entries of Γ, they are arbitrary, like the values.

    Args:
        objective: Twice differentiable in the parameters, such as `log_likelihood` minus a penalty.
        start: `Params` or `NestedParams`, such as `fit.to_core()[0]`, or any pytree of those and other
            arrays. The result has its structure. Covariances stay positive semidefinite and σ² positive; all
            other numbers are free. The maximum that is found is a local one.
        rank: The largest rank of every Γ. By default it is not limited.
        max_steps: If no maximum is reached by then, every entry of the result and of its derivatives is NaN.
    """
    require_float64(args)
    if not callable(objective):
        raise TypeError(f"objective must be a function of the parameters, not a {type(objective).__name__}.")
    if not is_traced(max_steps) and not (np.ndim(max_steps) == 0 and np.isreal(max_steps) and max_steps >= 0):
        raise DataError(f"max_steps must be a number that is not negative; got {max_steps!r}.")
    packing = Packing(start, rank)
    first = lax.stop_gradient(packing.start)

    def loss(point: Unknowns) -> Array:
        value = objective(packing.unpack(point), *args)
        if jnp.shape(value) != ():
            raise ValueError(f"objective must return one number, not an array of shape {jnp.shape(value)}.")
        require_float64(value)
        return -value

    explicit, inputs = jax.closure_convert(loss, first)
    fixed = lax.stop_gradient(inputs)
    model = _newton(lambda point: explicit(point, *fixed), first, packing, max_steps)
    z = lax.custom_root(
        jax.grad(lambda z: explicit(model.chart(z), *inputs)),
        model.chart.origin,
        lambda _, at_maximum: at_maximum,
        lambda product, change: lax.custom_linear_solve(
            product, change, lambda _, right: model.solve(right), symmetric=True
        ),
    )
    # A product, since `where` would give a failure the derivative 0.
    valid = jnp.where(_is_maximum(model, CONVERGED_GAIN), 1.0, jnp.nan)
    return packing.unpack(jax.tree.map(lambda part: part * valid, model.chart(z)))


class _Search(NamedTuple):
    model: LocalModel  # at the best point so far
    trial: Unknowns
    expected: Array  # the fall in the loss that the model predicts for `trial`
    length: Array  # of the step to `trial`
    radius: Array
    steps: Array
    done: Array


def _is_maximum(model: LocalModel, gain: float) -> Array:
    return (model.gain < gain) & (model.curvatures[0] > SADDLE) & jnp.isfinite(model.value)


def _newton(
    loss: Callable[[Unknowns], Array], start: Unknowns, packing: Packing, max_steps: int
) -> LocalModel:
    """Trust-region steps. The start is the loop's first trial, so that the Hessian is compiled only once."""
    look = jax.jit(lambda point: LocalModel.of(loss, point, packing.ranks, packing.noises))

    def advance(search: _Search) -> _Search:
        old, new, first = search.model, look(search.trial), search.steps == 0
        achieved = jnp.where(jnp.isfinite(new.gain), old.value - new.value, -jnp.inf)
        rounding = 1e-11 * (jnp.abs(old.value) + old.size)
        tiny = search.expected < rounding
        closer = tiny & (achieved > -rounding) & (new.gain < old.gain)
        tried = Trial(search.length, search.expected, achieved, closer, tiny)
        better = tried.verdict(jnp)[0]
        model = jax.tree.map(lambda a, b: jnp.where(first | better, a, b), new, old)
        radius = jnp.where(first, FIRST_RADIUS, tried.next_radius(search.radius, jnp))
        done = _is_maximum(model, FINAL_GAIN) | (_is_maximum(model, CONVERGED_GAIN) & ~first & ~better)
        done |= ~jnp.isfinite(model.gain) | ~(radius > SMALLEST_RADIUS)
        step = damped_step(model.gradient, model.curvatures, radius, FLAT, SADDLE, jnp)
        expected = -model.size * step @ (model.gradient + model.curvatures * step / 2)
        trial = model.chart(model.directions @ step)
        return _Search(model, trial, expected, jnp.linalg.norm(step), radius, search.steps + 1, done)

    chart = FactorChart.at(start, rough_units(start, packing.noises), packing.ranks)
    start, zero = chart(chart.origin), jnp.zeros(())
    token = SEARCHING.set(True)
    try:
        unknown = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), look.eval_shape(start))
    finally:
        SEARCHING.reset(token)
    search = _Search(unknown, start, zero, zero, zero, jnp.zeros((), int), jnp.zeros((), bool))
    return lax.while_loop(lambda search: ~search.done & (search.steps <= max_steps), advance, search).model
