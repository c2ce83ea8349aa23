"""The priors of `smooth`, as functions of their hyperparameters. JAX differentiates them.

The mean, each effect and each subject's deviation are all curves of one form:

    four shapes with correlated weights + a smooth process + a rough process

Each process has a size that changes along the clock. A curve's B-spline coefficients are its values at their
centres. Values are in units of the subjects' robust spread, and the clock runs from 0 to 1.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.params import Array
from jaxmixed.runtime.plan import first_device
from jaxmixed.runtime.programs import Program

ABSENT, FIXED, FLAT = (-20.0, 0.0), (0.0, 0.0), (4.0, 0.0)
# Each hyperparameter is normal, with this mean and standard deviation. Sizes and lengths are logarithms.
# fmt: off
PRIORS = {
    #                   subjects      the mean      an effect
    "size":            [(-0.7, 1.5),  (0.5, 1.0),   (-2.0, 1.5)],
    "size_linear":     [(0.0, 1.0),   (0.0, 0.4),   (0.0, 0.7)],
    "size_quadratic":  [(0.0, 0.5),   FIXED,        FIXED],
    "size_by_mean":    [(0.0, 0.5),   FIXED,        FIXED],
    "length":          [(-1.0, 0.8),  (0.0, 0.7),   (-1.0, 0.7)],
    "warp":            [(0.0, 1.0),   (0.0, 0.5),   FIXED],
    "matern_share":    [(-0.5, 1.5),  (-1.0, 1.5),  (0.0, 1.0)],
    "rough":           [(-2.7, 1.5),  (-2.3, 1.5),  ABSENT],
    "rough_linear":    [(0.0, 1.0),   FIXED,        FIXED],
    "rough_quadratic": [(0.0, 0.5),   FIXED,        FIXED],
    "rough_by_mean":   [(0.0, 0.5),   FIXED,        FIXED],
    "rough_length":    [(-0.7, 0.8),  FIXED,        FIXED],
    "level":           [(-0.7, 1.5),  FLAT,         FLAT],
    "slope":           [(-1.5, 1.5),  FIXED,        (-1.5, 1.5)],
    "stretch":         [(-1.5, 1.5),  ABSENT,       (-1.5, 1.5)],
    "shift":           [(-2.0, 1.5),  FLAT,         FLAT],
    **{f"mix_{k}":     [(0.0, 1.0),   FIXED,        FIXED] for k in range(6)},
}
# fmt: on
SUBJECTS, MEAN, EFFECT = np.array(list(PRIORS.values())).transpose(1, 2, 0)
NAMES = tuple(PRIORS)
SIZES = [NAMES.index(name) for name in ("size", "rough", "level", "slope", "shift")]

# The noise's log standard deviation: its mean level, and the size of its changes along the clock.
NOISE_LEVEL, NOISE_CHANGE = (-1.5, 1.0), (-0.7, 1.0)
LEAST_NOISE = 1e-4  # a standard deviation; beneath it float64 cannot find a maximum
# The logarithm of the number of subjects whose weight holds Γ to its structure.
STRENGTH = (3.9, 1.5)
# The share of that weight that holds Γ down. Without it, a coefficient with no rows under its peak grows
# until its tails serve as noise, and curves swing between the visits.
CEILING = 0.5
# An effect may always differ from its prior by this many standard errors, so it is hardly shrunk at a visit.
EFFECT_ERRORS = 4.0
# Where subjects are stretched copies of the mean, their rows hold its height only weakly, and a flat mean
# would pass for the simpler account of them. So tuning holds the height to this share of the pilot mean's,
# and the final fit lets it differ by this many of the subjects' standard deviations in height.
HEIGHT_HELD, HEIGHT_SDS = 0.04, 2.0

PADDED = 24  # sizes are padded to multiples of this, so that one compilation serves most


class Places(NamedTuple):
    """What the prior needs to know of each coefficient."""

    reading: Array  # (m,): its centre on the clock
    trends: Array  # (m, 3): a linear and a quadratic trend, and the mean there
    shapes: Array  # (m, 4): level, slope, stretch and shift
    baseline: Array  # (m,): what gives the value that is taken off a curve, as from a change; or zeros
    periodic: Array  # 1 or 0
    largest: Array = np.inf  # a standard deviation that the curve approaches and never passes


def curve_cov(values: Array, places: Places) -> Array:
    """The covariance of a curve's coefficients, for hyperparameters in the order of PRIORS."""
    h, u = dict(zip(NAMES, values, strict=True)), places.reading
    warp = h["warp"] * (1 - places.periodic)
    warped = u + warp * (u**2 - u) / 2 + warp**2 * (u**3 / 6 - u**2 / 4 + u / 12)
    apart = jnp.abs(warped[:, None] - warped)
    apart = jnp.where(places.periodic > 0, jnp.abs(jnp.sin(np.pi * apart)) / np.pi, apart)

    lag, share = apart / jnp.exp(h["length"]), jax.nn.sigmoid(2 * h["matern_share"])
    smooth = (1 - share) * jnp.exp(-(lag**2) / 2) + share * (1 + 3**0.5 * lag) * jnp.exp(-(3**0.5) * lag)
    rough = jnp.exp(-apart / jnp.exp(h["rough_length"]))
    trend = places.trends @ jnp.array([h["size_linear"], h["size_quadratic"], h["size_by_mean"]])
    further = places.trends @ jnp.array([h["rough_linear"], h["rough_quadratic"], h["rough_by_mean"]])
    smooth_sd, rough_sd = jnp.exp(h["size"] + trend), jnp.exp(h["rough"] + trend + further)
    process = jnp.outer(smooth_sd, smooth_sd) * smooth + jnp.outer(rough_sd, rough_sd) * rough

    with_baseline = process @ places.baseline
    changes = process - with_baseline - with_baseline[:, None] + places.baseline @ with_baseline
    mixing = jnp.eye(4).at[np.triu_indices(4, 1)].set(values[-6:])
    loadings = places.shapes @ mixing * jnp.exp(values[-10:-6])
    nugget = 1e-7 * process.diagonal() + 1e-12 * jnp.sum(loadings**2, axis=1)
    cov = changes + loadings @ loadings.T + jnp.diag(nugget)
    held = (1 + (cov.diagonal() / places.largest**2) ** 2) ** -0.25
    return jnp.outer(held, held) * cov


