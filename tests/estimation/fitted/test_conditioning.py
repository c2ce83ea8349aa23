"""The host's routine for conditioning, against the JAX one and against dense formulas."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from designs import assert_close
from use_cases import KINDS, dense_subjects, fitted, study

from jaxmixed import core
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted import short_subjects
from jaxmixed.estimation.fitted.conditioning import Conditioner, condition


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


@pytest.mark.parametrize("noise", [1.0, 1e-2, 1e-10])
@pytest.mark.parametrize("kind", ["groups", "shaped", "rank_one"])
def test_the_shortcut_for_short_subjects_keeps_each_rows_digits(kind, noise, monkeypatch):
    record = record_of(fitted(kind))
    trust, value = np.ones(len(record.rows.time)), record.rows.value.copy()
    trust[::17], value[::17] = 1e-24, 1e12
    rows = replace(record.rows, trust=trust, value=value)
    conditioner = Conditioner(
        record.model, replace(record.estimates, noise_var=noise * record.estimates.noise_var)
    )

    def results(spare_rows):
        monkeypatch.setattr(short_subjects, "SPARE_ROWS", spare_rows)
        return conditioner.effects(rows), *conditioner.curves(rows, rows), *conditioner.residuals(rows)[1:]

    for found, expected in zip(results(1000), results(-1000), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
