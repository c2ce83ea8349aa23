"""The penalty on the mean, its criteria, and reduced rank."""

from collections import Counter

import dense
import numpy as np
import pytest
from designs import assert_close, dense_loglik, dense_subjects, designs, irregular, parameters
from scipy.linalg import block_diag
from scipy.optimize import minimize

import jaxmixed as jm

TABLE = irregular(n=50, rows=(6, 14), noise=0.2, seed=1)
N, Q, M, ZETA = 50, 8, 4, 0.01
SIZES = {"mean_basis": Q, "random_basis": M}
SUBJECTS = dense_subjects(TABLE, Q, M)
DIFFERENCE = np.diff(np.eye(Q), 2, axis=0)
OMEGA = DIFFERENCE.T @ DIFFERENCE


@pytest.fixture(scope="module")
def fit():
    return jm.fit(TABLE, **SIZES, mean_penalty=ZETA)


def scores(fit):
    """Each subject's gradient in θ, by central differences of the dense likelihood."""
    theta = dense.pack(*parameters(fit))

    def by_subject(point):
        return np.array([dense.loglik([subject], *dense.unpack(point, Q, M)) for subject in SUBJECTS])

    steps = 1e-5 * np.diag(np.append(np.ones(len(theta) - 1), fit.noise_var))
    return np.array([(by_subject(theta + h) - by_subject(theta - h)) / (2 * h.max()) for h in steps]).T


def test_the_penalized_fit_and_its_criteria_equal_dense_formulas(fit):
    assert fit.converged and not fit.singular
    beta, p = fit.mean_coef, Q + 11
    penalty = block_diag(ZETA * OMEGA, np.zeros((11, 11)))
    raw = scores(fit)
    penalized = raw - penalty @ dense.pack(*parameters(fit))
    np.testing.assert_allclose(penalized.sum(axis=0), 0, atol=1e-4)
    assert fit.loglik == pytest.approx(dense_loglik(fit, TABLE), abs=1e-8)

    information = dense.information(SUBJECTS, *parameters(fit))
    curvature = information + penalty
    assert fit.edf == pytest.approx(np.trace(np.linalg.solve(curvature[:Q, :Q], information[:Q, :Q])))
    assert fit.gic == pytest.approx(
        -2 * fit.loglik + 2 * np.trace(np.linalg.solve(curvature, penalized.T @ raw / N)), abs=1e-4
    )
    free = p - (Q - 2)
    bic = (
        -2 * fit.loglik
        + N * ZETA * beta @ OMEGA @ beta
        + free * np.log(N / (2 * np.pi))
        - (Q - 2) * np.log(ZETA)
    )
    bic += np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(DIFFERENCE @ DIFFERENCE.T)[1]
    assert fit.bic_i == pytest.approx(bic, abs=1e-6)


def test_conditional_aic_uses_the_trace_of_the_hat_matrix(fit):
    design = np.hstack([np.vstack([F for F, _, _ in SUBJECTS]), block_diag(*(Z for _, Z, _ in SUBJECTS))])
    prior = block_diag(N * ZETA * OMEGA, *[np.linalg.inv(fit.random_cov)] * N)
    hat = design @ np.linalg.solve(design.T @ design + fit.noise_var * prior, design.T)
    residuals = TABLE.value - hat @ TABLE.value
    deviance = len(TABLE) * np.log(2 * np.pi * fit.noise_var) + residuals @ residuals / fit.noise_var
    assert fit.caic == pytest.approx(deviance + 2 * (np.trace(hat) + 1), abs=1e-6)


def test_no_penalty_and_full_rank_give_the_maximum_likelihood_fit():
    plain = jm.fit(TABLE, **SIZES)
    for options in ({"mean_penalty": 0}, {"mean_penalty": 1e-14}, {"rank": M}):
        assert_close(jm.fit(TABLE, **SIZES, **options).fitted, plain.fitted, 1e-8)


@pytest.mark.parametrize("matrix", ["difference", "curvature"])
@pytest.mark.parametrize("strength", [1e10, 1e30])
def test_a_huge_penalty_leaves_the_best_straight_line(matrix, strength):
    fit = jm.fit(TABLE, **SIZES, mean_penalty=strength, penalty_matrix=matrix)
    line = np.column_stack([np.ones(len(TABLE)), TABLE.time])
    F, Z = designs(TABLE, Q, M)
    best = dense.gls(dense.split(TABLE.subject, line, Z, TABLE.value), fit.random_cov, fit.noise_var)[0]
    assert fit.converged and fit.edf == pytest.approx(2, abs=1e-6)
    assert_close(F @ fit.mean_coef, line @ best, 1e-7)


