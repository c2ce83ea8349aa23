"""Tests, robust errors and influence against dense formulas and exact special cases."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from group_data import SIZES, study, subjects
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import jaxmixed as jm
from jaxmixed.api.fit import record_of

MODEL = SIZES | {"covariates": "age + dose", "varying": "group", "weights": "w"}
TERMS = {"group": range(5, 10), "age": [10], "dose": [11]}
DATA = study()


@pytest.fixture(scope="module")
def fit():
    return jm.fit(DATA, **MODEL, reml=True)


def stacked(fit, data):
    """The design, the values, their covariance and its derivatives in (vech Γ, σ²), over all rows."""
    rows = subjects(data)
    changes = [block_diag(*(Z @ D @ Z.T for _, Z, _, _ in rows)) for D in dense._directions(3)]
    changes.append(np.diag(1 / data.w))
    V = np.tensordot(dense.pack([], fit.random_cov, fit.noise_var), changes, 1)
    return np.vstack([row[0] for row in rows]), data.value.to_numpy(), V, changes


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def test_kenward_roger_against_the_papers_formulas(fit):
    X, _, V, changes = stacked(fit, DATA)
    Vi = inv(V)
    Phi = inv(X.T @ Vi @ X)
    projected = np.array([(Vi - Vi @ X @ Phi @ X.T @ Vi) @ change for change in changes])
    W = inv(np.einsum("rab,sba->rs", projected, projected) / 2)
    moved = [change @ Vi @ X for change in changes]
    P, pairs = [-X.T @ Vi @ one for one in moved], list(np.ndindex(W.shape))
    bias = sum(W[r, s] * (moved[r].T @ Vi @ moved[s] - P[r] @ Phi @ P[s]) for r, s in pairs)
    adjusted = Phi + 2 * Phi @ bias @ Phi
    for term, positions in TERMS.items():
        L, q = np.eye(12)[positions], len(positions)
        T = [L.T @ inv(L @ Phi @ L.T) @ L @ Phi @ one @ Phi for one in P]
        A1 = sum(W[r, s] * np.trace(T[r]) * np.trace(T[s]) for r, s in pairs)
        A2 = sum(W[r, s] * np.trace(T[r] @ T[s]) for r, s in pairs)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        m = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        F = m / (mean * (m - 2)) * (L @ fit.mean_coef) @ inv(L @ adjusted @ L.T) @ (L @ fit.mean_coef) / q
        assert_allclose(fit.test(term).iloc[0], [F, q, m, stats.f.sf(F, q, m)], rtol=1e-6)


def test_the_default_test_is_hotellings_exact_one_on_a_balanced_design():
    data = study(n=15, grid=8, spread=3)
    fit = jm.fit(data, **SIZES | {"mean_basis": 3}, varying="group")
    own = np.linalg.lstsq(dense.bspline(data.time[:8], 3, 0, 1, 2), data.value.to_numpy().reshape(15, 8).T)[0]
    a, b = own[:, np.arange(15) % 3 > 0], own[:, ::3]
    gap, pooled = a.mean(axis=1) - b.mean(axis=1), (9 * np.cov(a) + 4 * np.cov(b)) / 13
    F = gap @ inv(pooled * (1 / 10 + 1 / 5)) @ gap * 11 / (13 * 3)
    assert_allclose(fit.test().iloc[0], [F, 3, 11, stats.f.sf(F, 3, 11)], rtol=1e-6)


@pytest.mark.parametrize("n", [20, 70])  # fewer and more subjects than the sums' dimension
def test_robust_errors_against_dense_cr2(n):
    data = study(n)
    fit = jm.fit(data, **MODEL)
    X, y, V, _ = stacked(fit, data)
    whiten = inv(np.linalg.cholesky(V))
    X, residual, bread = whiten @ X, whiten @ (y - X @ fit.mean_coef), fit.mean_cov
    rest, owns = np.eye(len(y)) - X @ bread @ X.T, [np.flatnonzero(data.subject == i) for i in range(n)]
    loads = np.array([rest[:, at] @ power(rest[np.ix_(at, at)], -0.5) @ X[at] @ bread for at in owns])
    cov = (residual @ loads).T @ (residual @ loads)

    def wishart_df(positions):
        p = loads[..., positions] @ power(bread[np.ix_(positions, positions)], -0.5)
        inner = np.tensordot(p, p, (1, 1))
        total = np.einsum("isjt,itjs->", inner, inner) + np.einsum("isjs,itjt->", inner, inner)
        return len(positions) * (len(positions) + 1) / total

    table = fit.coefficients(robust=True)
    assert_allclose(table.se, np.sqrt(cov.diagonal()), rtol=1e-7)
    assert_allclose(table.df, [wishart_df([j]) for j in range(12)], rtol=1e-7)
    eta, curve = wishart_df(TERMS["group"]), fit.mean_coef[5:10]
    F = (eta - 4) / (5 * eta) * curve @ inv(cov[5:10, 5:10]) @ curve
    tests = fit.test(robust=True)
    assert_allclose(tests.loc["group"], [F, 5, eta - 4, stats.f.sf(F, 5, eta - 4)], rtol=1e-6)
    assert tests.p_value["age"] == pytest.approx(table.p_value["age"])


def test_robust_error_of_a_group_effect_is_welchs_and_statsmodels_hc2():
    data = study(grid=8)
    row = jm.fit(data, **SIZES | {"mean_basis": 1, "random_basis": 1, "degree": 0}, covariates="group")
    row = row.coefficients(robust=True).iloc[-1]
    means = data.groupby(["group", "subject"]).value.mean()
    assert row.t == pytest.approx(stats.ttest_ind(means["b"], means["a"], equal_var=False).statistic)
    ols = pytest.importorskip("statsmodels.regression.linear_model").OLS
    design = np.column_stack([np.ones(40), means.index.get_level_values("group") == "b"])
    assert row.se == pytest.approx(ols(means.to_numpy(), design).fit(cov_type="HC2").bse[1])


def test_robust_errors_say_when_there_are_too_few_subjects():
    with pytest.warns(jm.FitWarning, match="One subject alone"):
        jm.fit(DATA.assign(odd=DATA.subject == 0), **SIZES, covariates="odd").coefficients(robust=True)
    with pytest.raises(jm.DataError, match="too few subjects.*'group'"):
        jm.fit(study(5, grid=8), **SIZES, varying="group").test(robust=True)


def test_known_variances_give_z_and_chi_squared_tests(fit):
    known = jm.fit(DATA, **MODEL, random_cov=fit.random_cov, noise_var=fit.noise_var)
    beta, cov = dense.gls(subjects(DATA), fit.random_cov, fit.noise_var)
    table, se = known.coefficients(0.9), np.sqrt(cov.diagonal())
    assert_allclose(table.p_value, 2 * stats.norm.sf(np.abs(beta) / se), rtol=1e-6)
    assert_allclose(table.upper, beta + stats.norm.ppf(0.95) * se, rtol=1e-6)
    wald = beta[5:10] @ inv(cov[5:10, 5:10]) @ beta[5:10]
    assert_allclose(known.test("group").iloc[0], [wald / 5, 5, np.inf, stats.chi2.sf(wald, 5)], rtol=1e-6)
    assert not known.influence().cook_variance.any()


def test_satterthwaite_at_a_singular_or_reduced_rank_fit():
    data = study(seed=3, spread=0.15)
    singular = jm.fit(data, **MODEL)
    assert 0 < singular.rank < 3
    reduced, rows, k = jm.fit(data, **MODEL, rank=singular.rank), subjects(data), singular.rank
    values, vectors = np.linalg.eigh(singular.random_cov)
    theta = np.append(vectors[:, -k:] * np.sqrt(values[-k:]), singular.noise_var)

    def profile(theta):
        factor = theta[:-1].reshape(3, k)
        beta, cov = dense.gls(rows, factor @ factor.T, theta[-1])
        return np.append(dense.loglik(rows, beta, factor @ factor.T, theta[-1]), cov.diagonal())

    def slope(function, theta):
        return np.array([function(theta + h) - function(theta - h) for h in 1e-4 * np.eye(len(theta))]) / 2e-4

    cov = np.linalg.pinv(-slope(lambda at: slope(profile, at)[:, 0], theta), rcond=1e-6)
    slopes = slope(profile, theta)[:, 1:]
    df = 2 * profile(theta)[1:] ** 2 / np.sum(slopes * (cov @ slopes), axis=0)
    assert_allclose(singular.coefficients().df, df, rtol=1e-3)
    assert_allclose(reduced.coefficients().df, df, rtol=1e-3)


def test_a_singular_fit_is_tested_at_its_own_rank():
    data = study(seed=3, spread=0.15)
    singular = jm.fit(data, **MODEL, reml=True)
    assert 0 < singular.rank < 3
    reduced = jm.fit(data, **MODEL, reml=True, rank=singular.rank)
    assert_allclose(singular.test(method="kenward-roger"), reduced.test(), rtol=1e-5)


def test_without_variance_between_subjects_the_named_tests_are_those_of_least_squares():
    data = study(grid=8, spread=0)
    shared = data.groupby("time").value.transform("mean")
    Z, values = dense.bspline(data.time[:8], 3, 0, 1, 2), (data.value - shared).to_numpy().reshape(40, 8)
    data["value"] -= 0.9 * (values @ Z @ np.linalg.pinv(Z)).ravel()
    fit = jm.fit(data, **SIZES, covariates="age", reml=True)
    assert fit.rank == 0
    assert_allclose(fit.coefficients().df, 320 - 6, rtol=1e-6)
    assert fit.test(method="kenward-roger").p_value.item() == pytest.approx(fit.coefficients().p_value["age"])
    assert fit.test().df_den.item() == 40 - 2


def test_a_penalized_curve_is_tested_without_its_penalty(fit):
    known = {"random_cov": fit.random_cov, "noise_var": fit.noise_var}
    plain, penalized = jm.fit(DATA, **MODEL, **known), jm.fit(DATA, **MODEL, **known, mean_penalty=1e4)
    for robust in (False, True):
        assert_allclose(penalized.test(robust=robust), plain.test(robust=robust), rtol=1e-6)
    assert list(penalized.coefficients().dropna().index) == ["age", "dose"]


def test_a_penalized_curve_needs_no_estimate_of_every_coefficient():
    data, known = study(grid=5, effect=1), {"varying": "group", "random_cov": np.eye(3), "noise_var": 0.1}
    saturated = jm.fit(data, **SIZES, **known)
    rich = jm.fit(data, **SIZES | {"mean_basis": 11}, **known, mean_penalty=0.1)
    assert_allclose(rich.test(), saturated.test(), rtol=1e-6)


def test_a_wiggly_difference_is_tested_in_more_shapes():
    wave = DATA.assign(value=DATA.value + (DATA.group == "b") * np.sin(25 * DATA.time))
    model = MODEL | {"mean_basis": 19}
    assert jm.fit(wave, **model, mean_penalty=100).test("group").df_num.item() == 6
    row = jm.fit(wave, **model, mean_penalty=1e-3).test("group").iloc[0]
    assert row.df_num > 10 and row.p_value < 1e-10


def test_a_term_of_both_formulas_is_one_curve():
    known = SIZES | {"varying": "group", "random_cov": np.eye(3), "noise_var": 0.1}
    both = jm.fit(DATA, **known, covariates="group", mean_penalty=0.1, penalty_matrix=np.eye(5))
    assert_allclose(both.test(), jm.fit(DATA, **known).test(), rtol=1e-6)


def test_refusals(fit):
    with pytest.raises(jm.DataError, match="'group', 'age', 'dose'; got 'sex'"):
        fit.test("sex")
    with pytest.raises(jm.DataError, match="robust=True or method"):
        fit.test(robust=True, method="satterthwaite")
    with pytest.raises(jm.DataError, match="no term to test"):
        jm.fit(DATA, **SIZES).test()
    for method in ("coefficients", "test", "influence"):
        with pytest.raises(jm.DataError, match=f"{method} needs the subjects' rows"):
            getattr(jm.Fit(replace(record_of(fit), data=None)), method)()


def test_influence_is_exact_deletion_at_the_fitted_variances(fit):
    table, rows = fit.influence().sort_index(), subjects(DATA)
    for i in (0, 7, 23):
        beta, cov = dense.gls(rows[:i] + rows[i + 1 :], fit.random_cov, fit.noise_var)
        change, (F, Z, x, w) = beta - fit.mean_coef, rows[i]
        assert table.cook_mean[i] == pytest.approx(change @ inv(fit.mean_cov) @ change / 12)
        spread = Z @ fit.random_cov @ Z.T + np.diag(fit.noise_var / w) + F @ cov @ F.T
        distance = (x - F @ beta) @ inv(spread) @ (x - F @ beta)
        assert table.outlier[i] == pytest.approx(distance)
        assert table.p_value[i] == pytest.approx(stats.chi2.sf(distance, len(x)))


def test_influence_follows_real_refits():
    fit = jm.fit(DATA, **MODEL)
    precision = inv(inv(40 * fit.information())[12:, 12:])
    actual = []
    for i in range(40):
        without = jm.fit(DATA[DATA.subject != i], **MODEL, start=fit)
        beta = without.mean_coef - fit.mean_coef
        theta = dense.pack([], without.random_cov - fit.random_cov, without.noise_var - fit.noise_var)
        actual.append((beta @ inv(fit.mean_cov) @ beta / 12, theta @ precision @ theta / 7))
    ratio = fit.influence().sort_index()[["cook_mean", "cook_variance"]] / np.array(actual)
    assert_allclose(ratio.median(), 1, atol=0.15)
    assert ratio.min().min() > 0.5 and ratio.max().max() < 1.5


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"rank": 2}, {"mean_penalty": 0.1}])
def test_a_planted_odd_curve_comes_first(options):
    data = study(grid=8)
    data["value"] += (data.subject == 17) * 1.2 * np.sin(14 * data.time)
    data["subject"] = [f"s{i}" for i in data.subject]
    table = jm.fit(data.sample(frac=1, random_state=0), **MODEL, **options).influence()
    assert table.index[0] == table.cook_variance.idxmax() == "s17"
    pd.testing.assert_index_equal(table.index[table.p_adjusted < 0.01], table.index[:1])
