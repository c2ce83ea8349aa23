"""`Fit.with_params`, at one value of the parameters and at draws."""

import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from view_cases import KINDS, ROWS, UNEQUAL, fitted, params_of

import jaxmixed as jm
from jaxmixed import core

pytestmark = pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")

NEW = pd.DataFrame(
    {"subject": [1, 2, 999], "time": [0.2, 0.5, 0.5], "group": "a", "arm": ["a", "b", "a"], "day": 0, "w": 1}
)


def answers(fit):
    subjects, mean = fit.predict(NEW, scale="model"), fit.mean_curve([0.2, 0.5], scale="model")
    return np.r_[subjects.estimate, subjects.upper, mean.estimate, mean.upper, mean.band_upper]


def draws_about(fit, shape=(2, 20), spread=0.2):
    rng, (mean_coef, *variances) = np.random.default_rng(0), params_of(fit)
    moves = rng.normal(size=(*shape, len(mean_coef))) @ np.linalg.cholesky(fit.mean_cov).T
    scaled = (np.multiply.outer(rng.lognormal(-(spread**2) / 2, spread, shape), own) for own in variances)
    return type(params_of(fit))(mean_coef + 0.3 + 2 * moves, *scaled)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fits_own_parameters_give_its_answers(kind):
    fit = fitted(kind)
    again = fit.with_params(params_of(fit))
    np.testing.assert_allclose(answers(again), answers(fit), rtol=2e-3, atol=1e-4)
    assert again.loglik == pytest.approx(fit.loglik, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_give_the_means_spread_and_survive_saving(kind, tmp_path):
    fit = fitted(kind)
    drawn = fit.with_params(draws := draws_about(fit))
    curves = draws.mean_coef.reshape(40, -1) @ fit.design(NEW[:1]).mean[0]
    mean = drawn.mean_curve([0.2], scale="model").iloc[0]
    assert mean.estimate == pytest.approx(curves.mean())
    assert mean.upper - mean.estimate == pytest.approx(1.959964 * curves.std(ddof=1), rel=1e-5)
    assert "given draws" in drawn.summary()
    if kind != "penalty":
        np.testing.assert_allclose(answers(pickle.loads(pickle.dumps(drawn))), answers(drawn))
    drawn.save(tmp_path / "fit.jm")
    np.testing.assert_allclose(answers(jm.load(tmp_path / "fit.jm")), answers(drawn))
    drawn.save(tmp_path / "fit.jm", subjects=False)
    np.testing.assert_allclose(answers(jm.load(tmp_path / "fit.jm"))[5:], answers(drawn)[5:], rtol=1e-6)


def test_other_parameters_against_dense_algebra():
    fit, params = fitted("plain"), core.Params(np.arange(5.0), np.eye(3) + 0.5, 0.7)
    other, design = fit.with_params(params), fit.design()
    subjects = dense.split(ROWS.subject, design.mean, design.random, ROWS.value, ROWS.w)
    assert other.loglik == pytest.approx(dense.loglik(subjects, *params))
    np.testing.assert_allclose(other.random_coef, dense.blup_marginal(subjects, *params), atol=1e-9)
    np.testing.assert_allclose(other.mean_cov, dense.gls(subjects, *params[1:])[1], atol=1e-9)
    assert not other.converged and "were given" in other.convergence.message


def test_a_subjects_interval_is_near_that_of_the_mixture_over_draws():
    fit = fitted("plain")
    draws = draws_about(fit, (60,), spread=0.4)
    design, rows = fit.design(ROWS[ROWS.subject == 1]), ROWS[ROWS.subject == 1]
    (f,), (z,), moments = *fit.design(NEW[:1])[:2], []
    for beta, cov, noise_var in zip(*draws, strict=True):
        whole = design.random @ cov @ design.random.T + np.diag(noise_var / rows.w)
        gain = np.linalg.solve(whole, design.random @ cov @ z)
        estimate = f @ beta + gain @ (rows.value - design.mean @ beta)
        moments.append((estimate, z @ cov @ (z - design.random.T @ gain)))
    estimates, variances = np.transpose(moments)
    found = fit.with_params(draws).predict(NEW[:1]).iloc[0]
    assert found.upper - found.estimate == pytest.approx(
        1.96 * np.sqrt(variances.mean() + estimates.var()), 0.1
    )


def test_after_smooth_the_subjects_follow_too():
    fit = fitted("smooth")
    params = params_of(fit)
    alike = fit.with_params(params._replace(mean_coef=params.mean_coef + 3, random_cov=0 * params.random_cov))
    np.testing.assert_allclose(alike.fitted, fit.design().mean @ alike.mean_coef, atol=1e-3)
    history = UNEQUAL[UNEQUAL.subject == 1].assign(subject=999)
    found = alike.predict(NEW[2:], history).estimate
    np.testing.assert_allclose(found, alike.mean_curve([0.5]).estimate, atol=1e-3)
    assert np.abs(alike.with_params(params).fitted - fit.fitted).mean() < 0.1 * UNEQUAL.value.std()


def test_the_populations_average_follows_the_parameters():
    fit = fitted("log")
    other = fit.with_params(core.Params(np.ones(5), np.full((3, 3), 0.5), 0.3))
    np.testing.assert_allclose(other.mean_curve([0.2, 0.7], average="mean").estimate, np.exp(1 + 0.8 / 2))


def test_a_familys_parameters():
    fit = fitted("zeros")
    other = fit.with_params(params_of(fit), {"zero_probability": 0.6})
    assert other.family_params == pytest.approx(fit.family_params | {"zero_probability": 0.6})
    assert other.loglik < fit.loglik - 1
    with pytest.raises(jm.DataError, match="below 1"):
        fit.with_params(params_of(fit), {"zero_probability": 1.5})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(mean_coef=np.zeros(4)), r"mean_coef must have shape \(5,\)"),
        (dict(mean_coef=np.full(5, np.nan)), "finite"),
        (dict(random_cov=-np.eye(3)), "positive semi-definite"),
        (dict(random_cov=np.tri(3)), "symmetric"),
        (dict(random_cov=np.eye(3)), "this model allows 1"),
        (dict(noise_var=0.0), "above 0"),
        (dict(mean_coef=np.zeros((4, 5)), noise_var=np.ones(3)), "same axes of draws"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(jm.DataError, match=message):
        fitted("rank").with_params(params_of(fitted("rank"))._replace(**change))
