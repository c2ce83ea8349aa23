"""Any optax optimizer, run in compiled stretches of steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmixed.core.params import Array
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.solvers.objective import Objective
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise, judge
from jaxmixed.estimation.solvers.traced import PaddedChart, Traced
from jaxmixed.runtime.threads import own_jax

MAX_STEPS = 10_000
# The test for a maximum needs a Hessian, so it is made only this often.
STRETCH = 100
# The default optimizer starts afresh this often, in coordinates scaled by that Hessian.
DEFAULT_STRETCH = 15
KINK_STEPS = 4000
# A zero column of the factor has a zero gradient and would never move, so starts have at least this spread.
LEAST_SPREAD = 0.03


class _Walk(NamedTuple):
    z: Array
    state: Any  # the optimizer's
    best_z: Array
    best_value: Array


def run_optax(
    objective: Objective, start: WhitenedPoint, optimizer: Any, *, tol: float, max_steps: int = MAX_STEPS
) -> Solution:
    """The best point visited. A given optimizer keeps its state and one set of coordinates throughout."""
    if optimizer is not None:
        return _descend(objective, start, _checked(optimizer), tol, max_steps)
    found = _descend(objective, start, _default_optimizer(), tol, max_steps, restarts=True)
    left = min(KINK_STEPS, max_steps + 1 - len(found.trace))
    if found.converged or found.unbounded or not left or not objective.may_have_kinks:
        return found
    # A line search jams at a penalty's kink. Steps of a set, shrinking size slide along it.
    slid = _descend(objective, found.point, _kink_optimizer(), tol, left)
    return replace(slid, trace=found.trace + slid.trace[1:])


def _descend(
    objective: Objective,
    start: WhitenedPoint,
    optimizer: Any,
    tol: float,
    max_steps: int,
    *,
    restarts: bool = False,
) -> Solution:
    best = _judged(objective, start)
    trace = [best.state.total.value]
    if best.gain <= tol or max_steps == 0 or not _is_finite(best):
        return replace(best, trace=tuple(trace))
    lifted = _judged(objective, _lifted(start, objective.rank))
    centre = lifted if _is_finite(lifted) else best
    per_subject = 0.5 / objective.problem.sample.n_subjects
    # In Newton's coordinates the squared gradient is proportional to the gain.
    level = 0.4 * tol * per_subject if restarts else 0.0
    with own_jax(objective.problem.sample.cluster.devices):
        traced, walk = Traced.of(objective), None
        run = _compiled(optimizer, traced.forms)
        while len(trace) <= max_steps:
            if walk is None or restarts:
                chart = PaddedChart.around(objective, centre.state.total, newton=restarts)
                z = np.zeros(len(chart.origin))
                walk = _Walk(z, jax.device_get(_initial_state(optimizer)(z)), z, np.float64(np.inf))
            steps = min(DEFAULT_STRETCH if restarts else STRETCH, max_steps + 1 - len(trace))
            before = walk.z
            walk, values = jax.device_get(run(walk, chart, traced, per_subject, level, steps))
            values = values[np.isfinite(values)]
            trace += values.tolist()
            reached = _judged(objective, chart.point(walk.best_z, objective))
            if not _is_finite(reached):
                break
            best = reached if _improves(reached, best) else best
            stalled = not _improves(reached, centre) and (restarts or best.converged)
            diverged = len(values) < steps and not restarts
            stuck = stalled or diverged or (walk.z == before).all()
            if best.gain <= tol or stuck or has_no_noise(best.point):
                break
            centre = reached
    return replace(best, trace=tuple(trace))


def _stretch(
    optimizer: Any,
    walk: _Walk,
    chart: PaddedChart,
    traced: Traced,
    per_subject: Array,
    level: Array,
    steps: Array,
) -> tuple[_Walk, Array]:
    """Up to `steps` steps, and the objective after each. Ends early where that is level or not finite."""

    @jax.jit  # traced once, though a line search calls it too
    def loss(z: Array) -> Array:
        return per_subject * traced(chart.params(z))

    def visit(carry: tuple[Array, Array, _Walk, Array]) -> tuple[Array, Array, _Walk, Array]:
        index, _, walk, values = carry
        value, gradient = jax.value_and_grad(loss)(walk.z)
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        better = usable & (value <= walk.best_value)
        go_on = usable & (index < steps) & (gradient @ gradient > level)

        def step() -> tuple[Array, Any]:
            updates, state = optax.with_extra_args_support(optimizer).update(
                gradient, walk.state, walk.z, value=value, grad=gradient, value_fn=loss
            )
            kept = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, walk.state)
            return walk.z + updates, kept

        z, state = jax.lax.cond(go_on, step, lambda: (walk.z, walk.state))
        best_z, best_value = jnp.where(better, walk.z, walk.best_z), jnp.where(better, value, walk.best_value)
        walk = _Walk(z, state, best_z, best_value)
        return index + 1, go_on, walk, values.at[index].set(value / per_subject)

    first = 0, True, walk, jnp.full(STRETCH + 1, jnp.nan)
    _, _, walk, values = jax.lax.while_loop(lambda carry: carry[1], visit, first)
    return walk, values[1:]


@lru_cache(maxsize=8)
def _compiled(optimizer: Any, forms: tuple[Callable, ...]) -> Callable:
    """One for each `forms`, so that the compilation for a user's penalty is let go with its entry."""
    return jax.jit(partial(_stretch, optimizer))


@lru_cache(maxsize=8)
def _initial_state(optimizer: Any) -> Callable:
    return jax.jit(optimizer.init)


@cache
def _default_optimizer() -> Any:
    return optax.lbfgs(memory_size=DEFAULT_STRETCH)


@cache
def _kink_optimizer() -> Any:
    return optax.adam(optax.exponential_decay(0.1, KINK_STEPS, 1e-6), b1=0.97)


def _checked(optimizer: Any) -> Any:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise DataError(
            "optimizer must be an optax optimizer with its settings, such as optax.adam(0.05) or "
            f"optax.lbfgs(); got {getattr(optimizer, '__name__', None) or repr(optimizer)}."
        )
    return optimizer


def _lifted(point: WhitenedPoint, rank: int) -> WhitenedPoint:
    least = LEAST_SPREAD * np.sqrt(point.noise_var)
    return replace(point, spread=np.maximum(point.spread, least)).truncated(rank)


def _judged(objective: Objective, point: WhitenedPoint) -> Solution:
    """`judge`, for points where a penalty may be neither finite nor convex in β."""
    try:
        with np.errstate(all="ignore"):
            solution = judge(objective, point, "optax", ())
            np.linalg.cholesky(solution.state.total.mean_hessian)
    except np.linalg.LinAlgError:
        return Solution(objective, objective.at(point), "optax", np.inf, ())
    return solution if np.isfinite(solution.gain) else replace(solution, gain=np.inf)


def _is_finite(solution: Solution) -> bool:
    total = solution.state.total
    return bool(np.isfinite(total.value) and np.isfinite(total.hessian).all())


def _improves(new: Solution, old: Solution) -> bool:
    """By the value, or by the gain where rounding hides the change in value."""
    fall = old.state.total.value - new.state.total.value
    rounding = 1e-13 * (abs(old.state.total.value) + old.objective.problem.sample.n_obs)
    return fall > rounding or (fall > -rounding and new.gain < old.gain / 2)
