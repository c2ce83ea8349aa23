"""Results that must not depend on units or on a limit, and the spread of yes-or-no outcomes."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmixed as jm

LINE = dict(mean_basis=2, random_basis=1, degree=1)


def positive_values(seed=0):
    rng = np.random.default_rng(seed)
    subject, time = np.repeat(np.arange(20), 6), np.tile(np.arange(6.0), 20)
    value = np.exp(1.5 + 0.03 * time + rng.normal(0, 0.15, 20)[subject] + rng.normal(0, 0.05, 120))
    return pd.DataFrame({"subject": subject, "time": time, "value": value})


@pytest.mark.parametrize("power", [-3, -0.5, 3])
@pytest.mark.parametrize("unit", [1e-12, 20, 1e12])
def test_box_cox_does_not_depend_on_units(power, unit, tmp_path):
    rows = positive_values()
    plain, scaled = (jm.fit(rows.assign(value=rows.value * k), transform=power, **LINE) for k in (1, unit))
    assert scaled.loglik + len(rows) * np.log(unit) == pytest.approx(plain.loglik, abs=1e-5)
    scaled.save(tmp_path / "fit.jaxmixed")
    for derivative in (0, 1):
        ours, theirs = (
            fit.mean_curve([0, 5], derivative=derivative)[["estimate", "se", "lower"]]
            for fit in (jm.load(tmp_path / "fit.jaxmixed"), plain)
        )
        np.testing.assert_allclose(ours / unit, theirs, rtol=1e-6)


def test_box_cox_keeps_its_usual_scale_where_no_digits_are_lost():
    rows = positive_values()
    by_hand = jm.fit(rows.assign(value=stats.boxcox(rows.value, -2)), **LINE)
    np.testing.assert_allclose(jm.fit(rows, transform=-2, **LINE).mean_coef, by_hand.mean_coef)


def test_a_censored_value_has_a_range_of_scores():
    rows = positive_values()
    fit = jm.fit(rows.assign(value=rows.value.clip(4), side=-1 * (rows.value < 4)), censored="side", **LINE)
    new = {"subject": "new", "time": 2.0, "value": [1.0, 1, 1, 9, 9, 9], "side": [-1, 0, 1] * 2}
    scores = fit.z_scores(new)
    low, high = scores.z[1], scores.z[4]
    assert low < -3 and high > 3
    np.testing.assert_allclose(scores.z_lower, [-np.inf, low, low, -np.inf, high, high])
    np.testing.assert_allclose(scores.z_upper, [low, low, np.inf, high, high, np.inf])
    for name in ("z", "population_z"):
        np.testing.assert_allclose(scores[name], [low, low, 0, 0, high, high])


def test_the_automatic_transform_reports_the_aic_of_the_fits():
    rows = positive_values()
    rows["value"] *= np.exp(0.04 * np.random.default_rng(1).standard_t(3, len(rows)))
    fit = jm.smooth(rows, transform="auto")
    aics = np.array([jm.smooth(rows, transform=each).aic for each in (None, "sqrt", "log")])
    (note,) = (note for note in fit.notes if "AIC" in note)
    assert fit.aic == pytest.approx(aics.min())
    reported = np.array(re.findall(r"([\d.]+) for", note), dtype=float)
    np.testing.assert_allclose(reported, np.delete(aics, aics.argmin()) - fit.aic, atol=0.051)


def spread_of(fit):
    return np.sqrt(np.diag(fit.covariance(np.arange(7.0)).covariance))


def test_outcomes_that_persist_keep_a_sane_spread():
    """Each subject is ill until cured and never again, so larger logits always fit better."""
    rng = np.random.default_rng(0)
    subject, time = np.repeat(np.arange(150), 7), np.tile(np.arange(7.0), 150)
    cured = rng.exponential(4, 150) * (rng.random(150) < 0.4)
    rows = pd.DataFrame({"subject": subject, "time": time, "value": 1 * (time < cured[subject])})
    fit = jm.smooth(rows, family="binomial")
    assert spread_of(fit).max() < 9 and fit.mean_curve([0]).estimate[0] > 0.02


def test_many_trials_can_show_a_spread_beyond_the_priors():
    rng = np.random.default_rng(0)
    subject, time, levels = np.repeat(np.arange(80), 7), np.tile(np.arange(7.0), 80), rng.normal(0, 6, 80)
    value = rng.binomial(50, special.expit(levels[subject]))
    fit = jm.smooth({"subject": subject, "time": time, "value": value}, family="binomial", trials=50)
    np.testing.assert_allclose(spread_of(fit), levels.std(), rtol=0.15)
