"""The host's routine for conditioning, against the JAX one and against dense formulas."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from designs import assert_close
from use_cases import KINDS, dense_subjects, fitted, study

from jaxmixed import core
from jaxmixed.api.fit import record_of
from jaxmixed.core import elimination
from jaxmixed.estimation.fitted.conditioning import Conditioner


@pytest.mark.parametrize("kind", KINDS)
def test_the_hosts_effects_equal_cores(kind):
    fit = fitted(kind)
    with jax.enable_x64(True):
        in_jax = core.random_effects(*fit.to_core())
    assert_close(fit.random_coef, in_jax, 1e-9)


@pytest.mark.parametrize("kind", ["groups", "shaped", "rank_one", "zero"])
def test_whitened_columns_have_the_cross_products_of_generalized_least_squares(kind):
    fit, record = fitted(kind), record_of(fitted(kind))

    (group,) = record.conditioner.groups(record.rows)
    subjects = record.conditioner.eliminated(record.rows, group)
    for rows, (F, Z, x, weights) in zip(subjects.white, dense_subjects(fit, study()), strict=True):
        W, C = (
            np.diag(fit.noise_var / weights) + Z @ fit.random_cov @ Z.T,
            np.column_stack([F, x - F @ fit.mean_coef]),
        )
        assert_close(rows.T @ rows, C.T @ np.linalg.solve(W, C), 1e-10)


@pytest.mark.parametrize("noise", [1.0, 1e-2, 1e-3])
@pytest.mark.parametrize("kind", ["groups", "shaped", "rank_one"])
def test_both_forms_of_a_step_keep_each_rows_digits(kind, noise, monkeypatch):
    record = record_of(fitted(kind))
    trust, value = np.ones(len(record.rows.time)), record.rows.value.copy()
    trust[::17], value[::17] = 1e-24, 1e12
    rows = replace(record.rows, trust=trust, value=value)
    conditioner = Conditioner(
        record.model, replace(record.estimates, noise_var=noise * record.estimates.noise_var)
    )

    def results(spare_rows):
        monkeypatch.setattr(elimination, "SPARE_ROWS", spare_rows)
        return *conditioner.effects(rows), *conditioner.curves(rows, rows), *conditioner.residuals(rows)[1:]

    for found, expected in zip(results(1000), results(-1000), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["groups", "rank_one"])
def test_effects_keep_their_digits_with_almost_no_noise(kind):
    fit, record = fitted(kind), record_of(fitted(kind))
    noise_var, factor = 1e-10 * fit.noise_var, record.estimates.factors[0]
    (found,) = Conditioner(record.model, replace(record.estimates, noise_var=noise_var)).effects(record.rows)
    for own, (F, Z, x, weights) in zip(found, dense_subjects(fit, study()), strict=True):
        root, k = np.sqrt(weights / noise_var), factor.shape[1]
        stacked = np.vstack([root[:, None] * Z @ factor, np.eye(k)])
        assert_close(
            own, factor @ np.linalg.lstsq(stacked, np.r_[root * (x - F @ fit.mean_coef), [0] * k])[0], 1e-6
        )
