"""core.maximize against jm.fit, finite differences of jm.fit, and closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmixed as jm
from jaxmixed import core
from jaxmixed.model.basis import BSplineBasis

N, ROWS = 32, 5
RNG = np.random.default_rng(3)
SUBJECT, TIME = np.repeat(np.arange(N), ROWS), RNG.uniform(size=N * ROWS)
MEAN, RANDOM = (BSplineBasis(size, 0, 1, 1)(TIME) for size in (5, 3))
NOISY = np.sin(5 * TIME) + RNG.normal(0, 0.3, N * ROWS)
INTERIOR = NOISY + np.sum(RANDOM * RNG.normal(size=(N, 3))[SUBJECT], axis=1)
SINGULAR = 5e4 + 1e4 * (NOISY + RNG.normal(size=N)[SUBJECT])
CASES = {"interior": (0.05, INTERIOR, 3), "singular, in large units": (5e-10, SINGULAR, 1)}
MIX = core.Params(RNG.normal(size=5), RNG.normal(size=(3, 3)), 1.0)


def fit(strength, values):
    table = {"subject": SUBJECT, "time": TIME, "value": values}
    return jm.fit(table, mean_basis=5, random_basis=3, degree=1, domain=(0, 1), mean_penalty=strength)


def summary(params, unit):
    """One number that moves with every parameter."""
    variances = (MIX.random_cov * params.random_cov).sum() + params.noise_var
    return MIX.mean_coef @ params.mean_coef / unit + variances / unit**2


def solved(strength, values, unit):
    def objective(params, data):
        return core.log_likelihood(params, data) - N * strength / 2 * jnp.sum(
            jnp.diff(params.mean_coef, 2) ** 2
        )

    far = core.Params(np.zeros(5), np.zeros((3, 3)), 1.0)
    best = core.maximize(objective, far, core.compress(MEAN, RANDOM, values, SUBJECT))
    return summary(best, unit), best


@pytest.fixture(scope="module")
def batch():
    """One compilation serves all cases. The last has a negative ζ, and so no maximum."""
    strengths = np.array([*(case[0] for case in CASES.values()), -100.0])
    values = np.stack([INTERIOR, SINGULAR, INTERIOR])
    with jax.enable_x64(True):
        arguments = strengths, values, values.std(axis=1)
        lowered = jax.jit(jax.vmap(jax.grad(solved, (0, 1), has_aux=True))).lower(*arguments)
        (in_strength, in_values), best = jax.device_get(lowered.compile()(*arguments))
    return in_strength, in_values, best, lowered.as_text()


@pytest.mark.parametrize(("index", "name"), list(enumerate(CASES)))
def test_solution_and_gradients_match_fit(batch, index, name):
    (strength, values, rank), (in_strength, in_values, best, _) = CASES[name], batch
    exact, unit = fit(strength, values), values.std()
    assert np.linalg.matrix_rank(exact.random_cov, 1e-9 * unit**2) == rank
    for field, found in best._asdict().items():
        np.testing.assert_allclose(found[index], getattr(exact, field), rtol=1e-7)

    def difference(of_strength, of_values, step=1e-4):
        ends = [summary(fit(strength + s * of_strength, values + s * of_values), unit) for s in (step, -step)]
        return (ends[0] - ends[1]) / (2 * step)

    assert in_strength[index] * strength == pytest.approx(difference(strength, 0), rel=1e-5)
    for direction in unit * np.random.default_rng(0).normal(size=(2, len(values))):
        assert in_values[index] @ direction == pytest.approx(difference(0, direction), rel=1e-5)


def test_no_maximum_gives_nan(batch):
    assert all(np.isnan(part[-1]).all() for part in jax.tree.leaves(batch[:3]))


def test_no_lapack_call_is_batched(batch):
    calls = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]+)xf64>", batch[3])
    assert calls and all(shape.count("x") == 1 for shape in calls)


def test_completes_a_matrix_of_rank_one_with_second_derivatives():
    seen = 1 - np.eye(3)[::-1] + np.diag([0, 1, 0])  # the corners are left to the rank

    def corner(t):
        def objective(params):
            target = jnp.outer(*2 * [jnp.array([t, 2.0, t**2])])
            misfit = jnp.sum(seen * (params.random_cov - target) ** 2)
            return -misfit - jnp.log(params.noise_var) ** 2  # and β is not identified at all

        best = core.maximize(objective, core.Params(np.ones(2), np.ones((3, 3)), 2.0), rank=1)
        return best.random_cov[0, 2]

    with jax.enable_x64(True):
        slope, bend = jax.jit(lambda t: jax.jvp(jax.jacfwd(corner), (t,), (1.0,)))(1.5)
    assert (float(slope), float(bend)) == pytest.approx((3 * 1.5**2, 6 * 1.5), rel=1e-8)


def test_refusals():
    start = core.Params(np.zeros(2), np.eye(2), 1.0)
    with pytest.raises(TypeError, match="float64"):
        core.maximize(lambda params: params.noise_var, start)
    with jax.enable_x64(True):
        with pytest.raises(ValueError, match="one number"):
            core.maximize(lambda params: params.mean_coef, start)
        with pytest.raises(ValueError, match="rank must"):
            core.maximize(lambda params: params.noise_var, start, rank=3)
        with pytest.raises(ValueError, match="start needs a β"):
            core.maximize(lambda params: params.noise_var, start._replace(random_cov=np.ones(2)))
