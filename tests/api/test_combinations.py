"""A reduced rank, a penalty and known variances, with two levels, a family or censoring."""

from functools import cache, partial

import family_cases
import jax.numpy as jnp
import nested_cases
import numpy as np
import pytest
from designs import assert_close
from family_cases import LINES, OPTIONS, exact_loglik, theta_of
from nested_cases import Dense, vech
from scipy import optimize

import jaxmixed as jm

DAYS = nested_cases.days(n=16, fewest_days=2, most_days=3, fewest_rows=3, most_rows=4)
SIZES = dict(mean_basis=3, random_basis=3, within_basis=2, degree=1)
nested = partial(jm.fit, DAYS, within="day", covariates="dose", weights="weight", **SIZES)
KNOWN = dict(random_cov=np.eye(3) + 0.3, within_cov=0.4, noise_var=0.2)
each_kind = pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "censored"])


def gradient(function, x, h=1e-5):
    return np.array([function(x + step) - function(x - step) for step in h * np.eye(len(x))]) / (2 * h)


def fast_loglik(fit):
    """`Dense.loglik` with the covariance's linear map made once."""
    dense = Dense(fit, DAYS, 1)
    directions = np.array(dense.directions())

    def loglik(theta):
        cov, residual = np.tensordot(theta[4:], directions, 1), DAYS.value.to_numpy() - dense.F @ theta[:4]
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + residual @ np.linalg.solve(cov, residual)) / 2

    return dense.theta, loglik


def test_a_reduced_rank_at_two_levels_has_the_dense_maximum_and_criteria():
    fit = nested(rank=1)
    loglik, lower = fast_loglik(fit)[1], np.tril_indices(2)

    def entries(x):
        inner = np.zeros((2, 2))
        inner[lower] = x[7:10]
        return np.r_[x[:4], vech(np.outer(x[4:7], x[4:7])), vech(inner @ inner.T), np.exp(x[10])]

    def loss(x):
        return -loglik(entries(x))

    best = optimize.minimize(loss, np.r_[np.zeros(4), 1, 1, 1, 1, 0, 1, -1])
    assert fit.converged and fit.rank == 1 and not fit.singular and fit.n_params == 11
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6) and fit.loglik < nested().loglik - 1
    assert fit.bic_i == pytest.approx(nested_cases.laplace(loss, entries, best.x), abs=0.01)


def test_ranks_are_searched_at_two_levels():
    each = {rank: nested(rank=rank) for rank in (1, 2, 3)}
    selection = jm.select(DAYS, **nested.keywords | dict(within_basis=[1, 2]), rank=[1, 2, 3])
    table = selection.table.query("within_basis == 2").set_index("rank")
    for name in ("loglik", "n_params", "bic"):
        assert_close(table[name], [getattr(fit, name) for fit in each.values()], 1e-7)
    assert selection.criterion == "bic" and selection.best.bic == pytest.approx(selection.table.bic.min())
    assert nested(rank="auto").bic == pytest.approx(min(fit.bic for fit in each.values()))
    assert np.isfinite(table.bic_i_scaled).all()


def test_known_variances_at_two_levels_give_generalized_least_squares():
    fit = nested(**KNOWN)
    dense = Dense(fit, DAYS, 1)
    assert_close(dense.theta[4:], np.r_[vech(KNOWN["random_cov"]), 0.4, 0, 0.4, 0.2], 1e-12)
    solved = np.linalg.solve(dense.cov(), dense.F)
    assert_close(fit.mean_cov, np.linalg.inv(dense.F.T @ solved), 1e-9)
    assert_close(fit.mean_coef, fit.mean_cov @ solved.T @ DAYS.value, 1e-9)
    assert fit.n_params == 4 and fit.loglik == pytest.approx(dense.loglik())
    assert fit.bic_i == pytest.approx(-2 * fit.loglik - np.linalg.slogdet(2 * np.pi * fit.mean_cov)[1])
    found = fit.predict(DAYS)
    assert_close([found.estimate, found.se], dense.predict(DAYS), 1e-8)
    with pytest.raises(jm.DataError, match="all of random_cov, within_cov and noise_var"):
        nested(random_cov=1.0, noise_var=1.0)


def penalty(params, xp=jnp):
    """It is far from quadratic in β, and pulls on every variance."""
    mean, *covariances, noise_var = params
    of_variances = sum(
        xp.trace(cov) - xp.log(xp.linalg.det(cov + 0.1 * xp.eye(len(cov)))) for cov in covariances
    )
    return 3 * xp.sqrt(xp.diff(mean[:2])[0] ** 2 + 0.01) + of_variances + 4 * noise_var


def test_a_penalty_at_two_levels_reaches_the_dense_maximum():
    def of_nested(params):
        assert isinstance(params, jm.core.NestedParams)
        return penalty(params)

    fit = nested(penalty=of_nested)
    (theta, loglik), dense = fast_loglik(fit), Dense(fit, DAYS, 1)
    assert fit.converged and not fit.singular and fit.loglik == pytest.approx(loglik(theta))
    assert np.abs(gradient(lambda at: loglik(at) - penalty(dense.unpack(at), np), theta)).max() < 1e-3
    assert np.abs(gradient(loglik, theta)).max() > 1


def test_newton_says_that_it_stopped_at_a_kink():
    with pytest.warns(jm.FitWarning) as caught:
        fit = nested(penalty=lambda params: 50 * jnp.abs(params.mean_coef[3]))
    assert not fit.converged and abs(fit.mean_coef[3]) < 0.01
    assert any("needs a smooth penalty" in str(each.message) for each in caught)


