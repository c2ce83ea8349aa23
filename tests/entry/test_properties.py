"""Random awkward designs: each gives a true maximum whose likelihood is the dense one, or a DataError."""

import dense
import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm


def random_study(seed):
    rng = np.random.default_rng(seed)
    n, most_rows = rng.choice([2, 3, 6, 20, 45]), rng.choice([2, 4, 8, 16])
    sizes = np.full(n, most_rows) if rng.random() < 0.3 else rng.integers(1, most_rows + 1, n)
    subject = np.repeat(np.arange(n), sizes)
    time = rng.random(len(subject))
    match rng.choice(["uniform", "gap", "ties", "grid", "windows", "skewed"]):
        case "gap":
            time = np.where(time < 0.5, 0.6 * time, 0.4 + 0.6 * time)
        case "ties":
            time = np.round(time * rng.integers(2, 9))
        case "grid":
            time = np.concatenate([np.arange(size, dtype=float) for size in sizes])
        case "windows":
            time += 5 * rng.random(n)[subject]
        case "skewed":
            time = time**4
    unit = (time - time.min()) / (np.ptp(time) or 1)
    between, noise = (
        rng.choice([0, 1, 1]),
        rng.choice([1, 0.1, 1e-2, 1e-4, 1e-8, 0], p=[0.3, 0.25, 0.15, 0.2, 0.05, 0.05]),
    )
    rank = rng.integers(1, 5)
    value = 2 * unit**2 + between * np.sum(
        unit[:, None] ** np.arange(rank) * rng.normal(size=(n, rank))[subject], axis=1
    )
    value += noise * rng.standard_t(rng.choice([2, 50]), len(time))
    scales = 10.0 ** rng.choice([-30, -6, 0, 0, 9, 30], 2)
    table = pd.DataFrame({"subject": subject, "time": time * scales[0], "value": value * scales[1]})
    return table.sample(frac=1, random_state=rng), rng.integers(4, 8), rng.integers(4, 8)


def exact_loglik(fit, table):
    """Dense, on a scale near 1 and without SciPy's refusal of ill-conditioned covariances."""
    unit, scale = (table.time - table.time.min()) / np.ptp(table.time), table.value.std()
    F, Z = (dense.bspline(unit, m, 0, 1) for m in (fit.mean_basis, fit.random_basis))
    noise = fit.noise_variance(table.time)
    total = -len(table) * np.log(2 * np.pi * scale**2) / 2
    for rows in table.reset_index().groupby("subject").indices.values():
        covariance = (np.diag(noise[rows]) + Z[rows] @ fit.random_cov @ Z[rows].T) / scale**2
        residual = (table.value.to_numpy()[rows] - F[rows] @ fit.mean_coef) / scale
        total -= (np.linalg.slogdet(covariance)[1] + residual @ np.linalg.solve(covariance, residual)) / 2
    return total


def check(fit, table):
    """Returns the rounding that the dense formula itself suffers, which grows with Γ / σ²."""
    assert np.isfinite([fit.loglik, fit.aic, fit.bic, fit.bic_i_scaled, fit.noise_var]).all()
    assert np.isfinite(fit.predict(table)[["estimate", "se"]]).all(axis=None)
    rounding = 1e-6 + 1e-15 * len(table) * np.abs(fit.random_cov).max() / fit.noise_var
    assert fit.loglik == pytest.approx(exact_loglik(fit, table), abs=rounding)
    return rounding


def fit_is_sound(seed):
    table, m_f, m_r = random_study(seed)
    try:
        fit = jm.fit(table, mean_basis=m_f, random_basis=m_r)
    except jm.DataError:
        return False
    rounding = check(fit, table)
    if fit.converged:
        # At a true maximum, a restart from nearby finds nothing better.
        nudged = fit.random_cov * 1.001 + 1e-4 * fit.noise_var * np.eye(m_r)
        again = jm.fit(table, mean_basis=m_f, random_basis=m_r, start=(fit.mean_coef, nudged, fit.noise_var))
        assert again.loglik < fit.loglik + 1e-3 + rounding
    return fit.converged


def smooth_is_sound(seed):
    table = random_study(seed)[0]
    try:
        fit = jm.smooth(table)
    except jm.DataError:
        return False
    check(fit, table)
    return fit.converged


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("is_sound", "cases"), [(fit_is_sound, 150), (smooth_is_sound, 30)])
def test_random_designs(is_sound, cases):
    converged = sum(is_sound(seed) for seed in range(cases))
    assert converged > cases / 3  # refusing everything would not do
