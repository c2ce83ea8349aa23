"""One row's tilted distribution, against a fine grid of SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from family_cases import distribution, log_densities
from scipy import special, stats

from jaxmixed.estimation.sites.moments import Measured, tilted
from jaxmixed.model.families import FAMILIES

DISPERSION = 0.4


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial", "censored"])
@pytest.mark.parametrize("log_sds", [(-3, -0.5), (-0.5, 2.5)], ids=["narrow", "wide"])
def test_evidence_and_moments(kind, log_sds):
    rng, family, n = np.random.default_rng(0), FAMILIES.get(kind), 60
    sd = np.exp(rng.uniform(*log_sds, n))
    mean, size = (
        rng.normal(0, 1 + sd),
        rng.integers(1, 9, n) if kind in ("poisson", "binomial") else np.ones(n),
    )
    truth = np.clip(rng.normal(mean, sd), -20, 6)
    side = rng.integers(-1, 2, n) * (family is None)
    value = truth if family is None else distribution(kind, truth, size, DISPERSION).rvs(random_state=rng)
    rows = Measured(1.0 * value, 1.0 * size, side, family.start(value, size) if family else value)
    parameters = () if kind in ("poisson", "binomial") else (DISPERSION,)
    found = tilted(family, rows, (mean, sd**2), (mean, 0 * mean), parameters, 1.0)

    var = 1 / (found.precision + 1 / sd**2)
    centre = mean + found.slope * sd**2
    grid = centre[:, None] + np.sqrt(var)[:, None] * np.linspace(-20, 20, 4001)
    table = pd.DataFrame({"value": value, "size": size, "side": side})

    def log_tilted(dispersion):
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_densities(kind, table, grid, dispersion), nan=-np.inf)
        return (
            logs + stats.norm.logpdf(grid, mean[:, None], sd[:, None]) + np.log(0.01 * np.sqrt(var))[:, None]
        )

    weights, x = special.softmax(log_tilted(DISPERSION), axis=1), np.linspace(-20, 20, 4001)
    low, at, high = (special.logsumexp(log_tilted(DISPERSION * np.exp(h)), axis=1) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(found.log_evidence, at, atol=2e-4)
    np.testing.assert_allclose(weights @ x, 0, atol=5e-4)
    np.testing.assert_allclose(weights @ x**2, 1, atol=2e-3)
    np.testing.assert_allclose(found.skewness, weights @ x**3, atol=1e-2)
    np.testing.assert_allclose(found.score.sum(axis=1), (high - low) / 2e-3, atol=1e-3)


def test_the_negative_binomial_keeps_its_digits_in_the_poisson_limit():
    value, eta = np.array([0.0, 3, 500]), np.array([0.3, 1, 6.2])
    rows, certain = Measured(value, 1 + 0 * value, 0 * value, eta), (eta, 0 * eta)
    found = tilted(FAMILIES["negative_binomial"], rows, certain, certain, (1e-11,), 1.0)
    np.testing.assert_allclose(found.log_evidence, stats.poisson.logpmf(value, np.exp(eta)), atol=1e-3)
    assert np.abs(found.score).max() < 1e-7


def test_a_very_wide_cavity_keeps_its_tail_up_to_a_steep_wall():
    mean, sd, ones = np.array([-43.0, -22, -100]), np.array([31.0, 17, 40]), np.ones(3)
    rows = Measured(0 * ones, 10 * ones, 0 * ones, -3 * ones)
    found = tilted(FAMILIES["binomial"], rows, (mean, sd**2), (mean, 0 * mean), (), 1.0)
    grid = np.linspace(-500, 50, 50_001)
    weights = stats.norm.pdf(grid, mean[:, None], sd[:, None]) * special.expit(-grid) ** 10
    np.testing.assert_allclose(mean + found.slope * sd**2, weights @ grid / weights.sum(axis=1), atol=0.02)
