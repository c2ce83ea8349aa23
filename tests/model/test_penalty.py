"""The user's penalty is compiled once, and still follows whatever it reads."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from view_cases import ROWS, SIZES

import jaxmixed as jm
from jaxmixed.estimation.solvers.terms import custom
from jaxmixed.model.penalty import frozen_penalty

PARAMS = jm.core.Params(np.array([1.0, 2.0]), np.eye(1), np.ones(()))


def test_a_new_strength_is_followed_without_compiling():
    settings, strengths = SimpleNamespace(), (1e-3, 5e-2)

    def roughness(params):
        return 30 * settings.strength / 2 * jnp.sum(jnp.diff(params.mean_coef, 2) ** 2)

    fits, made = [], []
    for strength in strengths:
        settings.strength = strength
        fits.append(jm.fit(ROWS, **SIZES, penalty=roughness, method="newton"))
        made.append(custom._forms.cache_info().misses)
    assert made[0] == made[1]
    assert custom._forms(frozen_penalty(roughness, 5, [3]).func)[1]._cache_size() == 1
    for fit, strength in zip(fits, strengths, strict=True):
        wanted = jm.fit(ROWS, **SIZES, mean_penalty=strength)
        np.testing.assert_allclose(fit.mean_coef, wanted.mean_coef, rtol=1e-6)
        # The first fit keeps the strength that it was made with.
        again = fit.with_params((fit.mean_coef, fit.random_cov, fit.noise_var))
        assert again.convergence.trace[-1] == pytest.approx(wanted.convergence.trace[-1])


def with_own_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda at, step: (at[0], slope * step[0]))
    return lambda params: function(params.noise_var)


@pytest.mark.parametrize(
    ("make", "shared"),
    [
        (lambda k: lambda params: k * jax.nn.relu(params.mean_coef).sum(), True),
        (lambda k: lambda params: np.array([k, 1.0]) @ params.mean_coef, True),
        (lambda k: lambda params: params.mean_coef[1] ** k, False),
        (lambda k: lambda params: params.mean_coef[k - 2], False),
        (lambda k: lambda params: jax.lax.fori_loop(0, 2, lambda _, x: k * x, params.noise_var), False),
        (lambda k: jax.jit(lambda params: np.array([k, 1.0]) @ params.mean_coef), None),
        (with_own_slope, False),
    ],
)
def test_programs_are_shared_only_if_they_compute_the_same(make, shared):
    first, same, second = (frozen_penalty(make(k), 2, [1]) for k in (2, 2, 3))
    assert first.func == same.func
    assert shared is None or (first.func == second.func) == shared
    program = first.func if first.func == second.func else second.func
    with jax.enable_x64(True):
        found = jax.value_and_grad(program, 1)(*second.args, PARAMS)
        jax.tree.map(np.testing.assert_allclose, found, jax.value_and_grad(make(3))(PARAMS))


def test_an_array_that_is_changed_in_place_later():
    weights = np.ones(2)
    frozen = frozen_penalty(lambda params: weights @ params.mean_coef, 2, [1])
    weights *= 10
    with jax.enable_x64(True):
        assert frozen(PARAMS) == 3
