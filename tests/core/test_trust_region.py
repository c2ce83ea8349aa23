"""The damped Newton step that all solvers share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from jaxmixed.core.trust_region import QuadraticModel, Trial, damped_step, descend


def minimized(function, gradient, hessian, start):
    def model(x):
        return QuadraticModel(gradient(x), hessian(x))

    def attempt(x, radius):
        step = model(x).step(radius)
        return x + step, Trial(
            np.linalg.norm(step), model(x).decrease(step), function(x) - function(x + step)
        )

    return descend(np.array(start), attempt, lambda x: model(x).decrement < 1e-20)


def test_the_loop_follows_a_curved_valley():
    np.testing.assert_allclose(minimized(rosen, rosen_der, rosen_hess, [-1.2, 1, 0.5]), 1, atol=1e-8)


def test_the_loop_leaves_a_saddle_and_steps_back_from_where_the_value_is_not_finite():
    def value(x):
        return x[0] ** 2 + 100 * x[1] ** 4 - 2 * x[1] ** 2 if abs(x[1]) < 0.2 else np.nan

    found = minimized(
        value,
        lambda x: np.array([2 * x[0], 400 * x[1] ** 3 - 4 * x[1]]),
        lambda x: np.diag([2, 1200 * x[1] ** 2 - 4]),
        [0.0, 0.0],
    )
    np.testing.assert_allclose(np.abs(found), [0, 0.1], atol=1e-8)


@pytest.mark.parametrize("radius", [0.01, 0.5])
def test_a_damped_step_is_the_best_of_its_length_in_numpy_and_in_jax(radius):
    gradient, curvatures = np.array([1.0, -2, 3]), np.array([1e-3, 1, 50])
    step = damped_step(gradient, curvatures, radius, 0.0, 0.0)
    damping = -gradient / step - curvatures  # one positive number at the minimum on a sphere
    assert radius <= np.linalg.norm(step) <= 1.05 * radius and damping == pytest.approx(abs(damping[0]))
    with jax.enable_x64(True):
        traced = jax.jit(lambda r: damped_step(gradient, curvatures, r, 0.0, 0.0, jnp))(radius)
    np.testing.assert_allclose(traced, step, rtol=1e-12)
