"""jm.compare: what it refuses, which tests it gives, and their values."""

import numpy as np
import pytest
from group_data import SIZES, study
from numpy.testing import assert_allclose
from scipy import stats

import jaxmixed as jm

DATA = study(effect=1)
SHUFFLED = DATA.sample(frac=1, random_state=0)


def fit(data=DATA, **options):
    return jm.fit(data, **SIZES | options)


def test_nested_means_get_a_chi_squared_test_against_the_largest_nested_fit():
    curves, none, shift = fit(SHUFFLED, varying="group"), fit(), fit(covariates="group")
    table = jm.compare(curves, none, shift, names=["curves", "none", "shift"])
    assert list(table.against.fillna("")) == ["shift", "", "none"]
    statistic = 2 * (curves.loglik - shift.loglik)
    row = table.loc["curves"]
    assert_allclose([row.statistic, row.df, row.p_value], [statistic, 4, stats.chi2.sf(statistic, 4)])
    assert list(table.aic) == [curves.aic, none.aic, shift.aic]


@pytest.mark.filterwarnings("ignore:The choice lies at the top")
def test_bases_are_nested_only_where_their_knots_are():
    sizes = [3, 4, 5, 6]  # 1, 2, 3 and 4 pieces
    table = jm.compare(*(fit(mean_basis=size) for size in sizes), names=sizes)
    assert list(table.against.fillna("")) == ["", "3", "3", "4"]
    selection = jm.select(DATA, **SIZES | {"mean_basis": sizes})
    assert_allclose(table.bic_i_scaled, selection.table.bic_i_scaled, atol=1e-3)


@pytest.mark.parametrize(
    ("small", "large", "reason"),
    [
        ({"mean_basis": 4}, {}, "mean model of 'fit 1' is not within"),
        ({"covariates": "age"}, {"covariates": "dose"}, "mean model"),
        ({"random_basis": 4}, {"random_basis": 5}, "random basis"),
        ({}, {"rank": 2, "varying": "group"}, "higher rank"),
        ({"covariates": "age"}, {"covariates": "I(age / 12)"}, "same model"),
        ({"mean_penalty": 1.0}, {}, "penalized"),
        ({"random_cov": np.eye(3), "noise_var": 1.0}, {}, "known variances"),
    ],
)
def test_says_why_there_is_no_test(small, large, reason):
    table = jm.compare(fit(**small), fit(**large))
    assert table.p_value.isna().all() and reason in table.note["fit 2"]


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({}, {"data": DATA[1:]}, "different data.*rows"),
        ({}, {"data": DATA.assign(value=2 * DATA.value)}, "values differ"),
        ({}, {"data": DATA.assign(subject=DATA.subject // 2)}, "subjects differ"),
        ({}, {"weights": "w"}, "different weights"),
        ({}, {"reml": True}, "one is fitted by REML"),
        ({"reml": True}, {"reml": True, "varying": "group"}, "different mean models"),
        ({"reml": True, "covariates": "age"}, {"reml": True, "covariates": "I(age / 12)"}, "codings"),
    ],
)
def test_refuses_likelihoods_that_cannot_be_compared(first, second, reason):
    with pytest.raises(jm.DataError, match=reason):
        jm.compare(fit(**first), fit(**second))


def test_refuses_bad_arguments():
    one = fit()
    for fits, options in [([one], {}), ([[one, one]], {}), ([one, one], {"names": ["a", "a"]})]:
        with pytest.raises(jm.DataError):
            jm.compare(*fits, **options)


def test_a_needed_rank_is_found_by_bootstrap_also_under_reml():
    fits = fit(rank=1, reml=True, covariates="age + dose"), fit(reml=True, covariates="dose + age")
    row = jm.compare(*fits, bootstrap=9).iloc[1]
    assert row.p_value == 0.1 and row.note == "parametric bootstrap, 9 simulations"
    assert np.isnan(jm.compare(*fits, bootstrap=0).p_value).all()


def test_the_bootstrap_matches_an_independent_simulation_whatever_the_row_order():
    data = study(spread=0)
    rng = np.random.default_rng(1)
    data["value"] += rng.normal(size=40)[data.subject]

    def pair(data):
        return fit(data, rank=1), fit(data.sample(frac=1, random_state=0), rank=2)

    small, large = pair(data)
    row = jm.compare(small, large, bootstrap=99).iloc[1]
    null = []
    for seed in range(60):
        one, other = pair(data.assign(value=small.simulate(seed=seed).value.to_numpy()))
        null.append(2 * (other.loglik - one.loglik))
    assert 0.05 < row.p_value < 0.95
    assert row.p_value == pytest.approx(np.mean(np.array(null) >= row.statistic), abs=0.2)
