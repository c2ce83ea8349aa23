"""Random designs. A sound one must give a true maximum; an awkward one may be refused, but never wrong."""

from contextlib import suppress

import dense
import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm
from jaxmixed.api.fit import record_of


def sound_study(seed):
    """Enough subjects, rows, times and noise for every size that is drawn, in any units and order."""
    rng = np.random.default_rng(seed)
    n, most_rows = rng.choice([20, 45, 120]), rng.choice([10, 16])
    sizes = rng.integers(1, most_rows + 1, n)
    sizes[:5] = most_rows
    subject = np.repeat(np.arange(n), sizes)
    time = rng.random(len(subject))
    match rng.choice(["uniform", "gap", "ties", "drop-out", "windows", "skewed"]):
        case "gap":
            time = np.where(time < 0.5, 0.8 * time, 0.2 + 0.8 * time)
        case "ties":
            time = np.round(time * 12)
        case "drop-out":
            time = np.concatenate([np.arange(size, dtype=float) for size in sizes])
        case "windows":
            time += rng.random(n)[subject]
        case "skewed":
            time = time**2
    return with_values(rng, subject, time, rng.choice([0, 1, 1]), rng.choice([1, 0.1, 1e-2]))


def awkward_study(seed):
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
    between, noise = (
        rng.choice([0, 1, 1]),
        rng.choice([1, 0.1, 1e-2, 1e-4, 1e-8, 0], p=[0.3, 0.25, 0.15, 0.2, 0.05, 0.05]),
    )
    return with_values(rng, subject, time, between, noise)


def with_values(rng, subject, time, between, noise):
    """The table, and the two basis sizes to fit it with."""
    unit, n = (time - time.min()) / (np.ptp(time) or 1), subject.max() + 1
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


def checked_fit(table, m_f, m_r):
    fit = jm.fit(table, mean_basis=m_f, random_basis=m_r)
    rounding = check(fit, table)
    if fit.converged:
        # At a true maximum, a restart from nearby finds nothing better.
        nudged = fit.random_cov * 1.001 + 1e-4 * fit.noise_var * np.eye(m_r)
        again = jm.fit(table, mean_basis=m_f, random_basis=m_r, start=(fit.mean_coef, nudged, fit.noise_var))
        assert again.loglik < fit.loglik + 1e-3 + rounding
    return fit


def checked_smooth(table, m_f, m_r):
    """The dense formula is for equal knots and normal tails; the default has its rows to answer to."""
    normal = jm.smooth(table, knots="equal", outliers="keep")
    if record_of(normal).model.noise.kind != "anchored":  # a baseline's rows are partly left out of it
        check(normal, table)
    fit = jm.smooth(table)
    assert np.isfinite(fit.predict(table)[["lower", "upper"]]).all(axis=None) and np.isfinite(fit.loglik)
    assert np.median(np.abs(fit.residuals)) < table.value.std()
    return fit


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("checked", "cases"), [(checked_fit, 100), (checked_smooth, 15)])
def test_every_sound_design_reaches_a_maximum(checked, cases):
    assert [seed for seed in range(cases) if not checked(*sound_study(seed)).converged] == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("checked", "cases"), [(checked_fit, 150), (checked_smooth, 30)])
def test_awkward_designs_are_fitted_correctly_or_refused(checked, cases):
    converged = 0
    for seed in range(cases):
        with suppress(jm.DataError):
            converged += checked(*awkward_study(seed)).converged
    assert converged > cases / 3  # refusing everything would not do
