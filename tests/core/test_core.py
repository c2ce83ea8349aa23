"""The JAX core against dense transcriptions of the paper."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import assert_close, designs, irregular
from public_data import public_table

import jaxmixed as jm
from jaxmixed import core
from jaxmixed.core.elementwise import inverse_factor
from jaxmixed.core.subject_sum import plain_derivatives, subject_sum

Q, M = 5, 4
TABLE = irregular(n=37, rows=(1, 11)).sample(frac=1, random_state=0)
F, Z = designs(TABLE, Q, M)
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, len(TABLE))
SUBJECTS = dense.split(TABLE.subject, F, Z, TABLE.value, WEIGHTS)


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def compressed(values=TABLE.value.to_numpy()):  # noqa: B008
    return core.compress(F, Z, values, TABLE.subject.to_numpy(), WEIGHTS)


def some_params(rank):
    rng = np.random.default_rng(rank)
    factor = rng.normal(size=(M, rank))
    return core.Params(rng.normal(size=Q), factor @ factor.T, 0.4)


@pytest.mark.parametrize("rank", [M, 2, 0])
def test_likelihood_and_information_equal_the_paper_block_by_block(rank):
    params, data = some_params(rank), compressed()
    assert core.log_likelihood(params, data) == pytest.approx(dense.loglik(SUBJECTS, *params), rel=1e-12)
    actual, expected = np.asarray(core.information(params, data)), dense.information(SUBJECTS, *params)
    blocks = slice(Q), slice(Q, -1), slice(-1, None)
    for rows in blocks:
        for columns in blocks:
            assert_close(actual[rows, columns], expected[rows, columns], 1e-10)


def test_em_step_equals_appendix_a():
    params = some_params(M)
    for actual, expected in zip(
        core.em_step(params, compressed()), dense.em_step(SUBJECTS, *params), strict=True
    ):
        assert_close(actual, expected, 1e-10)


def test_the_em_step_and_the_blups_can_be_mapped_and_differentiated():
    (beta, cov, _), data = some_params(M), compressed()

    def total(noise_var):
        params = core.Params(beta, cov, noise_var)
        return core.em_step(params, data).random_cov.sum() + core.random_effects(params, data).sum()

    def dense_total(noise_var):
        params = beta, cov, noise_var
        return dense.em_step(SUBJECTS, *params)[1].sum() + np.sum(dense.blup_marginal(SUBJECTS, *params))

    noise_vars = np.array([0.4, 2.0])
    expected = [(dense_total(at + 1e-5) - dense_total(at - 1e-5)) / 2e-5 for at in noise_vars]
    assert_close(jax.jit(jax.vmap(jax.grad(total)))(noise_vars), np.array(expected), 1e-6)


def test_known_variances_give_gls_both_blups_and_reml():
    (_, cov, noise_var), data = some_params(M), compressed()
    beta, beta_cov = jax.jit(core.gls)(cov, noise_var, data)
    for actual, expected in zip((beta, beta_cov), dense.gls(SUBJECTS, cov, noise_var), strict=True):
        assert_close(actual, expected, 1e-10)
    params = core.Params(np.asarray(beta), cov, noise_var)
    for form in (dense.blup_marginal, dense.blup_precision):
        assert_close(core.random_effects(params, data), form(SUBJECTS, *params), 1e-9)
    restricted = jax.jit(core.restricted_log_likelihood)(cov, noise_var, data)
    assert restricted == pytest.approx(dense.reml_loglik(SUBJECTS, cov, noise_var), rel=1e-11)


def test_the_custom_rules_equal_plain_autodiff():
    blocks = compressed().blocks
    point = jnp.append(core.to_vector(some_params(2))[Q:-1], np.linspace(-1, 1, Q + 1))

    def derivatives(function):
        return jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))(point)

    plain = derivatives(lambda x: plain_derivatives(0, x, blocks)[0])
    for actual, expected in zip(derivatives(lambda x: subject_sum(x, blocks)), plain, strict=True):
        assert_close(actual, expected, 1e-11)


def test_a_wide_mean_gives_the_same_derivatives(monkeypatch):
    blocks = compressed().blocks
    point = jnp.append(core.to_vector(some_params(2))[Q:-1], np.linspace(-1, 1, Q + 1))
    narrow = jax.jit(lambda: plain_derivatives(2, point, blocks))()
    monkeypatch.setattr("jaxmixed.core.subject_sum.NARROW_MEAN", Q)
    for actual, expected in zip(jax.jit(lambda: plain_derivatives(2, point, blocks))(), narrow, strict=True):
        assert_close(actual, expected, 1e-12)


@pytest.mark.parametrize("size", [1, 5])
def test_elimination_equals_cholesky(size):
    root = np.tril(np.random.default_rng(0).uniform(0.5, 2, (size, size)))
    pivots, inverse = jax.jit(inverse_factor)(root @ root.T)
    assert_close(pivots, root.diagonal() ** 2, 1e-12)
    assert_close(inverse, np.linalg.inv(root / root.diagonal()), 1e-12)


def test_the_likelihood_is_differentiable_in_the_data_and_maps_over_parameters():
    params, values = some_params(2), TABLE.value.to_numpy()
    direction = np.random.default_rng(0).normal(size=len(values))
    gradient = jax.jit(jax.grad(lambda x: core.log_likelihood(params, compressed(x))))(values)
    ends = [
        dense.loglik(dense.split(TABLE.subject, F, Z, values + h * direction, WEIGHTS), *params)
        for h in (1, -1)
    ]
    assert gradient @ direction == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-9)  # exact for a quadratic
    variances, data = np.array([0.2, 3.0]), compressed()
    mapped = jax.vmap(lambda v: core.log_likelihood(params._replace(noise_var=v), data))(variances)
    np.testing.assert_allclose(mapped, [dense.loglik(SUBJECTS, *params[:2], v) for v in variances])


def test_a_users_own_hessian_on_many_subjects_does_not_hang():
    fit = jm.fit(public_table("wages"), mean_basis=7, random_basis=10)
    params, data = fit.to_core()
    hessian = jax.hessian(lambda theta: core.log_likelihood(core.from_vector(theta, 10), data))
    assert_close(-hessian(core.to_vector(params)) / fit.n_subjects, fit.information(), 1e-8)


def test_single_precision_and_wrong_shapes_are_refused():
    params, data = some_params(M), compressed()
    with pytest.raises(TypeError, match="float32"):
        core.log_likelihood(params._replace(mean_coef=np.zeros(Q, np.float32)), data)
    with jax.enable_x64(False), pytest.raises(TypeError, match="enable_x64"):
        core.log_likelihood(params, data)
    with pytest.raises(ValueError, match="shapes"):
        core.log_likelihood(params._replace(mean_coef=np.zeros(Q - 1)), data)
    with pytest.raises(jm.DataError, match="values holds a missing"):
        compressed(np.full(len(TABLE), np.nan))
