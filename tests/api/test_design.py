"""`Fit.design` and `Fit.basis`."""

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from view_cases import DAYS, ROWS, SIZES, fitted

import jaxmixed as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")


def test_the_designs_rows_are_the_inputs():
    table = ROWS.sample(frac=1, random_state=0).reset_index(drop=True)
    table.loc[3, "value"] = np.nan
    fit = jm.fit(table, **SIZES, domain=(0, 1), varying="group", covariates="age")
    design, effects = fit.design(), fit.random_coef.loc[table.subject].to_numpy()
    assert design.within is None and np.isnan(design.mean[3]).all()
    np.testing.assert_allclose(design.mean @ fit.mean_coef + np.sum(design.random * effects, 1), fit.fitted)
    asked = fit.design(table[["time", "group", "age"]])
    np.testing.assert_allclose(asked.random, dense.bspline(table.time, 3, 0, 1, 2), atol=1e-12)
    np.testing.assert_allclose(np.delete(asked.mean, 3, 0), np.delete(design.mean, 3, 0))
    with pytest.raises(jm.DataError, match="age"):
        fit.design(table[["time", "group"]])


def test_two_levels():
    fit = fitted("two levels")
    design, inner = fit.design(), fit.within_coef.loc[list(zip(DAYS.subject, DAYS.day, strict=True))]
    parts = design.random * fit.random_coef.loc[DAYS.subject].to_numpy(), design.within * inner.to_numpy()
    np.testing.assert_allclose(design.mean @ fit.mean_coef + np.hstack(parts).sum(axis=1), fit.fitted)
    assert fit.basis("within")([0.2, 0.4]).shape == (2, 1)
    with pytest.raises(jm.DataError, match="one level"):
        fitted("plain").basis("within")


@pytest.mark.parametrize(
    "options", [dict(knots=[0.1, 0.3]), dict(basis="fourier"), dict(basis="gaussian"), dict(period=0.7)]
)
def test_a_basis_gives_the_mean_curve_and_its_slope(options, tmp_path):
    sizes = {} if "knots" in options else dict(mean_basis=5, random_basis=1)
    jm.fit(ROWS, **sizes, **options).save(tmp_path / "fit.jm", subjects=False)
    fit, times = jm.load(tmp_path / "fit.jm"), np.linspace(-0.1, 1.1, 6).reshape(2, 3)
    with jax.enable_x64(True):
        found = jax.jit(lambda at: jax.jvp(fit.basis("mean"), (at,), (1 + 0 * at,)))(times)
    for derivative, values in enumerate(map(np.asarray, found)):
        wanted = fit.mean_curve(times.ravel(), derivative=derivative, extrapolate=True).estimate
        np.testing.assert_allclose((values @ fit.mean_coef).ravel(), wanted, atol=1e-9)


def test_dates():
    table = ROWS.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta((ROWS.time * 300).round(), "D"))
    fit = jm.fit(table, **SIZES)
    with jax.enable_x64(True):
        np.testing.assert_allclose(fit.basis("random")(table.time), fit.design(table).random, atol=1e-12)
