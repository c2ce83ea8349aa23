"""Yes or no, and successes out of several trials."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array
from jaxmixed.model.families.family import Family, faults_of_counts
from jaxmixed.model.links import LINKS


class Binomial(Family):
    link, size = "logit", "trials"

    @property
    def name(self) -> str:
        return "binomial"

    def log_density(self, value: Array, eta: Array, size: Array, dispersion: Array) -> Array:
        orders = lax.lgamma(size + 1) - lax.lgamma(value + 1) - lax.lgamma(size - value + 1)
        return value * eta - size * jnp.logaddexp(0.0, eta) + orders

    def distribution(self, eta: np.ndarray, size: np.ndarray, dispersion: float) -> Any:
        from scipy.stats import binom

        return binom(np.round(size).astype(np.int64), LINKS["logit"].inverse(eta))

    def start(self, value: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((value + 0.5) / (size - value + 0.5))

    def faults(self, value: np.ndarray, size: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        yield from faults_of_counts(value)
        yield (
            (value > size * (1 + 1e-9)) & (size == 1),
            "is more successes than its one trial. Code no as 0 and yes as 1, or give the trials=",
        )
        yield value > size * (1 + 1e-9), "is more successes than the row has trials"
