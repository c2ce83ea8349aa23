"""Nodes for one row's tilted density, in JAX. All are relative to the cavity's mean."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array

_HERMITE = np.polynomial.hermite_e.hermegauss(12)
_GRID = np.linspace(0, 1, 32)
_SHARES = np.array([0, 1, 6, 1 / 4, 1 / 32, 1 / 512])  # of Newton's step
FALL = 36.0  # of the log density, at the ends of that grid


def derivatives(function: Callable[[Array], Array], at: Array, order: int) -> tuple[Array, ...]:
    """The function and its derivatives up to `order`."""
    if not order:
        return (function(at),)
    lower, higher = jax.jvp(lambda x: derivatives(function, x, order - 1), (at,), (jnp.ones_like(at),))
    return (*lower, higher[-1])


def normal_nodes(centre: Array, sd: Array) -> tuple[Array, Array]:
    """Nodes and weights for a density that is close to this normal one."""
    nodes, weights = _HERMITE
    return centre + sd * nodes, sd * (weights * np.exp(nodes**2 / 2))


def _mode(
    log_density: Callable[[Array], Array], start: Array, var: Array, knee: Array
) -> tuple[Array, Array]:
    """Of a tilted density, with Laplace's standard deviation. The best of several steps is taken."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        at, _, _, count = state
        _, slope, bend = derivatives(log_density, at, 2)
        precision = jnp.maximum(-bend, 0.25 / var)
        tried = jnp.append(at + slope / precision * _SHARES, jnp.array([0.0, knee]))
        best = tried[jnp.argmax(jnp.nan_to_num(jax.vmap(log_density)(tried), nan=-jnp.inf))]
        return best, precision**-0.5, jnp.abs(slope) * (best != at) / jnp.sqrt(precision), count + 1

    state = (start, jnp.sqrt(var), jnp.ones_like(start), 0)
    return lax.while_loop(lambda state: (state[2] > 0.2) & (state[3] < 60), step, state)[:2]


def _reach(fall: Callable[[Array], Array], guess: Array) -> Array:
    """Where the log density has fallen by about FALL. In logarithms, Newton finds a wall at once."""

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        distance, short, beyond = state
        fallen, slope = derivatives(fall, distance, 1)
        enough = ~(fallen < 0.9 * FALL)
        short, beyond = jnp.where(enough, short, distance), jnp.where(enough, distance, beyond)
        newton = distance + jnp.log(FALL / fallen) * fallen / slope
        halfway = jnp.minimum((short + beyond) / 2, 3 * distance)
        bracketed = (newton > short) & (newton < jnp.minimum(1.1 * beyond, 3 * distance))
        return jnp.where(bracketed, newton, halfway), short, beyond

    distance, _, beyond = lax.fori_loop(0, 6, step, (guess, 0 * guess, jnp.inf * guess))
    return jnp.where(beyond < jnp.inf, beyond, distance)


def searched_nodes(
    log_density: Callable[[Array], Array], start: Array, var: Array, knee: Array, width: Array
) -> tuple[Array, Array]:
    """For any density. A wide cavity cut off by a steep likelihood needs them crowded at the knee."""
    mode, sd = _mode(log_density, start, var, knee)
    top, sides = log_density(mode), np.array([-1.0, 1.0])
    reach = jax.vmap(
        lambda side: _reach(lambda d: top - log_density(mode + side * d), sd * (2 * FALL) ** 0.5)
    )
    ends = mode + sides * reach(sides)
    centre = jnp.clip(knee, *ends)
    width += 0.15 * sd * jnp.clip(top - log_density(centre), 0, FALL)
    low, high = jnp.arcsinh((ends - centre) / width)
    steps = jnp.expm1(low + (high - low) * _GRID)
    sinh = steps * (2 + steps) / (2 + 2 * steps)
    return centre + width * sinh, width * (1 + steps - sinh) * (high - low) * _GRID[1]
