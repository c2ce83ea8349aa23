"""One quantity has one answer, whatever the method, the roots that the fit holds or the order of its rows."""

from dataclasses import replace
from functools import cache

import family_cases
import nested_cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.inference.curves import correction

SIZES, A, B = dict(mean_basis=5, random_basis=4), {"arm": "a"}, {"arm": "b"}
NORMAL = family_cases.study("censored", 24).drop(columns="side")
DAYS = nested_cases.days(12, fewest_days=2, fewest_rows=3)
CASES = {
    "plain": (jm.fit, NORMAL, SIZES),
    "reml": (jm.fit, NORMAL, SIZES | dict(reml=True)),
    "penalized": (jm.fit, NORMAL, SIZES | dict(mean_penalty=0.1)),
    "known": (jm.fit, NORMAL, SIZES | dict(random_cov=1.0, noise_var=0.3)),
    "smooth": (jm.smooth, NORMAL, SIZES),
    "log": (jm.fit, NORMAL.assign(value=np.exp(NORMAL.value)), SIZES | dict(transform="log")),
    "poisson": (jm.fit, family_cases.study("poisson"), family_cases.OPTIONS["poisson"] | family_cases.LINES),
    "two levels": (jm.fit, DAYS, SIZES | dict(within="day")),
    "two levels, smooth": (jm.smooth, DAYS, SIZES | dict(within="day", within_basis=4)),
}
SHOWN, TIMES = ["estimate", "se", "lower", "upper"], [0.2, 0.7]


@cache
def fitted(kind):
    method, table, options = CASES[kind]
    return method(table, varying="arm", **options)


@pytest.mark.parametrize("kind", CASES)
def test_means_and_differences_have_one_answer_also_after_saving(kind, tmp_path):
    live = fitted(kind)
    live.save(tmp_path / "whole")
    live.save(tmp_path / "bare", subjects=False)
    for average in ("median", "mean"):
        gap = live.difference(B, A, TIMES, average=average)[SHOWN]
        mean = live.mean_curve(TIMES, at=B, average=average)[SHOWN]
        for fit in (live, jm.load(tmp_path / "whole"), jm.load(tmp_path / "bare")):
            assert_allclose(fit.contrast(B, A, TIMES, average=average)[SHOWN], gap, rtol=1e-10)
            assert_allclose(fit.group_means(B, TIMES, average=average)[SHOWN], mean, rtol=1e-10)


@pytest.mark.parametrize("kind", ["plain", "smooth", "two levels"])
def test_an_interval_is_students_on_its_standard_error_and_plugin_is_normal(kind):
    fit = fitted(kind)
    row, plugin = fit.contrast(B, A, TIMES, level=0.999), fit.difference(B, A, TIMES, uncertainty="plugin")
    assert_allclose(row.upper - row.estimate, stats.t.ppf(0.9995, row.df) * row.se, rtol=1e-9)
    assert_allclose(plugin.upper - plugin.estimate, stats.norm.ppf(0.975) * plugin.se)
    assert (row.df < 100).all()
    assert kind == "smooth" or (plugin.se < row.se).all()  # the subjects may show less than the model expects


@pytest.mark.parametrize("kind", ["plain", "two levels"])
def test_draws_and_centiles_agree_with_the_intervals(kind):
    fit, table = fitted(kind), CASES[kind][1]
    drawn = fit.mean_features("average", B, over=(0.299, 0.301), draws=8192).iloc[0]
    exact = fit.mean_curve([0.3], at=B).iloc[0]
    assert drawn.upper - drawn.lower == pytest.approx(exact.upper - exact.lower, rel=0.02)

    within = "day" in table
    drawn = fit.features("average", over=(0.299, 0.301), draws=8192, within=within)
    keys = ["subject", "day"][: 1 + within]
    exact = fit.predict(drawn[keys].merge(table[[*keys, "arm"]].drop_duplicates()).assign(time=0.3))
    assert_allclose(drawn.estimate, exact.estimate, atol=1e-3)
    assert np.median((drawn.upper - drawn.lower) / (exact.upper - exact.lower)) == pytest.approx(1, abs=0.02)

    new = fit.predict(dict(subject=[-1], day=0, time=0.3) | B, interval="observation").iloc[0]
    centiles = fit.centiles([0.3], [0.025, 0.975], at=B, shape="model").estimate
    assert_allclose(centiles, [new.lower, new.upper], rtol=1e-5)


