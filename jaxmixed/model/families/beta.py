"""Values strictly between 0 and 1, whose variance is mean × (1 − mean) / (1 + precision)."""

from __future__ import annotations

from collections.abc import Iterator
from types import MappingProxyType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax, nn

from jaxmixed.core.params import Array
from jaxmixed.model.families.family import Family
from jaxmixed.model.links import LINKS


class Beta(Family):
    link, parameters = "logit", MappingProxyType({"precision": 10.0})

    @property
    def name(self) -> str:
        return "beta"

    def log_density(self, value: Array, eta: Array, size: Array, precision: Array) -> Array:
        logs = jnp.log(precision) + nn.log_sigmoid(eta), jnp.log(precision) + nn.log_sigmoid(-eta)
        a, b = map(jnp.exp, logs)
        # log Γ(a) = log Γ(1 + a) − log a, which stays finite however far out the curve is.
        constant = lax.lgamma(precision) - lax.lgamma(1 + a) - lax.lgamma(1 + b) + logs[0] + logs[1]
        return (a - 1) * jnp.log(value) + (b - 1) * jnp.log1p(-value) + constant

    def distribution(self, eta: np.ndarray, size: np.ndarray, precision: float) -> Any:
        from scipy.stats import beta

        return beta(precision * LINKS["logit"].inverse(eta), precision * LINKS["logit"].inverse(-eta))

    def start(self, value: np.ndarray, size: np.ndarray) -> np.ndarray:
        return LINKS["logit"].forward(value)

    def faults(self, value: np.ndarray, size: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        yield (value < 0) | (value > 1), "is not between 0 and 1. Divide a percentage or a score by its most"
        yield (
            (value == 0) | (value == 1),
            "is at an end, which a beta value never is. For successes out of trials use family='binomial'; "
            "if it was rounded, move it inward by half the smallest step",
        )
