"""One row at a time, in JAX: its likelihood times a normal cavity, which is the tilted distribution.

The parameters are a family's, or σ² for censored values. Derivatives in them are in their logarithms.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import log_ndtr

from jaxmixed.core.params import Array
from jaxmixed.estimation.sites.quadrature import derivatives, normal_nodes, searched_nodes
from jaxmixed.model.families import Family
from jaxmixed.model.families.family import arguments
from jaxmixed.runtime.plan import first_device
from jaxmixed.runtime.programs import Program
from jaxmixed.runtime.threads import own_jax

ROWS_PER_CALL, POINTS_PER_CALL = 512, 64
QUICK_ROWS, SEARCHED_ROWS = 1024, 128  # in a call
# A cavity narrower than this share of the row's own variance would leave its moments to rounding.
NARROWEST = 1e-4
# Within this standard deviation of a logarithm or a logit, and this skewness, the few nodes give five digits.
NARROW, MILD_SKEW = 0.8, 0.4

Scalars = Sequence[Array]


class Measured(NamedTuple):
    value: Array
    size: Array  # the trials or the exposure; for normal noise, the precision
    side: Array  # −1 if the truth is below the value, 1 if above, and otherwise 0
    knee: Array  # the curve that this row alone suggests, near which its likelihood bends most


class Tilted(NamedTuple):
    """x is the standardized tilted variable, and s the row's score in the p parameters."""

    cavity_var: Array  # as it was used
    log_evidence: Array
    slope: Array  # of that, in the cavity's mean
    precision: Array  # the tilted distribution's, less the cavity's
    skewness: Array
    kurtosis: Array  # in excess
    score: Array  # (..., p), as are the two covariances
    score_slope: Array  # (..., p, p): in the parameters
    score_by_mean: Array  # Cov(s, x)
    score_by_var: Array  # Cov(s, x² / √2)

    @staticmethod
    def length(p: int) -> int:
        """How many numbers a row has."""
        return 6 + p * (p + 3)

    @classmethod
    def of(cls, columns: np.ndarray, p: int) -> Tilted:
        """A view of those numbers, which lie along the first axis."""
        last = np.moveaxis(columns[6:], 0, -1)
        score, slope, by_mean, by_var = np.split(last, np.cumsum([p, p * p, p]), axis=-1)
        return cls._make([*columns[:6], score, slope.reshape(*score.shape, p), by_mean, by_var])


def _censored(row: Measured, mean: Array, var: Array, log_noise: Array) -> Array:
    """The evidence is closed in form, and with no variance it is the log-density."""
    total = var + jnp.exp(log_noise) / row.size
    z = (row.value - mean) / jnp.sqrt(total)
    exact = -(z**2 + jnp.log(2 * np.pi * total)) / 2
    return jnp.where(row.side == 0, exact, log_ndtr(-row.side * z, series_order=8))


def _density(family: Family | None, row: Measured) -> Callable[[Array, Scalars], Array]:
    if family is None:
        return lambda eta, logs: _censored(row, eta, 0.0, logs[0])
    return lambda eta, logs: family.log_density(
        row.value, eta, row.size, *arguments(family, [*map(jnp.exp, logs)])
    )


def _partial(function: Callable[[Scalars], Array], j: int) -> Callable[[Scalars], Array]:
    """The derivative in one of several numbers. Kept apart, they vectorize over the rows."""
    return lambda at: derivatives(lambda own: function([*at[:j], own, *at[j + 1 :]]), at[j], 1)[1]


def _of_censored(row: Measured, mean: Array, var: Array, log_noise: Array) -> Scalars:
    var = jnp.maximum(var, NARROWEST**2 * jnp.exp(log_noise) / row.size)

    def in_mean(order: int, log_noise: Array) -> Array:
        return jnp.stack(derivatives(lambda at: _censored(row, at, var, log_noise), mean, order))

    d, by_noise = in_mean(4, log_noise), jax.jacfwd(partial(in_mean, 2))(log_noise)
    bend = derivatives(partial(_censored, row, mean, var), log_noise, 2)[2]
    shrinkage = jnp.maximum(1 + var * d[2], 1e-15)
    root = jnp.sqrt(var / shrinkage)
    return (
        var, d[0], d[1], -d[2] / shrinkage, d[3] * root**3, d[4] * root**4,
        by_noise[0], bend, by_noise[1] * root, by_noise[2] * root**2 / 2**0.5,
    )  # fmt: skip