@partial(Program, xla_backend_optimization_level=1)  # it compiles sooner, and runs as fast
def _with_jacobian(values: Array, packed: Array) -> Array:
    """The covariance, then its Jacobian. Each argument and result costs time, so they are packed."""
    places = Places(packed[:, 0], packed[:, 1:4], packed[:, 4:8], packed[:, 8], *packed[0, 9:])
    cov, push = jax.linearize(lambda at: curve_cov(at, places), values)
    return jnp.concatenate([cov[None], jax.vmap(push)(jnp.eye(len(values)))])


def cov_and_jacobian(
    prior: np.ndarray, standard: np.ndarray, places: Places
) -> tuple[np.ndarray, np.ndarray]:
    """A curve's covariance and its Jacobian in `standard`: the hyperparameters in their prior's units."""
    (centre, sd), m = prior, len(places.reading)
    packed = np.zeros((m + -m % PADDED, 11))
    packed[:m] = np.column_stack([*places[:4], np.tile(places[4:], (m, 1))])
    both = np.asarray(_with_jacobian(first_device(), centre + sd * standard, packed))[:, :m, :m]
    return both[0], both[1:] * sd[:, None, None]


def noise_changes(of_values: np.ndarray, periodic: bool) -> np.ndarray:
    """(size, size − 1): a factor of the prior of the log noise variance about its mean, before its size.

    It may follow `of_values`, the coefficients of the log variance of the values, as proportional noise does.
    """
    size = len(of_values)
    reading = np.linspace(0, 1, size, endpoint=not periodic)
    lag, trends = 3**0.5 * distances(reading, periodic) / 0.4, trends_at(reading, periodic)
    centring = np.eye(size) - 1 / size
    cov = 0.15 * (1 + lag) * np.exp(-lag) + trends @ trends.T + np.outer(of_values, of_values)
    variances, directions = np.linalg.eigh(centring @ cov @ centring)
    return directions[:, 1:] * np.sqrt(variances[1:])


def trends_at(reading: np.ndarray, periodic: bool) -> np.ndarray:
    """A linear and a quadratic trend; on a cycle, the first harmonic."""
    if periodic:
        return np.column_stack([np.cos(2 * np.pi * reading), np.sin(2 * np.pi * reading)])
    centred = np.clip(2 * reading - 1, -1, 1)
    return np.column_stack([centred, 1.5 * centred**2 - 0.5])


def distances(reading: np.ndarray, periodic: bool) -> np.ndarray:
    apart = np.abs(reading[:, None] - reading)
    return np.abs(np.sin(np.pi * apart)) / np.pi if periodic else apart
