"""Each term's derivatives by hand are those of its value in JAX."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import assert_close, irregular

import jaxmixed as jm
from jaxmixed import core
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.solvers.estimate import make_objective
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.estimation.solvers.traced import whitened_data
from jaxmixed.model.covariance import CovariancePrior, Unstructured
from jaxmixed.model.model import NoisePrior
from jaxmixed.model.penalty import frozen_penalty

Q, M = 5, 4


@pytest.fixture(scope="module")
def objective():
    """With a term of every kind."""
    fit = record_of(jm.fit(irregular(n=12), mean_basis=Q, random_basis=M, mean_penalty=0.1))
    model = replace(
        fit.model.with_covariance(Unstructured(prior=CovariancePrior(3.0, np.eye(M) + 0.5, ceiling=0.3))),
        reml=True,
        noise_prior=NoisePrior(2.0, 0.7, 0.1),
        custom_penalty=frozen_penalty(
            lambda params: jnp.sum(params.random_cov**2) * params.noise_var + params.mean_coef[0] ** 2, Q, [M]
        ),
    )
    return make_objective(fit.solution("test").objective.problem.sample, model)


def term_named(objective, name):
    return next(term for term in objective.terms if type(term).__name__ == name)


def distance(ratio):
    return jnp.trace(ratio) - jnp.linalg.slogdet(ratio)[1] - len(ratio)


def shrinkage(term, cov, noise_var):
    target = term.factor @ term.factor.T
    return 3 * (0.7 * distance(jnp.linalg.solve(cov, target)) + 0.3 * distance(jnp.linalg.solve(target, cov)))


# Optax never meets the priors, so their terms have no JAX form.
PRIORS = {
    "Shrinkage": shrinkage,
    "NoiseShrinkage": lambda term, cov, noise_var: 2 * distance(jnp.eye(1) * term.target / noise_var),
}


@pytest.mark.parametrize(
    "name", [*PRIORS, "CustomPenalty", *(k.__name__ for k in Term.__subclasses__() if "traced" in vars(k))]
)
def test_the_expansion_is_that_of_the_jax_form(objective, name):
    problem, term, rng = objective.problem, term_named(objective, name), np.random.default_rng(0)
    point = WhitenedPoint.from_factor(rng.normal(size=Q), rng.normal(size=(M, M)), 0.3)
    before = replace(objective, terms=objective.terms[: objective.terms.index(term)])
    expansion = term.expand(problem, before.at(point).total)
    theta = point.local_theta
    direction = rng.normal(size=len(theta))

    def traced(theta):
        mean, cov, noise = core.from_vector(theta, M)
        if name in PRIORS:
            return PRIORS[name](term, point.frame @ cov @ point.frame.T, noise * point.noise_var)
        cov = jnp.pad(point.frame @ cov @ point.frame.T, (0, problem.shape.random - M))
        params = core.Params(jnp.pad(mean, (0, problem.shape.mean - 1 - Q)), cov, noise * point.noise_var)
        return term.traced(term.padded(problem), params, data)

    with jax.enable_x64(True):
        data = whitened_data(problem)
        along = jax.jit(lambda theta: jax.jvp(jax.value_and_grad(traced), (theta,), (direction,)))
        (value, gradient), (_, bend) = jax.device_get(along(theta))
    assert value == pytest.approx(expansion.value, rel=1e-10)
    assert_close(gradient, expansion.gradient, 1e-9)
    assert_close(bend, expansion.hessian @ direction, 1e-9)


@pytest.mark.parametrize("name", ["Ridge", "Shrinkage"])
def test_at_a_penaltys_target_the_expected_hessian_is_the_observed_one(objective, name):
    term = term_named(objective, name)
    point = WhitenedPoint.from_factor(np.zeros(Q), term_named(objective, "Shrinkage").factor, 0.3)
    observed = term.expand(objective.problem, objective.problem.expand(point)).hessian
    assert_close(term.expected_hessian(point), observed, 1e-10)
