"""`Fit.objective` and `Fit.to_core`, at the estimates and away from them."""

from functools import cache

import dense
import family_cases
import jax
import nested_family_cases
import numpy as np
import pytest
from view_cases import KINDS, LIMITED, ROWS, YES_OR_NO, ZEROS, fitted, params_of

import jaxmixed as jm
from jaxmixed import core

QUICKLY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@cache
def objective(kind):
    compiled = jax.jit(fitted(kind).objective(), compiler_options=QUICKLY)
    return lambda params, **own: float(
        compiled(jax.tree.map(np.asarray, params), fitted(kind).family_params | own)
    )


def moved(fit, step, seed=0, variances=True):
    """Parameters `step` standard errors of β away. Covariances keep their rank, so this is a free move."""
    rng, (mean_coef, *covs, noise_var) = np.random.default_rng(seed), params_of(fit)
    mean_coef = mean_coef + step * np.linalg.cholesky(fit.mean_cov) @ rng.normal(size=len(mean_coef))
    step *= 0.1 * variances
    maps = [np.eye(cov.shape[-1]) + step * rng.normal(size=cov.shape) for cov in covs]
    covs = [a @ cov @ a.mT for a, cov in zip(maps, covs, strict=True)]
    params = type(params_of(fit))(
        mean_coef, *covs, noise_var * np.exp(step * rng.normal(size=noise_var.shape))
    )
    return params, {name: own * np.exp(step * rng.normal()) for name, own in fit.family_params.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimates_maximize_the_objective(kind):
    fit, sampled = fitted(kind), kind in ("held counts", "zeros", "censored", "yes or no")

    def at(step, seed=0):
        params, own = moved(fit, step, seed, variances=kind != "known")
        return objective(kind)(params, **own)

    assert fit.converged
    assert at(0.0) == pytest.approx(fit.convergence.trace[-1], abs=1e-3 if sampled else 1e-8)
    for seed in range(3):
        assert abs(at(1e-5, seed) - at(-1e-5, seed)) / 2e-5 < (1e-2 if sampled else 1e-4)
        assert at(1.0, seed) < at(0.0) - 0.05


@pytest.mark.parametrize("kind", ["penalty", "reml", "visits", "free groups", "two levels", "smooth"])
def test_away_from_the_estimates_it_is_the_solvers_objective(kind):
    params = moved(fitted(kind), 2.0)[0]
    solvers = fitted(kind).with_params(params).convergence.trace[-1]
    assert objective(kind)(params) == pytest.approx(solvers, abs=1e-6)


def test_restricted_and_penalized_against_dense_algebra():
    fit = fitted("reml")
    design, (beta, cov, noise_var) = fit.design(), moved(fit, 3.0)[0]
    subjects = dense.split(ROWS.subject, design.mean, design.random, ROWS.value)
    bends = np.diff(np.eye(5), 2, axis=0)
    prior = 30 * 0.01 * bends.T @ bends
    precision = np.linalg.inv(dense.gls(subjects, cov, noise_var)[1]) + prior
    wanted = dense.loglik(subjects, beta, cov, noise_var) - beta @ prior @ beta / 2
    wanted -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert objective("reml")(core.Params(beta, cov, noise_var)) == pytest.approx(wanted, abs=1e-8)


def test_families_against_quadrature_away_from_the_estimates():
    def theta(beta, cov, *rest):
        return np.r_[beta, cov[np.triu_indices(2)], rest]

    params, own = moved(fitted("zeros"), 1.5)
    wanted = family_cases.exact_loglik(fitted("zeros").family, ZEROS, theta(*params[:2], *own.values()))
    assert objective("zeros")(params, **own) == pytest.approx(wanted, abs=0.15)

    beta, covs, noise_vars = params = moved(fitted("censored"), 2.0)[0]
    arms = zip(LIMITED.groupby("arm"), covs, noise_vars, strict=True)
    wanted = sum(family_cases.exact_loglik("censored", arm, theta(beta, *own), 61) for (_, arm), *own in arms)
    assert objective("censored")(params) == pytest.approx(wanted, abs=0.1)

    far = core.NestedParams(np.array([1.0, -1.0]), np.array([[3.0]]), np.array([[0.1]]), np.ones(()))
    wanted = nested_family_cases.exact_loglik("binary", YES_OR_NO, np.array([1.0, -1.0, 3.0, 0.1]))
    assert objective("yes or no")(far) == pytest.approx(wanted, abs=0.15)


def test_two_derivatives_under_censoring_at_a_singular_covariance():
    fit = jm.fit(LIMITED, **family_cases.LINES, censored="side")
    function, params = fit.objective(), params_of(fit)

    def along(variance):
        return function(params._replace(random_cov=np.ones((2, 2)) + variance * np.eye(2)))

    second = jax.jit(lambda at: jax.jvp(jax.value_and_grad(along), (at,), (1.0,)), compiler_options=QUICKLY)
    (low, slope), (_, bend) = jax.device_get(second(0.0))
    (high, next_slope), (_, next_bend) = jax.device_get(second(1e-5))
    assert (high - low) / 1e-5 == pytest.approx((slope + next_slope) / 2, rel=1e-6)
    assert (next_slope - slope) / 1e-5 == pytest.approx((bend + next_bend) / 2, rel=1e-5)


def test_the_sites_of_to_core_have_the_fits_log_likelihood():
    fit = fitted("held counts")
    assert core.log_likelihood(*fit.to_core()) == pytest.approx(fit.loglik, abs=1e-6)


def test_a_saved_family_keeps_what_its_sites_miss(tmp_path):
    fit = fitted("censored")
    fit.save(tmp_path / "fit.jm")
    loaded, params = jm.load(tmp_path / "fit.jm").objective(), moved(fit, 1.0)[0]
    found = jax.jit(loaded, compiler_options=QUICKLY)(params, {})
    assert found == pytest.approx(objective("censored")(params), abs=1e-9)


def test_refusals(tmp_path):
    fit = fitted("penalty")
    with pytest.raises(jm.DataError, match=r"mean_coef must have shape \(5,\)"):
        fit.objective()(params_of(fit)._replace(mean_coef=np.zeros(4)))
    with pytest.raises(jm.DataError, match="this fit has none"):
        fit.objective()(params_of(fit), {"dispersion": 1.0})
    with jax.enable_x64(False), pytest.raises(TypeError, match="float64"):
        fit.objective()(params_of(fit))
    for subjects, cause in ((True, "penalty function"), (False, "saved without them")):
        fit.save(tmp_path / "fit.jm", subjects=subjects)
        with pytest.raises(jm.DataError, match=cause):
            jm.load(tmp_path / "fit.jm").objective()
