"""Counts whose variance is mean + dispersion × mean²."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array
from jaxmixed.model.families.poisson import Poisson

# Above this shape, differences of log-gamma functions lose more digits than Stirling's series does.
LARGE_SHAPE = 300.0


class NegativeBinomial(Poisson):
    dispersion = 0.3

    @property
    def name(self) -> str:
        return "negative_binomial"

    def log_density(self, value: Array, eta: Array, size: Array, dispersion: Array) -> Array:
        shape = 1 / dispersion
        constant = _log_rising(shape, value) + value * jnp.log(size) - lax.lgamma(value + 1)
        return value * eta - (value + shape) * jnp.log1p(dispersion * size * jnp.exp(eta)) + constant

    def distribution(self, eta: np.ndarray, size: np.ndarray, dispersion: float) -> Any:
        from scipy.stats import nbinom

        return nbinom(1 / dispersion, 1 / (1 + dispersion * size * np.exp(eta)))


def _log_rising(shape: Array, count: Array) -> Array:
    """log Γ(shape + count) − log Γ(shape) − count × log(shape), which vanishes in the Poisson limit."""
    exact = lax.lgamma(shape + count) - lax.lgamma(shape) - count * jnp.log(shape)
    series = (shape + count - 0.5) * jnp.log1p(count / shape) - count - count / (12 * shape * (shape + count))
    return jnp.where(shape > LARGE_SHAPE, series, exact)