def test_a_users_matrix_may_shrink_the_level_too():
    table = TABLE.assign(value=TABLE.value + 100)
    fit = jm.fit(table, **SIZES, mean_penalty=1e-3, penalty_matrix=np.eye(Q))
    beta, covariance = dense.gls(dense_subjects(table, Q, M), fit.random_cov, fit.noise_var)
    assert_close(fit.mean_coef, np.linalg.solve(np.eye(Q) + N * 1e-3 * covariance, beta), 1e-8)


@pytest.mark.parametrize("criterion", ["bic_i_scaled", "gic", "caic"])
def test_the_automatic_strength_beats_its_neighbours_in_any_units(criterion):
    chosen = jm.fit(TABLE, **SIZES, mean_penalty="auto", criterion=criterion)
    for factor in (0.3, 3):
        other = jm.fit(TABLE, **SIZES, mean_penalty=factor * chosen.mean_penalty)
        assert getattr(other, criterion) > getattr(chosen, criterion) - 1e-3
    scaled = jm.fit(TABLE.assign(value=1e4 * TABLE.value), **SIZES, mean_penalty="auto", criterion=criterion)
    assert_close(scaled.fitted / 1e4, chosen.fitted, 1e-5)


def test_reduced_rank_is_a_maximum_with_its_own_parameter_count_and_bic_i():
    table = irregular(n=40, rank=2, seed=2)
    subjects = dense_subjects(table, 5, 4)
    fit = jm.fit(table, mean_basis=5, random_basis=4, rank=2)
    assert fit.rank == np.linalg.matrix_rank(fit.random_cov) == 2 and fit.n_params == 5 + 7 + 1
    values, vectors = np.linalg.eigh(fit.random_cov)
    free = np.tril_indices(4, m=2)

    def theta(x):
        factor = np.diag(np.sqrt(values[::-1].clip(0)))[:, :2].copy()
        factor[free] += x[5:-1]
        factor = vectors[:, ::-1] @ factor
        return dense.pack(fit.mean_coef + x[:5], factor @ factor.T, fit.noise_var + x[-1] / 100)

    def loss(x):
        return -dense.loglik(subjects, *dense.unpack(theta(x), 5, 4))

    assert -minimize(loss, np.zeros(13), options={"maxiter": 1}).fun == pytest.approx(fit.loglik, abs=1e-6)
    h, steps = 2e-3, 2e-3 * np.eye(13)
    pairs = np.zeros((13, 13))
    for i, j in zip(*np.triu_indices(13), strict=True):
        pairs[i, j] = pairs[j, i] = (
            loss(steps[i] + steps[j]) + loss(-steps[i] - steps[j]) - 2 * loss(0 * steps[i])
        )
    hessian = (pairs - np.add.outer(pairs.diagonal(), pairs.diagonal()) / 4) / (2 * h**2)
    tangents = np.array([theta(step) - theta(-step) for step in steps]) / (2 * h)
    log_det = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(tangents @ tangents.T)[1]
    assert fit.bic_i == pytest.approx(-2 * fit.loglik - 13 * np.log(2 * np.pi) + log_det, abs=0.02)


@pytest.mark.parametrize("true_rank", [1, 2, 3])
def test_the_true_rank_is_the_most_frequent_choice(true_rank):
    tables = (irregular(n=60, m_r=6, rows=(5, 12), rank=true_rank, seed=seed) for seed in range(9))
    chosen = Counter(jm.fit(table, mean_basis=5, random_basis=6, rank="auto").rank for table in tables)
    assert chosen.most_common(1)[0][0] == true_rank


def test_rank_and_penalty_are_dimensions_of_select():
    selection = jm.select(TABLE, mean_basis=[5, 8], random_basis=[4, 5], rank=[2, 4], mean_penalty="auto")
    table = selection.table
    assert len(table) == 8 and (table.mean_penalty > 0).all()
    assert selection.criterion == "bic" and selection.best.bic == table.bic.min()
    assert (table.loglik[table["rank"] == 4].to_numpy() > table.loglik[table["rank"] == 2].to_numpy()).all()
