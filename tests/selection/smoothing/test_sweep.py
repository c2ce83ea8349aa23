"""The tuning pass against the dense formula and JAX's derivatives of it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import assert_close, irregular

from jaxmixed.api.opening import open_study
from jaxmixed.core.vech import vech_positions, vech_size
from jaxmixed.model.robustness import Robustness
from jaxmixed.selection.smoothing.guess import FreeCov, Scales
from jaxmixed.selection.smoothing.search import Search
from jaxmixed.selection.smoothing.sketch import rough_mean, sketch_of, tuning_rows

M = 5


@pytest.fixture
def guess(monkeypatch):
    """Nowhere special, with subjects that are shorter than the basis and many times longer."""
    monkeypatch.setattr(
        "jaxmixed.selection.smoothing.layout.HEIGHT_HELD", np.inf
    )  # the dense formula has only rows
    table, rng = irregular(n=8, rows=(1, 40), seed=3), np.random.default_rng(0)
    table = table.assign(arm=np.where(table.subject % 2, "a", "b"), dose=rng.random(len(table)) + 1)
    study = open_study(
        table, covariates="dose", varying="arm", weights=table.dose.to_numpy(), devices=None, domain=None,
        subject=None, time=None, value=None, since_first=False, dayfirst=None,
    )  # fmt: skip
    rows = tuning_rows(study, None)
    assert rows.index.sizes.min() < M and rows.index.sizes.max() > 4 * M
    mean = rough_mean(rows, study.basis(6), study.cluster, True)
    search = Search(study, sketch_of(study, rows, mean, None), [study.clock], [6], [M], "smooth", True)
    first = search.first()
    moved = {
        name: rng.normal(0, 0.3, getattr(first, name).shape) for name in ("structure", "curves", "noise")
    }
    scales = Scales(rng.uniform(0.5, 2, 8), Robustness(5.0), 1.2)
    return replace(first, **moved, scales=scales, trust=rng.uniform(0.2, 1, len(table)))


def dense_cov(guess, change):
    """Of all rows at once, at Γ = L (I + D) Lᵀ and moved noise coefficients, with β integrated out."""
    layout, sweep, rows = guess.layout, guess.sweep, guess.layout.sketch.rows
    loadings = layout.random(rows.time) @ sweep.cov_factor
    own = loadings @ (np.eye(M) + change[: vech_size(M)][vech_positions(M)]) @ loadings.T
    noise = jnp.exp(layout.noise_design @ (guess.log_noise[0] + change[vech_size(M) :]))
    own = own * (rows.subject[:, None] == rows.subject) + jnp.diag(noise / rows.weights / guess.trust)
    mean = layout.mean(rows.time, rows.covariates) @ guess.mean_factor
    return own * guess.scales.values[rows.subject] + mean @ mean.T


def test_the_deviance_and_its_gradient_are_the_dense_ones(guess):
    rows = guess.layout.sketch.rows

    def deviance(change):
        cov = dense_cov(guess, change)
        return jnp.linalg.slogdet(cov)[1] + rows.value @ jnp.linalg.solve(cov, rows.value)

    with jax.enable_x64(True):
        value, gradient = jax.value_and_grad(deviance)(np.zeros(len(guess.sweep.slopes.gradient)))
    of_scales = np.log(guess.scales.values[rows.subject]).sum()
    assert guess.sweep.deviance + of_scales == pytest.approx(float(value), abs=1e-5)
    assert_close(guess.sweep.slopes.gradient, gradient, 1e-6)


def test_left_out_rows_are_predicted_by_dense_conditioning(guess):
    rows, left = guess.layout.sketch.rows, guess.sweep.left_out(1.0)
    with jax.enable_x64(True):
        precision = np.linalg.inv(dense_cov(guess, np.zeros(len(guess.sweep.slopes.gradient))))
    assert_close(left.residual, precision @ rows.value / precision.diagonal(), 1e-5)
    variance = (left.curve_var + left.noise_var / left.trust) * guess.scales.values[rows.subject]
    np.testing.assert_allclose(variance, 1 / precision.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("free", [False, True])
def test_the_cost_falls_as_its_gradient_says(guess, free):
    if free:
        guess = replace(guess, free=FreeCov(guess.sweep.cov_factor * np.linspace(0.7, 1.4, M), 6.0))
    blocks, rng = [guess.variance_slopes(), *guess.curve_slopes()], np.random.default_rng(1)
    for number, (gradient, curvature) in enumerate(blocks):
        steps = [1e-4 * rng.normal(size=len(g)) * (k == number) for k, (g, _) in enumerate(blocks)]
        up, down = (
            guess.moved(sign * steps[0], [sign * step for step in steps[1:]], guess.scales).cost
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(gradient @ steps[number], rel=1e-3)
        assert np.linalg.eigvalsh(curvature)[0] > 0
