"""What would estimate the parameters again must follow those of `with_params`, or refuse."""

import numpy as np
import pytest
from view_cases import ROWS, SIZES, fitted, params_of

import jaxmixed as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")


def test_centiles_move_with_the_mean():
    fit = fitted("plain")
    other = fit.with_params(params_of(fit)._replace(mean_coef=fit.mean_coef + 3))
    moved = other.centiles(times=[0.3, 0.6]).to_numpy() - fit.centiles(times=[0.3, 0.6]).to_numpy()
    np.testing.assert_allclose(moved[:, -1], 3, atol=1e-6)


def test_coefficients_show_the_draws_and_tests_refuse():
    fit = fitted("free groups")
    draws = fit.mean_coef + np.random.default_rng(0).normal(size=(50, 10))
    drawn = fit.with_params(params_of(fit)._replace(mean_coef=draws))
    table = drawn.coefficients()
    np.testing.assert_allclose(table.upper, draws.mean(axis=0) + 1.959964 * draws.std(axis=0, ddof=1), 1e-5)
    with pytest.raises(jm.DataError, match="with_params"):
        drawn.test()
    with pytest.raises(jm.DataError, match="spread of given draws"):
        drawn.contrast("group", robust=True)


def test_a_free_groups_average_carries_the_spread_of_its_variance():
    table = ROWS.assign(value=np.exp(ROWS.value))
    fit = jm.fit(table, **SIZES, transform="log", spread_by="group", varying="group")
    variances = np.random.default_rng(0).uniform(0.2, 0.3, (50, 2)) * [1, 2]
    coefs = np.linspace(-1e-9, 1e-9, 50)[:, None] * np.ones(10)  # drawn too, but all but known
    drawn = fit.with_params((coefs, variances[..., None, None] * np.ones((3, 3)), variances[::-1]))
    logs = (variances + variances[::-1])[:, 1] / 2
    found = drawn.mean_curve([0.5], at={"group": "b"}, average="mean").iloc[0]
    assert found.estimate == pytest.approx(np.exp(logs.mean()))
    assert found.se / found.estimate == pytest.approx(logs.std(ddof=1), rel=1e-4)


def test_draws_of_the_variances_alone_leave_the_mean_its_errors():
    fit = jm.fit(ROWS, **SIZES)
    params = params_of(fit)
    given = fit.with_params(params._replace(noise_var=fit.noise_var * np.linspace(0.8, 1.2, 21)))
    np.testing.assert_allclose(given.mean_curve().se, fit.mean_curve(uncertainty="plugin").se, rtol=1e-4)
    with pytest.raises(jm.DataError, match="ignores the parameters"):
        given.bootstrap(lambda own: own.noise_var, n=5, kind="subject")


def test_draws_of_too_high_a_rank_are_refused():
    fit = jm.fit(ROWS, **SIZES, rank=1)
    draws = np.array([fit.random_cov + np.eye(fit.random_basis)] * 3)
    with pytest.raises(jm.DataError, match="this model allows 1"):
        fit.with_params(params_of(fit)._replace(random_cov=draws))


def test_notes_on_the_rows_are_kept():
    fit = jm.smooth(ROWS.assign(value=ROWS.value + 100 * (np.arange(len(ROWS)) == 5)))
    assert any("Gave little weight" in note for note in fit.with_params(params_of(fit)).notes)
