"""The host's routine for conditioning, against the JAX one and against dense formulas."""

import jax
import numpy as np
import pytest
from designs import assert_close
from use_cases import KINDS, dense_subjects, fitted, study

from jaxmixed import core
from jaxmixed.fitted.conditioning import condition
from jaxmixed.results.fit import record_of


@pytest.mark.parametrize("kind", KINDS)
def test_the_hosts_effects_equal_cores(kind):
    fit = fitted(kind)
    with jax.enable_x64(True):
        in_jax = core.random_effects(*fit.to_core())
    assert_close(fit.random_coef, in_jax, 1e-9)


@pytest.mark.parametrize("kind", ["groups", "shaped", "rank_one", "zero"])
def test_whitened_columns_have_the_cross_products_of_generalized_least_squares(kind):
    fit, record = fitted(kind), record_of(fitted(kind))

    def columns(batch, random):
        return [random, batch.value[..., None]]

    everyone = np.arange(fit.n_subjects), record.rows.index.sizes.max()
    whitened = condition(record.model, record.estimates, record.rows, everyone, columns).whitened
    for rows, (_, Z, x, weights) in zip(whitened, dense_subjects(fit, study()), strict=True):
        W, C = np.diag(fit.noise_var / weights) + Z @ fit.random_cov @ Z.T, np.column_stack([Z, x])
        assert_close(rows.T @ rows, C.T @ np.linalg.solve(W, C), 1e-10)
