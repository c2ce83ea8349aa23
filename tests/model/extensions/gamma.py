"""A family in one file: positive values whose standard deviation is proportional to their mean."""

import jax.numpy as jnp
from jax.scipy.stats import gamma

from jaxmixed.model.families.family import Family


class Gamma(Family):
    name, link, dispersion = "gamma", "log", 0.5

    def log_density(self, value, eta, size, dispersion):
        return gamma.logpdf(value, 1 / dispersion, scale=dispersion * jnp.exp(eta))