@cache
def approximate(kind, option):
    options = dict(penalty=penalty)
    if option == "known":
        options = dict(random_cov=[[1.0, 0.3], [0.3, 0.5]], noise_var=0.4 if kind == "censored" else None)
    table = family_cases.study(kind)
    return table, jm.fit(table, **LINES, **OPTIONS[kind], **options)


POINTS = {"poisson": 81, "negative_binomial": 31, "censored": 41}


@each_kind
def test_known_variances_leave_the_mean_and_a_dispersion_to_the_exact_likelihood(kind):
    table, fit = approximate(kind, "known")
    theta, free = theta_of(fit), [0, 1, 5][: 2 + (kind == "negative_binomial")]
    assert_close(theta[2:5], [1, 0.3, 0.5], 1e-12)
    assert (
        fit.converged and fit.n_params == len(free) and (kind != "censored" or theta[5] == pytest.approx(0.4))
    )

    def loglik(x):
        moved = theta.copy()
        moved[free] = x
        return exact_loglik(kind, table, moved, POINTS[kind])

    assert fit.loglik == pytest.approx(loglik(theta[free]), abs=0.06)
    cov = np.linalg.inv(40 * fit.information()[np.ix_(free, free)])
    assert (at_fit := gradient(loglik, theta[free])) @ cov @ at_fit < 0.005
    assert_close(fit.mean_cov, cov[:2, :2], 0.02)


@each_kind
def test_a_penalty_is_subtracted_from_the_exact_likelihood(kind):
    table, fit = approximate(kind, "penalty")
    theta, loglik = theta_of(fit), partial(exact_loglik, kind, table, points=POINTS[kind])

    def subtracted(x):
        noise_var = x[5] if kind == "censored" else 1.0
        return penalty((x[:2], x[[2, 3, 3, 4]].reshape(2, 2), noise_var), np)

    assert fit.converged and fit.loglik == pytest.approx(loglik(theta), abs=0.06)
    hessian = -40 * fit.information()
    unpenalized = gradient(loglik, theta)
    at_fit = unpenalized - gradient(subtracted, theta)
    assert (
        -at_fit @ np.linalg.solve(hessian, at_fit) < 0.005
        and -unpenalized @ np.linalg.solve(hessian, unpenalized) > 0.1
    )


@pytest.mark.parametrize("kind", ["poisson", "censored"])
def test_the_options_also_combine_at_two_levels_of_sites(kind):
    table = family_cases.study(kind, n=45).assign(
        day=lambda rows: rows.subject % 3, subject=lambda rows: rows.subject // 3
    )
    again = partial(jm.fit, table, within="day", within_basis=1, **LINES, **OPTIONS[kind])
    free = again()
    noise_var = free.noise_var if kind == "censored" else None
    known = again(random_cov=free.random_cov, within_cov=free.within_cov, noise_var=noise_var)
    assert known.n_params == 2 and known.loglik == pytest.approx(free.loglik, abs=0.08)
    assert_close(known.mean_coef, free.mean_coef, 0.01)

    ridge = again(penalty=lambda params: 15 * 0.5 / 2 * jnp.sum(params.mean_coef**2))
    built_in = again(mean_penalty=0.5, penalty_matrix=np.eye(2))
    assert ridge.converged and abs(ridge.mean_coef[0] - free.mean_coef[0]) > 0.1
    assert_close(ridge.mean_coef, built_in.mean_coef, 0.01)

    reduced = again(rank=1)
    assert reduced.converged and reduced.n_params == free.n_params - 1 and reduced.loglik < free.loglik + 0.08
    assert np.linalg.matrix_rank(reduced.random_cov, 1e-8) <= 1


FITS = {
    "within, rank": lambda: (DAYS, nested(rank=1)),
    "within, known": lambda: (DAYS, nested(**KNOWN)),
    "within, penalty": lambda: (DAYS, nested(penalty=penalty)),
    "family, known": partial(approximate, "negative_binomial", "known"),
    "family, penalty": partial(approximate, "poisson", "penalty"),
    "censored, known": partial(approximate, "censored", "known"),
}


@pytest.mark.parametrize("name", FITS)
def test_refits_and_files_keep_the_option(name, tmp_path):
    table, fit = FITS[name]()
    assert 0.3 < (fit.gic + 2 * fit.loglik) / (2 * fit.n_params) < 2
    samples = fit.bootstrap(
        lambda each: [each.n_params, each.rank, *each.random_cov[0], each.mean_coef[0]], 3, seed=0
    ).samples
    assert (samples[:, 0] == fit.n_params).all() and np.ptp(samples[:, -1]) > 0
    assert (np.ptp(samples[:, 2]) < 1e-9) == ("known" in name) and (
        "rank" not in name or (samples[:, 1] == 1).all()
    )

    fit.save(tmp_path / "model")
    loaded = jm.load(tmp_path / "model")
    for result in (lambda each: each.predict(table), lambda each: each.mean_curve()):
        assert_close(*(result(each)[["estimate", "lower", "upper"]] for each in (loaded, fit)), 1e-9)
    assert loaded.summary() == fit.summary()
    if "penalty" in name:
        with pytest.raises(jm.DataError, match="penalty function"):
            loaded.bootstrap(lambda each: each.loglik, 2)
    else:
        assert loaded.gic == pytest.approx(fit.gic, abs=0.01) and np.isfinite(loaded.coefficients().se).all()


def test_a_line_goes_unpenalized():
    options = dict(random_basis=1, mean_penalty="auto")
    table = jm.select(DAYS, mean_basis=[1, 2, 5], **options).table
    assert list(table.mean_penalty > 0) == [False, False, True]
    assert jm.fit(DAYS, mean_basis=2, **options).loglik == pytest.approx(table.loglik[1])