def _by_quadrature(family: Family, search: bool, row: Measured, entries: Array) -> Scalars:
    (mean, var, near, precision, unit, *at), density = entries, _density(family, row)
    own = jnp.abs(derivatives(lambda eta: density(eta, at), row.knee, 2)[2])
    var = jnp.maximum(var, NARROWEST / jnp.maximum(own, 1 / unit))

    if search:
        width = 1.5 / jnp.sqrt(jnp.maximum(own, 1e-3 / unit))
        # Any good nodes give the integral's derivatives too, so the search is not differentiated.
        centre, wide, start, width, share, fixed = stop_gradient(
            (mean, var, near, width, precision * var, at)
        )

        def log_tilted(shift: Array) -> Array:
            return density(centre + shift, fixed) - shift**2 / (2 * wide)

        shifts, weights = searched_nodes(log_tilted, start - centre, wide, row.knee - centre, width)
        shifts += (centre - mean) * share / (1 + share)  # zero, but they move as the tilted density does
    else:
        shifts, weights = normal_nodes(near - mean, (1 / var + precision) ** -0.5)

    def at_nodes(logs: Scalars) -> Array:
        return jax.vmap(density, (0, None))(mean + shifts, logs)

    logs = at_nodes(at) - shifts**2 / (2 * var)
    top = logs.max() if search else logs[len(logs) // 2]
    weights *= jnp.exp(logs - top)
    total = _sum(weights)
    weights /= total
    moved = _sum(weights * shifts)
    spread = _sum(weights * (shifts - moved) ** 2)
    x = (shifts - moved) / jnp.sqrt(spread)

    def mean_of(terms: Array) -> Array:
        return _sum(jnp.where(weights > 0, weights * terms, 0.0))

    each = range(len(at))
    scores = [_partial(at_nodes, j)(at) for j in each]
    means = [*map(mean_of, scores)]
    s = [score - centre for score, centre in zip(scores, means, strict=True)]
    slopes = {
        (j, k): mean_of(_partial(_partial(at_nodes, j), k)(at) + s[j] * s[k]) for j in each for k in each[j:]
    }
    log_evidence = top + jnp.log(total / jnp.sqrt(2 * np.pi * var))
    return (
        var, log_evidence, moved / var, 1 / spread - 1 / var, _sum(weights * x**3), _sum(weights * x**4) - 3,
        *means, *(slopes[min(j, k), max(j, k)] for j in each for k in each),
        *(mean_of(own * x) for own in s), *(mean_of(own * x**2 / 2**0.5) for own in s),
    )  # fmt: skip


def _sum(terms: Array) -> Array:
    """Written out, a short sum is vectorized over the rows."""
    return sum(terms[1:], terms[0]) if len(terms) < 16 else terms.sum()


def _of_row(family: Family | None, search: bool, entries: Array) -> Scalars:
    row, rest = Measured(*entries[:4]), entries[4:]
    if family is None:
        return _of_censored(row, rest[0], rest[1], rest[5])
    return _by_quadrature(family, search, row, rest)


def _tilt(family: Family | None, search: bool, packed: Array) -> Array:
    return jax.vmap(lambda entries: jnp.stack(_of_row(family, search, entries)), 1, 1)(packed)


def traced_tilted(
    family: Family | None, rows: Measured, cavity: Scalars, near: Scalars, logs: Array, unit: Array
) -> Tilted:
    """`tilted` inside JAX, with the four fields that sites need. `logs` are each row's log parameters."""
    entries = jnp.broadcast_arrays(*rows, *cavity, *near, unit, *logs)
    found = jax.vmap(partial(_of_row, family, True))(entries)[:4]
    return Tilted._make([*found, *[None] * (len(Tilted._fields) - 4)])


def _misfit(family: Family | None, packed: Array, etas: Array) -> tuple[Array, ...]:
    def of_point(entries: Array, eta: Array) -> tuple[Array, ...]:
        density, (value, precision, height, *at) = _density(family, Measured(*entries[:4])), entries[4:]
        found = derivatives(lambda x: density(x, at) - height + precision * (x - value) ** 2 / 2, eta, 2)
        return (*found, *(_partial(partial(density, eta), j)(at) for j in range(len(at))))

    return jax.vmap(jax.vmap(of_point, (None, 0)), (1, 0))(packed, etas)


class _Programs(NamedTuple):
    quick: Program
    searching: Program
    misfit: Program


@lru_cache(maxsize=32)
def _programs(family: Family | None) -> _Programs:
    functions = partial(_tilt, family, False), partial(_tilt, family, True), partial(_misfit, family)
    return _Programs(*map(Program, functions))


def _pieces(array: np.ndarray, axis: int, size: int = ROWS_PER_CALL) -> list[np.ndarray]:
    """All of one shape, so that a family is compiled once. The last repeats a row to fill up."""
    n = array.shape[axis]
    if n % size:
        array = array.take(np.minimum(np.arange(n + -n % size), n - 1), axis)
    return [array] if n <= size else np.split(array, array.shape[axis] // size, axis)


def _run(program: Program, packed: np.ndarray, size: int) -> np.ndarray:
    device = first_device()
    with own_jax([device]):  # once, so that each call finds the settings in place
        found = [program(device, piece) for piece in _pieces(packed, 1, size)]
        return np.concatenate(found, axis=1)[:, : packed.shape[1]]


def tilted_columns(
    family: Family | None,
    rows: Measured,
    cavity: tuple[np.ndarray, np.ndarray],
    near: tuple[np.ndarray, np.ndarray],
    parameters: Sequence[float],
    unit: float,
) -> np.ndarray:
    """What `Tilted.of` takes. `cavity` is means and variances, and `unit` a typical site's variance.

    `near` is the curve's means under the present sites, and their precisions. A few nodes there serve for
    most rows; the others get a search.
    """
    packed = np.stack(np.broadcast_arrays(*rows, *cavity, *near, unit, *np.log(parameters)))
    programs, p = _programs(family), len(parameters)
    if family is None:
        return _run(programs.quick, packed, QUICK_ROWS)
    (mean, var), (centre, precision) = cavity, near
    narrow = var / (1 + var * precision) < NARROW**2
    if family.link == "identity" or narrow.mean() < 0.25:  # its scale is unknown, or too few would gain
        return _run(programs.searching, packed, SEARCHED_ROWS)
    columns = _run(programs.quick, packed, QUICK_ROWS)
    found = Tilted.of(columns, p)
    expected = 1 / found.cavity_var + precision
    apart = (mean + found.slope * found.cavity_var - centre) ** 2 * expected
    alike = (apart < 1) & (np.abs(found.precision - precision) < 0.3 * expected)
    if len(rest := np.flatnonzero(~(narrow & alike & (np.abs(found.skewness) < MILD_SKEW)))):
        columns[:, rest] = _run(programs.searching, packed[:, rest], SEARCHED_ROWS)
    return columns


def tilted(
    family: Family | None,
    rows: Measured,
    cavity: tuple[np.ndarray, np.ndarray],
    near: tuple[np.ndarray, np.ndarray],
    parameters: Sequence[float],
    unit: float,
) -> Tilted:
    """The rows' tilted distributions, for the arguments of `tilted_columns`."""
    return Tilted.of(tilted_columns(family, rows, cavity, near, parameters, unit), len(parameters))


def misfit(
    family: Family | None, rows: Measured, sites: tuple[np.ndarray, ...], parameters: Sequence[float]
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """From (rows, POINTS_PER_CALL) points to log(likelihood / site), its two derivatives, and the scores.

    `sites` is their values, precisions and heights.
    """
    pieces = _pieces(np.stack(np.broadcast_arrays(*rows, *sites, *np.log(parameters))), 1)
    program, device = _programs(family).misfit, first_device()

    def at(etas: np.ndarray) -> list[np.ndarray]:
        found = [program(device, *pair) for pair in zip(pieces, _pieces(etas, 0), strict=True)]
        whole = (np.concatenate(p) if len(p) > 1 else np.asarray(p[0]) for p in zip(*found, strict=True))
        return [each[: len(etas)] for each in whole]

    return at
