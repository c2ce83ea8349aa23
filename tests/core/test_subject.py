"""One subject's likelihood and posterior against dense formulas, with their derivatives in every argument."""

from fractions import Fraction

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmixed as jm
from jaxmixed import core

ROWS, REAL = 5, 4


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def ours(*arguments):
    mean, cov = core.subject_posterior(*arguments)
    return jnp.concatenate([core.subject_log_likelihood(*arguments)[None], mean, cov.ravel()])


def by_formula(params, *rows):
    (beta, cov, noise_var), (F, Z, x, w) = params, (part[:REAL] for part in rows)
    cov = (cov + cov.T) / 2
    marginal, r = Z @ cov @ Z.T + jnp.diag(noise_var / w), x - F @ beta
    inverse = jnp.linalg.inv(marginal)
    value = -(jnp.linalg.slogdet(2 * np.pi * marginal)[1] + r @ inverse @ r) / 2
    gain = cov @ Z.T @ inverse
    return jnp.concatenate([value[None], gain @ r, (cov - gain @ Z @ cov).ravel()])


def awkward_subjects():
    """Γ of each rank, with designs of each rank, and junk in the padded row."""
    rng = np.random.default_rng(0)
    for cov_rank, design_rank in np.ndindex(3, 3):
        root = rng.normal(size=(2, cov_rank))
        F, x, w = rng.normal(size=(ROWS, 3)), rng.normal(size=ROWS), rng.uniform(0.5, 2, ROWS)
        Z = rng.normal(size=(ROWS, design_rank)) @ rng.normal(size=(design_rank, 2))
        F[REAL:], Z[REAL:], x[REAL:], w[REAL:] = np.inf, np.nan, np.nan, 0
        yield core.Params(rng.normal(size=3), root @ root.T, np.float64(0.7)), F, Z, x, w


def test_three_derivatives_in_all_arguments_hold_at_every_rank():
    def derivatives(function):
        def along(t, arguments, direction):  # in a scan, where JAX is apt to lose a rule
            params, *rows = jax.tree.map(lambda a, d: a + t * d, arguments, direction)
            found = jax.lax.map(lambda own: function(params, *own), [part[None] for part in rows])
            return found[0] @ np.cos(np.arange(7))

        def second(t, *rest):  # reverse mode inside, forward mode outside
            return jax.jvp(lambda t: jax.value_and_grad(along)(t, *rest), (t,), (1.0,))

        return jax.jit(lambda *rest: jax.jvp(lambda t: second(t, *rest), (0.0,), (1.0,)))

    found, wanted, rng = derivatives(ours), derivatives(by_formula), np.random.default_rng(1)
    for arguments in awkward_subjects():
        direction = jax.tree.map(lambda part: rng.normal(size=np.shape(part)), arguments)
        assert_allclose(np.array(found(arguments, direction)), np.array(wanted(arguments, direction)), 1e-7)


def test_a_vmap_over_ragged_subjects_gives_each_ones_results():
    n, rows, m = 70, 3, 2  # more than one block of subjects
    rng = np.random.default_rng(n)
    F, Z, x = rng.normal(size=(n, rows, 2)), rng.normal(size=(n, rows, m)), rng.normal(size=(n, rows))
    used = rng.random((n, rows)) < 0.7
    used[0], used[1:, 0] = False, True
    F[~used], Z[~used], x[~used], w = np.nan, np.nan, np.nan, used * rng.uniform(0.5, 2, (n, rows))
    params = core.Params(rng.normal(size=2), np.eye(m) + 0.5, 0.4)

    def one(*own):
        value, in_rows = jax.value_and_grad(core.subject_log_likelihood, (1, 2, 3, 4))(params, *own)
        return value, in_rows, core.subject_posterior(params, *own)

    values, in_rows, (means, covs) = jax.device_get(jax.jit(jax.vmap(one))(F, Z, x, w))
    subjects = [tuple(part[i, used[i]] for part in (F, Z, x, w)) for i in range(1, n)]
    assert_allclose(values, [0, *(dense.loglik([own], *params) for own in subjects)], 1e-11)
    assert_allclose(means, [np.zeros(m), *dense.blup_marginal(subjects, *params)], atol=1e-11)
    precisions = np.linalg.inv(params.random_cov) + [
        0 * np.eye(m),
        *((z.T * v) @ z / 0.4 for _, z, _, v in subjects),
    ]
    assert_allclose(covs, np.linalg.inv(precisions), atol=1e-11)
    assert all(np.isfinite(part).all() and not part[~used].any() for part in in_rows)


def test_a_vmap_over_parameters_is_right_and_gives_nan_for_impossible_ones():
    params, *rows = list(awkward_subjects())[-1]
    many = jax.jit(jax.vmap(lambda v: ours(params._replace(noise_var=v), *rows)))(np.array([0.7, -1e3]))
    assert_allclose(many[0], jax.jit(by_formula)(params, *rows))
    assert np.isnan(many[1]).all()


def test_dependent_columns_cost_no_digits():
    rng, params = np.random.default_rng(0), core.Params(np.ones(1), np.eye(5), np.float64(0.3))
    for rank, gap in [(1, 0), (2, 0), (3, 1e-15), (2, 1e-11), (4, 1e-7)]:
        Z = rng.normal(size=(8, rank)) @ rng.normal(size=(rank, 5)) + gap * rng.normal(size=(8, 5))
        rows = np.ones((8, 1)), Z, rng.normal(size=8), rng.uniform(0.5, 2, 8)
        assert core.subject_log_likelihood(params, *rows) == pytest.approx(
            dense.loglik([rows], *params), 1e-12
        )


def test_digits_are_kept_when_the_noise_is_a_millionth_of_the_signal():
    Z = np.column_stack([np.ones(ROWS), np.arange(ROWS) - 2.0])  # orthogonal, so that there is a closed form
    x = Z @ [1e6, -2e6] + [0.5, -1, 0.25, 1, -0.5]
    arguments = core.Params(np.zeros(3), 1e12 * np.eye(2), np.float64(1)), np.zeros((ROWS, 3)), Z, x
    exact, lengths = np.array([Fraction(each) for each in x]), np.array([5, 10]) + Fraction(1, 10**12)
    squares = exact @ exact - np.sum((exact @ Z.astype(int)) ** 2 / lengths)
    wanted = -(ROWS * np.log(2 * np.pi) + np.log(1e12 * lengths.astype(float)).sum() + float(squares)) / 2
    assert core.subject_log_likelihood(*arguments) == pytest.approx(wanted, abs=1e-8)
    assert_allclose(core.subject_posterior(*arguments)[1], np.diag(1 / lengths.astype(float)), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(weights=-np.ones(3)), "not negative"),
        (dict(weights=[1, np.nan, 1]), "finite"),
        (dict(values=[0, None, 0]), "values holds a missing"),
        (dict(values=np.zeros((3, 1))), "use jax.vmap"),
        (dict(weights=np.ones(1)), "shapes"),
        (dict(random_design=np.ones((3, 3))), "β, Γ and σ² of shapes"),
        (dict(values=list("abc")), "real numbers"),
    ],
)
def test_bad_rows_are_refused(change, message):
    rows = dict(mean_design=np.ones((3, 1)), random_design=np.ones((3, 2)), values=np.zeros(3)) | change
    with pytest.raises(jm.DataError, match=message):
        core.subject_posterior(core.Params(np.zeros(1), np.eye(2), 1.0), **rows)
