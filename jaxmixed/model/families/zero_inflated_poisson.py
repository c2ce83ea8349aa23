"""Counts of which each is zero with a fixed probability, and otherwise Poisson.

The curve is the logarithm of the expected count, with the extra zeros included.
"""

from __future__ import annotations

from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.params import Array
from jaxmixed.model.families.poisson import Poisson


class ZeroInflatedPoisson(Poisson):
    parameters, probabilities = MappingProxyType({"zero_probability": 0.2}), ("zero_probability",)
    counts = Poisson()  # the family of the other rows, whose parameter comes first

    @property
    def name(self) -> str:
        return f"zero_inflated_{self.counts.name}"

    def log_density(self, value: Array, eta: Array, size: Array, *parameters: Array) -> Array:
        zero, rest = parameters[-1], jnp.log1p(-parameters[-1])
        counted = rest + self.counts.log_density(value, eta - rest, size, parameters[0])
        return jnp.where(value == 0, jnp.logaddexp(jnp.log(zero), counted), counted)

    def distribution(self, eta: np.ndarray, size: np.ndarray, *parameters: float) -> Any:
        zero = parameters[-1]
        return WithZeros(self.counts.distribution(eta - np.log1p(-zero), size, parameters[0]), zero)


class WithZeros(NamedTuple):
    """A frozen SciPy distribution of counts, mixed with zeros of this probability."""

    counts: Any
    zero: float

    def pmf(self, value: np.ndarray) -> np.ndarray:
        return self.zero * (value == 0) + (1 - self.zero) * self.counts.pmf(value)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return self.zero * (value >= 0) + (1 - self.zero) * self.counts.cdf(value)

    def sf(self, value: np.ndarray) -> np.ndarray:
        return self.zero * (value < 0) + (1 - self.zero) * self.counts.sf(value)

    def ppf(self, probability: float) -> np.ndarray:
        return np.maximum(self.counts.ppf(np.maximum(probability - self.zero, 0) / (1 - self.zero)), 0)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.counts.rvs(size, random_state) * (random_state.random(size) >= self.zero)

    def stats(self, moments: str = "mv") -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance."""
        mean, variance = self.counts.stats("mv")
        return (1 - self.zero) * mean, (1 - self.zero) * (variance + self.zero * mean**2)