def with_other_roots(fit):
    """The same fit, holding its covariances by other factors."""
    record, rng = record_of(fit), np.random.default_rng(0)
    estimates, information = record.estimates, record.information
    flips = [rng.choice([-1, 1], len(factor)) for factor in estimates.factors]
    turn = stats.ortho_group.rvs(len(estimates.mean_coef), random_state=rng)
    frames = tuple(map(np.multiply, information.frames, flips))
    factors = tuple(map(np.multiply, estimates.factors, flips))
    estimates = replace(estimates, mean_root=estimates.mean_root @ turn, factors=factors)
    return jm.Fit(replace(record, estimates=estimates, information=replace(information, frames=frames)))


def seeded(fit):
    within = fit.within_basis is not None
    tables = [
        fit.features(["area", "peak"]),
        fit.features(["area", "peak"], within=within),
        fit.mean_features(["area", "peak"], by="arm"),
    ]
    simulated = fit.simulate(seed=3).sort_values(["subject", "time"])
    return np.r_[pd.concat(tables)[["lower", "upper"]].to_numpy().ravel(), simulated.value]


@pytest.mark.parametrize("kind", ["plain", "two levels"])
def test_seeded_draws_do_not_depend_on_the_roots(kind):
    assert_allclose(seeded(with_other_roots(fitted(kind))), seeded(fitted(kind)), atol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "smooth", "two levels"])
def test_seeded_draws_do_not_depend_on_the_order_of_rows(kind):
    method, table, options = CASES[kind]
    shuffled = method(table.sample(frac=1, random_state=1), varying="arm", **options)
    assert_allclose(seeded(shuffled), seeded(fitted(kind)), atol=1e-3)


def test_simultaneous_intervals_do_not_depend_on_the_root():
    fit = jm.fit(NORMAL.assign(arm=NORMAL.subject % 4), varying="C(arm)", **SIZES)
    assert_frame_equal(with_other_roots(fit).contrast("arm", times=TIMES), fit.contrast("arm", times=TIMES))


@pytest.mark.parametrize("kind", ["plain", "two levels, smooth"])
def test_a_correction_cut_to_size_gives_nearly_the_same_intervals(kind, monkeypatch):
    def widths(fit):
        tables = fit.mean_curve(at=B), fit.difference(B, A), fit.predict(CASES[kind][1])
        return np.concatenate([table.upper - table.lower for table in tables])

    whole = widths(fitted(kind))
    n_errors = len(correction.variance_errors(record_of(fitted(kind))).sd)
    monkeypatch.setattr(correction, "AXES_NUMBERS", n_errors * (n_errors - 3))
    monkeypatch.setattr(correction, "POOLED_NUMBERS", 10 * 4 * 10)
    record = record_of(fitted(kind))
    cut = widths(jm.Fit(replace(record, robust=record.robust and replace(record.robust))))
    assert 1e-6 < np.abs(cut / whole - 1).max() < 0.05


def test_pooling_in_steps_equals_pooling_at_once(monkeypatch):
    fit = jm.fit(family_cases.study("censored", 900).drop(columns="side"), **SIZES)
    at_once = fit.group_means(times=TIMES)
    monkeypatch.setattr(correction, "NUMBERS_AT_ONCE", 1000)
    assert_frame_equal(jm.Fit(replace(record_of(fit))).group_means(times=TIMES), at_once, rtol=1e-8)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("n", [3, 8])
def test_a_balanced_study_gets_the_t_tests_interval(n, reml):
    rng = np.random.default_rng(n)
    values = 3 * rng.normal(size=(2, n, 1)) + rng.normal(size=(2, n, 5))
    arm, subject, time = np.indices(values.shape).reshape(3, -1)
    table = pd.DataFrame({"subject": n * arm + subject, "time": time, "value": values.ravel(), "arm": arm})
    sizes, means = dict(mean_basis=2, random_basis=1, reml=reml), values.mean(axis=2)
    one, both = jm.fit(table[arm == 0], **sizes), jm.fit(table, **sizes, varying="C(arm)")
    for found, test in [
        (one.mean_curve([2]), stats.ttest_1samp(means[0], 0)),
        (both.contrast("arm", times=[2]), stats.ttest_ind(means[1], means[0])),
    ]:
        assert found[["lower", "upper"]].iloc[0].tolist() == pytest.approx(test.confidence_interval(), 1e-5)
