"""Counts whose variance is their mean."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array
from jaxmixed.model.families.family import Family, faults_of_counts


class Poisson(Family):
    link, size = "log", "exposure"

    @property
    def name(self) -> str:
        return "poisson"

    def log_density(self, value: Array, eta: Array, size: Array, dispersion: Array) -> Array:
        return value * eta - size * jnp.exp(eta) + (value * jnp.log(size) - lax.lgamma(value + 1))

    def distribution(self, eta: np.ndarray, size: np.ndarray, dispersion: float) -> Any:
        from scipy.stats import poisson

        return poisson(size * np.exp(eta))

    def start(self, value: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((value + 0.5) / size)

    def faults(self, value: np.ndarray, size: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        return faults_of_counts(value)
