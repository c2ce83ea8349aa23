"""core.maximize over two levels, groups and further parameters, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from jaxmixed import core

SHAPE = N, DAYS, ROWS = 8, 3, 2
RNG = np.random.default_rng(0)
VALUES = sum(RNG.normal(size=shape) * sd for shape, sd in [((N, 1, 1), 3), ((N, DAYS, 1), 2), (SHAPE, 1)])
(SUBJECT, DAY, _), ONES = np.indices(SHAPE).reshape(3, -1), np.ones((VALUES.size, 1))
START = core.NestedParams(np.zeros(1), np.eye(1), np.eye(1), 1.0)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def nested(values):
    return core.compress_nested(ONES, ONES, ONES, values.ravel(), SUBJECT, DAY)


def test_two_levels_give_the_analysis_of_variance_and_its_derivatives():
    def by_squares(x):
        noise, days = x.var(axis=2, ddof=1).mean(), x.mean(axis=2).var(axis=1, ddof=1).mean()
        return np.array([x.mean(), x.mean(axis=(1, 2)).var() - days / DAYS, days - noise / ROWS, noise])

    def by_maximum(x):
        return core.to_vector(core.maximize(core.log_likelihood, START, nested(x)))

    step = RNG.normal(size=SHAPE)
    found, change = jax.jit(lambda x: jax.jvp(by_maximum, (x,), (step,)))(VALUES)
    assert_allclose(found, by_squares(VALUES), 1e-8)
    assert_allclose(change, (by_squares(VALUES + step) - by_squares(VALUES - step)) / 2, 1e-7)


def test_data_integrated_beforehand_are_refused():
    def frozen(values):
        data = core.integrate_within(START.within_cov, START.noise_var, nested(values))
        return core.maximize(core.log_likelihood, core.Params(np.zeros(1), np.eye(1), 1.0), data)

    with pytest.raises(TypeError, match="inside the objective"):
        jax.eval_shape(frozen, VALUES)


def test_groups_add_their_likelihoods():
    data = tuple(core.compress(ONES[:2], ONES[:2], x, [0, 0]) for x in VALUES[0, :2])
    params = core.Params(np.ones(1), np.array([[[2.0]], [[3.0]]]), np.array([0.5, 4]))
    wanted = sum(
        multivariate_normal.logpdf(x, np.ones(2), cov + noise_var * np.eye(2))
        for x, cov, noise_var in zip(VALUES[0, :2], *params[1:], strict=True)
    )
    assert core.log_likelihood(params, data) == pytest.approx(wanted)


def test_any_tree_comes_back_in_its_own_shape_with_derivatives():
    def target(t):
        covs = jnp.array([1.0, 2.0])[:, None, None] * t
        return {
            "groups": core.NestedParams(t[None], -covs, covs, t + np.arange(2)),
            "own": [t**2, t * np.eye(2)],
        }

    def best(t):
        def objective(tree):
            misfit = jax.tree.map(lambda a, b: jnp.sum(jnp.cosh(a - b)), tree["seen"], target(t))
            return -sum(jax.tree.leaves(misfit)) - (jnp.prod(tree["product"]) - t) ** 2

        found = core.maximize(objective, {"seen": target(jnp.array(0.5)), "product": np.array([1, 2])})
        return found["seen"], jnp.prod(found["product"])

    def wanted(t):  # a negative target leaves each Γ at 0, and only the product of two numbers is identified
        tree = target(t)
        return tree | {"groups": tree["groups"]._replace(random_cov=jnp.zeros((2, 1, 1)))}, t

    both = (jax.jit(lambda t, f=f: jax.jvp(f, (t,), (1.0,)))(1.2) for f in (best, wanted))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8, strict=True), *both)
