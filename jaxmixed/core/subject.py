"""One subject's likelihood and posterior from its rows, for users to `vmap`. Every argument may be traced."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.checks import as_numbers, check_params, is_traced
from jaxmixed.core.conditioning import Conditioned, condition
from jaxmixed.core.params import Array, NestedParams, Params
from jaxmixed.errors import DataError


def subject_log_likelihood(
    params: Params, mean_design: Array, random_design: Array, values: Array, weights: Array | None = None
) -> Array:
    """One subject's marginal log-likelihood, smooth in every argument, also at a singular Γ or design.

    Args:
        params: β, (q,); Γ, (m, m); and σ².
        mean_design: (rows, q), the subject's F.
        random_design: (rows, m), its Z.
        values: (rows,) responses.
        weights: (rows,) precision weights, 1 by default: row j has noise variance σ² / weights[j]. Weight 0
            marks padding. Such a row may hold anything, NaN included, and all derivatives in it are 0.

    Traced arguments cannot be checked, so there a negative weight or a missing value gives NaN.
    """
    return _log_likelihood(*_checked(params, mean_design, random_design, values, weights))


def subject_posterior(
    params: Params, mean_design: Array, random_design: Array, values: Array, weights: Array | None = None
) -> tuple[Array, Array]:
    """The mean, (m,), and covariance, (m, m), of one subject's γ, given its rows and the parameters.

    The arguments are those of `subject_log_likelihood`.
    """
    return _posterior(*_checked(params, mean_design, random_design, values, weights))


def _conditioned(
    params: Params, mean_design: Array, random_design: Array, values: Array, weights: Array
) -> tuple[Array, Conditioned]:
    """Λ = Γ / σ², and the subject's rows eliminated."""
    mean = jnp.sum(jnp.where(weights[:, None] == 0, 0.0, mean_design) * params.mean_coef[None], axis=1)
    relative_cov = (params.random_cov + params.random_cov.T) / (2 * params.noise_var)
    return relative_cov, condition(relative_cov, random_design, values - mean, weights)


@jax.jit
def _log_likelihood(params: Params, *rows: Array) -> Array:
    found, weights = _conditioned(params, *rows)[1], rows[-1]
    used = weights != 0
    normalizer = (
        used.sum() * jnp.log(2 * np.pi * params.noise_var) - jnp.log(jnp.where(used, weights, 1)).sum()
    )
    return -(normalizer + found.log_det + found.squares / params.noise_var) / 2


@jax.jit
def _posterior(params: Params, *rows: Array) -> tuple[Array, Array]:
    relative_cov, found = _conditioned(params, *rows)
    valid = jnp.where(jnp.isfinite(found.log_det + found.squares) & (params.noise_var > 0), 1.0, jnp.nan)
    return valid * relative_cov @ found.solved, valid * params.noise_var * (found.cov + found.cov.T) / 2


def _checked(
    params: Params, mean_design: Array, random_design: Array, values: Array, weights: Array
) -> tuple:
    """The arguments as float64 arrays of at least one row."""
    if isinstance(params, NestedParams):
        raise TypeError(
            "One subject's functions take Params. For two levels, put each inner curve's design beside the "
            "subject's in random_design, and Γ and a Δ for each on the diagonal of random_cov."
        )
    given = {"mean_design": mean_design, "random_design": random_design, "values": values}
    rows = {name: as_numbers(name, array) for name, array in given.items()}
    rows["weights"] = np.ones(rows["values"].shape) if weights is None else as_numbers("weights", weights)
    shapes = [array.shape for array in rows.values()]
    if list(map(len, shapes)) != [2, 2, 1, 1] or len({shape[0] for shape in shapes}) > 1 or not shapes[1][1]:
        raise DataError(
            "One subject needs designs, values and weights of shapes (rows, q), (rows, m), (rows,) and "
            f"(rows,), not {', '.join(map(str, shapes))}. For many subjects, use jax.vmap."
        )
    params = check_params(params, shapes[0][1], (shapes[1][1],))
    if not is_traced(rows["weights"]):
        known = np.asarray(rows["weights"])
        if not np.all(np.isfinite(known) & (known >= 0)):
            raise DataError("weights must be finite and not negative; 0 marks padding.")
        for name, array in rows.items():
            if not is_traced(array) and not np.isfinite(np.asarray(array)[known > 0]).all():
                raise DataError(f"{name} holds a missing or infinite value; give that row the weight 0.")
    if not len(rows["values"]):
        return params, *(np.zeros((1, *shape[1:])) for shape in shapes)
    return params, *rows.values()
