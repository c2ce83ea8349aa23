"""Fits, coefficient tables and joint tests against lme4 and lmerTest on three real data sets."""

from functools import cache

import lme4_cases
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmixed as jm


@cache
def fitted(name):
    case = lme4_cases.load(name)
    return jm.fit(case.frame, **case.arguments), case.expected


@pytest.mark.parametrize("name", lme4_cases.NAMES)
def test_likelihood_and_variances(name):
    fit, expected = fitted(name)
    assert fit.converged and not fit.singular
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert fit.noise_var == pytest.approx(expected["noise_var"], rel=1e-5)
    assert_allclose(fit.random_cov, expected["random_cov"], atol=1e-4 * expected["random_cov"].max())


@pytest.mark.parametrize("name", lme4_cases.PLAIN)
def test_subject_effects(name):
    fit, expected = fitted(name)
    blups = expected["random_coef"]
    assert_allclose(fit.random_coef.loc[blups.index], blups, atol=1e-4 * np.abs(blups.to_numpy()).max())


@pytest.mark.parametrize("name", lme4_cases.NAMES)
def test_coefficient_table(name):
    fit, expected = fitted(name)
    table = fit.coefficients()
    assert list(table.index) == expected["names"]
    assert_allclose((table.estimate - expected["coef"]) / expected["se"], 0, atol=1e-4)
    assert_allclose(table.se, expected["se"], rtol=1e-4)
    assert_allclose(table.df, expected["df"], rtol=1e-3)
    assert_allclose(table.t, expected["t"], rtol=1e-4, atol=1e-4)
    assert_allclose(np.log(table.p_value), np.log(expected["p"]), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in lme4_cases.NAMES if name not in lme4_cases.PLAIN])
def test_joint_tests(name):
    fit, expected = fitted(name)
    table, tests = fit.test(method="satterthwaite"), expected["varying_tests"] | expected["constant_tests"]
    assert list(table.index) == list(tests)
    for term, test in tests.items():
        row = table.loc[term]
        assert row.df_num == test["df_num"]
        assert row.statistic == pytest.approx(test["f"], rel=1e-4, abs=1e-6)
        assert row.df_den == pytest.approx(test["df_den"], rel=1e-3)
        assert np.log(row.p_value) == pytest.approx(np.log(test["p"]), rel=1e-3, abs=1e-4)
