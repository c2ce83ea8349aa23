"""A covariance structure in one file: independent coefficients, as in lme4's (time || subject)."""

import jax.numpy as jnp
import numpy as np

from jaxmixed.model.covariance import Structured


class Diagonal(Structured):
    kind = "diagonal"

    def factor(self, theta, size):
        return jnp.diag(theta)

    def nearest(self, cov):
        return np.sqrt(cov.diagonal())
