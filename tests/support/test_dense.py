"""The dense references are themselves checked, by routes that share no formula with them."""

import dense
import formulaic
import lme4_cases
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

M_F, M_R = 4, 3


def problem(weighted, rank=M_R):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(5), [1, 2, 4, 5, 7])
    t = rng.uniform(size=len(subject))
    F, Z = dense.bspline(t, M_F, 0, 1), dense.bspline(t, M_R, 0, 1, degree=2)
    w = rng.uniform(0.3, 3, len(t)) if weighted else None
    factor = rng.normal(size=(M_R, rank))
    return (
        dense.split(subject, F, Z, rng.normal(size=len(t)), w),
        rng.normal(size=M_F),
        factor @ factor.T,
        0.7,
    )


def test_bspline_has_the_uniform_cubic_values_at_both_ends():
    assert_allclose(dense.bspline([2, 8], 5, 2, 8) * 6, [[1, 4, 1, 0, 0], [0, 0, 1, 4, 1]], atol=1e-14)
    assert_allclose(dense.bspline([2], 5, 2, 8, derivative=1) * 6, [[-1, 0, 1, 0, 0]], atol=1e-14)


@pytest.mark.parametrize(("weighted", "rank"), [(False, M_R), (True, M_R), (False, 1)])
def test_appendix_b_equals_finite_differences(weighted, rank):
    subjects, *params = problem(weighted, rank)
    theta, h = dense.pack(*params), 2e-4

    def at(step):
        return dense.loglik(subjects, *dense.unpack(theta + step, M_F, M_R))

    steps = h * np.eye(len(theta))
    hessian = np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps])
    expected = -hessian / (4 * h * h * len(subjects))
    assert_allclose(dense.information(subjects, *params), expected, rtol=1e-5, atol=1e-6)


def test_expected_information_is_the_mean_of_the_observed():
    # The observed information is quadratic in x, so points with the right two moments give its exact mean.
    subjects, beta, cov, noise_var = problem(weighted=True)
    F, Z, x, w = subjects[-1]
    root = np.linalg.cholesky(len(x) * (np.diag(noise_var / w) + Z @ cov @ Z.T))
    points = [(F, Z, F @ beta + a, w) for a in np.vstack([root.T, -root.T])]
    expected = dense.expected_information(subjects[-1:], beta, cov, noise_var)
    assert_allclose(dense.information(points, beta, cov, noise_var), expected, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_em_raises_the_likelihood(weighted):
    subjects, *params = problem(weighted)
    trace = []
    for _ in range(15):
        trace.append(dense.loglik(subjects, *params))
        params = dense.em_step(subjects, *params)
    assert np.all(np.diff(trace) > 0)


@pytest.mark.parametrize("weighted", [False, True])
def test_gls_blups_and_conditioning_solve_hendersons_equations(weighted):
    subjects, _, cov, noise_var = problem(weighted)
    n = len(subjects)
    design = np.hstack([np.vstack([s[0] for s in subjects]), block_diag(*[s[1] for s in subjects])])
    x = np.concatenate([s[2] for s in subjects])
    w = np.concatenate([s[3] for s in subjects]) if weighted else np.ones(len(x))
    prior = block_diag(np.zeros((M_F, M_F)), *[np.linalg.inv(cov)] * n)
    error_cov = np.linalg.inv(design.T * w @ design / noise_var + prior)
    solution = error_cov @ (design.T * w) @ x / noise_var

    beta, cov_beta = dense.gls(subjects, cov, noise_var)
    assert_allclose(beta, solution[:M_F])
    assert_allclose(cov_beta, error_cov[:M_F, :M_F])
    for blup in (dense.blup_marginal, dense.blup_precision):
        assert_allclose(blup(subjects, beta, cov, noise_var).ravel(), solution[M_F:])

    F, Z = dense.bspline([0, 0.4, 1], M_F, 0, 1), dense.bspline([0, 0.4, 1], M_R, 0, 1, degree=2)
    for i in range(n):
        rows = np.hstack([F, np.kron(np.eye(n)[i], Z)])
        estimate, variance = dense.condition(subjects, cov, noise_var, F, Z, history=i)
        assert_allclose(estimate, rows @ solution)
        assert_allclose(variance, rows @ error_cov @ rows.T)
    estimate, variance = dense.condition(subjects, cov, noise_var, F, Z)
    assert_allclose(estimate, F @ solution[:M_F])
    assert_allclose(variance, F @ error_cov[:M_F, :M_F] @ F.T + Z @ cov @ Z.T)


def lme4_subjects(frame, arguments):
    """A case's dense `subjects` and its coefficients' names."""

    def columns(formula):
        return formulaic.model_matrix(formula or "1", frame).iloc[:, 1:]

    t = frame[arguments["time"]].to_numpy(float)
    sizes = arguments["mean_basis"], arguments["random_basis"]
    F, Z = (dense.bspline(t, m, t.min(), t.max(), arguments["degree"]) for m in sizes)
    varying, constant = columns(arguments["varying"]), columns(arguments["covariates"])
    design = np.hstack([F, *(F * v[:, None] for v in varying.to_numpy(float).T), constant.to_numpy(float)])
    names = [f"{curve}[{k}]" for curve in ["mean", *varying] for k in range(sizes[0])] + list(constant)
    w = frame[arguments["weights"]] if arguments["weights"] else None
    return dense.split(frame[arguments["subject"]], design, Z, frame[arguments["value"]], w), names


@pytest.mark.parametrize("name", lme4_cases.NAMES)
def test_dense_references_reproduce_lme4_at_its_parameters(name):
    _, frame, arguments, expected = lme4_cases.load(name)
    subjects, names = lme4_subjects(frame, arguments)
    variances = expected["random_cov"], expected["noise_var"]
    beta, cov_beta = dense.gls(subjects, *variances)
    if arguments["reml"]:
        loglik = dense.reml_loglik(subjects, *variances)
    else:
        loglik = dense.loglik(subjects, expected["coef"], *variances)
    assert names == expected["names"]
    assert loglik == pytest.approx(expected["loglik"], abs=1e-7)
    assert_allclose(beta, expected["coef"], rtol=1e-6)
    assert_allclose(np.sqrt(np.diag(cov_beta)), expected["se"], rtol=1e-7)
    for test in [*expected["constant_tests"].values(), *expected["varying_tests"].values()]:
        at = test["positions"]
        assert beta[at] @ np.linalg.solve(cov_beta[np.ix_(at, at)], beta[at]) / len(at) == pytest.approx(
            test["f"]
        )
    if name in lme4_cases.PLAIN:
        assert_allclose(dense.blup_marginal(subjects, beta, *variances), expected["random_coef"], atol=1e-7)


@pytest.mark.parametrize("name", lme4_cases.PLAIN)
def test_lme4s_maximum_is_a_fixed_point_of_em(name):
    _, frame, arguments, expected = lme4_cases.load(name)
    params = expected["coef"], expected["random_cov"], expected["noise_var"]
    stepped = dense.em_step(lme4_subjects(frame, arguments)[0], *params)
    assert_allclose(dense.pack(*stepped), dense.pack(*params), rtol=1e-4)
