"""method="optax" and penalty=, against Newton's method and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.solvers import gradient
from jaxmixed.estimation.solvers.driver import Method
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.estimation.solvers.terms.ridge import Ridge

DATA = jm.datasets.paper_simulation(n=40, seed=1)
DATA["value"] = 300 + 50 * DATA["value"]
SINGULAR = {"mean_basis": 6, "random_basis": 8}
INTERIOR = {"mean_basis": 5, "random_basis": 2, "degree": 1}


@pytest.mark.parametrize(
    ("options", "singular"),
    [
        (INTERIOR, False),
        (SINGULAR, True),
        (SINGULAR | {"rank": 1}, True),
        (SINGULAR | {"mean_penalty": 1e-3}, True),
    ],
)
def test_default_optimizer_reaches_the_maximum(options, singular):
    exact, found = jm.fit(DATA, **options), jm.fit(DATA, **options, method="optax")
    assert found.converged and found.convergence.method == "optax"
    assert np.linalg.matrix_rank(exact.random_cov, 1e-4) < exact.random_basis or not singular
    assert found.convergence.trace[-1] == pytest.approx(exact.convergence.trace[-1], abs=1e-7)
    np.testing.assert_allclose(found.fitted, exact.fitted, rtol=1e-5)
    assert not jax.config.jax_enable_x64


def test_second_fit_compiles_nothing():
    jm.fit(DATA, **SINGULAR, method="optax")
    run = gradient._compiled(gradient._default_optimizer(), (Ridge.traced,))
    before = run._cache_size()
    other = jm.fit(jm.datasets.paper_simulation(n=55, seed=2), mean_basis=7, random_basis=5, method="optax")
    assert other.converged and run._cache_size() == before > 0


def test_leaves_a_start_without_any_spread():
    found = jm.fit(DATA, **SINGULAR, method="optax", start={"random_cov": 0.0, "noise_var": 1e4})
    assert found.loglik == pytest.approx(jm.fit(DATA, **SINGULAR).loglik, abs=1e-7)


def test_reml_with_a_penalty_on_the_mean():
    fit = jm.fit(DATA, **SINGULAR, mean_penalty=1e-3, reml=True)
    model = record_of(fit).model
    sample = record_of(fit).solution("test").objective.problem.sample
    exact, found = (estimate(sample, model, Method(name))[0] for name in ("auto", "optax"))
    assert found.converged
    # The trace is the JAX form of the terms, and the state is their NumPy form.
    assert found.trace[-1] == pytest.approx(exact.state.total.value, abs=1e-7)
    np.testing.assert_allclose(found.point.cov, exact.point.cov, atol=1e-5)


def test_a_chain_with_a_schedule():
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.1, 600)))
    found = jm.fit(DATA, **SINGULAR, optimizer=optimizer, max_steps=600)
    assert found.converged
    assert found.loglik == pytest.approx(jm.fit(DATA, **SINGULAR).loglik, abs=1e-5)


def test_divergence_keeps_the_best_point():
    with pytest.warns(jm.FitWarning, match="Stopped short"):
        found = jm.fit(DATA, **SINGULAR, optimizer=optax.sgd(1e4))
    assert not found.converged and np.isfinite(found.convergence.trace).all()
    assert found.loglik >= found.convergence.trace.max() - 1e-8


@pytest.mark.parametrize("steps", [0, 3])
def test_step_limit(steps):
    with pytest.warns(jm.FitWarning, match=f"after {steps} steps"):
        assert not jm.fit(DATA, **SINGULAR, method="optax", max_steps=steps).converged


@pytest.mark.parametrize("optimizer", ["adam", optax.adam, 0.1])
def test_refuses_what_is_no_optimizer(optimizer):
    with pytest.raises(jm.DataError, match="optimizer must be"):
        jm.fit(DATA, **SINGULAR, optimizer=optimizer)


def test_custom_penalty_equals_the_built_in_one_and_is_not_cached():
    def roughness(params):
        return 40 * strength / 2 * jnp.sum(jnp.diff(params.mean_coef, 2) ** 2)

    for strength, method in ((1e-3, "auto"), (1e-5, "newton")):  # noqa: B007 (the penalty reads it)
        found = jm.fit(DATA, **SINGULAR, penalty=roughness, method=method)
        assert found.converged
        exact = jm.fit(DATA, **SINGULAR, mean_penalty=strength)
        np.testing.assert_allclose(found.mean_coef, exact.mean_coef, rtol=1e-5)


def test_penalty_sees_the_users_units():
    def penalty(params):
        return 1e-2 * jnp.trace(params.random_cov) + 30 * jnp.log(params.noise_var)

    weights = np.linspace(2, 9, len(DATA))
    found = jm.fit(DATA, **INTERIOR, penalty=penalty, weights=weights, method="newton")
    params, data = found.to_core()
    with jax.enable_x64(True):
        slope = jax.grad(jm.core.log_likelihood)(params, data)
    np.testing.assert_allclose(slope.random_cov, 1e-2 * np.eye(2), atol=1e-7)
    assert float(slope.noise_var) == pytest.approx(30 / found.noise_var, rel=1e-5)


def test_a_kink_gives_a_good_point_and_no_claim_of_convergence():
    def kinks(coef):
        return 2.0 * abs(coef[:-2] - 2 * coef[1:-1] + coef[2:]).sum()

    with pytest.warns(jm.FitWarning, match="Stopped short"):
        found = jm.fit(DATA, **SINGULAR, penalty=lambda params: kinks(params.mean_coef))
    # A penalty this strong has its maximum at a straight line.
    line = jm.fit(DATA, **SINGULAR, mean_penalty=1e8)
    assert not found.converged
    assert kinks(found.mean_coef) < 0.01
    # Which line it stops at depends on rounding: 0.04 or 0.29 short, by the order of the rows.
    assert found.loglik == pytest.approx(line.loglik, abs=1.0)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda params: params.mean_coef**2, r"shape \(6,\)"),
        (lambda params: None, "not a NoneType"),
        (lambda params: params.noise_var > 1, "real number"),
        (lambda params: jnp.log(-params.noise_var), "nan at the start"),
        (lambda params: jnp.sqrt(params.noise_var - params.noise_var), "derivatives of penalty"),
        (lambda params: np.linalg.norm(params.mean_coef), "jax.numpy"),
        (lambda params: 1.0 if params.noise_var > 1 else 0.0, "jnp.where"),
        (lambda mean, cov: 0.0, "one core.Params"),
    ],
)
def test_bad_penalties(penalty, message):
    with pytest.raises(jm.DataError, match=message):
        jm.fit(DATA, **SINGULAR, penalty=penalty)
