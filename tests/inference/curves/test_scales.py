"""Curves in the data's units: medians and means, derivatives, ratios, and new measurements."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from family_cases import OPTIONS, study
from scipy import stats

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted.means import Means
from jaxmixed.reporting.plots.residuals import left_out

CASES = OPTIONS | {
    "log": dict(transform="log"),
    "sqrt": dict(transform="sqrt"),
    "power": dict(transform=0.3),
    "censored": dict(transform="log", censored="side"),
}
TIMES, A, B = np.array([0.2, 0.5, 0.8]), {"arm": "a"}, {"arm": "b"}
each_case = pytest.mark.parametrize("case", CASES)


@cache
def fitted(case):
    table = study(case if case in OPTIONS else "censored", 100, visits=(6, 12))
    if "transform" in CASES[case]:
        table["value"] = np.exp(table.value)
    return table, jm.fit(table, **CASES[case], mean_basis=5, random_basis=4, varying="arm", domain=(0, 1))


@each_case
def test_the_mean_and_the_median_are_those_of_simulated_subjects(case):
    fit = fitted(case)[1]
    drawn = fit.simulate(pd.DataFrame({"time": TIMES} | A), n_subjects=60_000, seed=0).groupby("time")
    np.testing.assert_allclose(fit.mean_curve(TIMES, at=A).estimate, drawn.truth.median(), rtol=0.02)
    if case != "censored":
        average = fit.mean_curve(TIMES, at=A, average="mean")
        # The average follows the subjects that were seen, so it is the model's only within its own error.
        assert (np.abs(average.estimate - drawn.value.mean().to_numpy()) < average.se).all()
        normal = jm.Fit(replace(record_of(fit), means=Means(marginal=False)))
        np.testing.assert_allclose(
            normal.mean_curve(TIMES, at=A, average="mean").estimate, drawn.value.mean(), rtol=0.02
        )
        np.testing.assert_allclose(
            fit.predict({"time": TIMES} | A, average="mean").estimate, average.estimate
        )


@pytest.mark.parametrize("case", ["log", "binary"])
def test_the_error_of_an_average_is_the_bootstraps(case):
    fit = fitted(case)[1]
    found = fit.bootstrap(
        lambda each: each.mean_curve(TIMES, average="mean", uncertainty="plugin").estimate, 60
    )
    assert np.mean(fit.mean_curve(TIMES, average="mean").se / found.se) == pytest.approx(1, abs=0.2)


@each_case
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_are_those_of_the_curves_in_the_datas_units(case, order):
    fit, times = fitted(case)[1], TIMES + 0.05
    for curve in (
        lambda at, k: fit.mean_curve(at, derivative=k),
        lambda at, k: fit.difference(A, B, at, derivative=k, ratio=False),
        lambda at, k: fit.predict({"subject": 3, "time": at, "size": 3} | A, derivative=k),
    ):
        rise = (curve(times + 1e-5, order - 1).estimate - curve(times - 1e-5, order - 1).estimate) / 2e-5
        np.testing.assert_allclose(curve(times, order).estimate, rise, rtol=1e-5, atol=1e-7)


def test_the_error_of_a_derivative_is_that_of_draws():
    fit = fitted("log")[1]
    design = record_of(fit).model.mean.basis
    coef = np.random.default_rng(0).multivariate_normal(fit.mean_coef[:5], fit.mean_cov[:5, :5] / 1e4, 20_000)
    rates = np.exp(coef @ design(TIMES).T) * (coef @ design(TIMES, 1).T)
    np.testing.assert_allclose(
        fit.mean_curve(TIMES, derivative=1, uncertainty="plugin").se, 100 * rates.std(axis=0), rtol=0.03
    )


@pytest.mark.parametrize(
    ("case", "measure"), [("poisson", "ratio"), ("binary", "odds ratio"), ("sqrt", "difference")]
)
@pytest.mark.parametrize("average", ["median", "mean"])
def test_groups_are_compared_in_the_natural_way(case, measure, average):
    fit = fitted(case)[1]
    a, b = (fit.mean_curve(TIMES, at=at, average=average).estimate for at in (A, B))
    expected = {"ratio": a / b, "odds ratio": a / (1 - a) * (1 - b) / b, "difference": a - b}[measure]
    found = fit.difference(A, B, TIMES, average=average)
    assert found.attrs["measure"] == measure
    np.testing.assert_allclose(found.estimate, expected)
    np.testing.assert_allclose(fit.difference(A, B, TIMES, average=average, ratio=False).estimate, a - b)


@pytest.mark.parametrize("case", ["poisson", "negative_binomial", "binomial"])
def test_limits_for_a_new_count_are_its_quantiles(case):
    fit, size = fitted(case)[1], 1 if case == "negative_binomial" else 40
    new = pd.DataFrame({"time": TIMES, "size": size} | A)
    drawn = fit.simulate(new, n_subjects=40_000, seed=0).groupby("time").value
    found = fit.predict(new, level=0.8, interval="observation", uncertainty="plugin")
    per = size if case == "binomial" else 1
    np.testing.assert_allclose(found.lower * per, drawn.quantile(0.1), rtol=0.04, atol=1)
    np.testing.assert_allclose(found.upper * per, drawn.quantile(0.9), rtol=0.04, atol=1)
    np.testing.assert_allclose(found.se * per, drawn.std(), rtol=0.08)


@pytest.mark.parametrize("case", OPTIONS)
def test_quantile_residuals_are_normal_and_the_plots_are_in_the_datas_units(case):
    table, fit = fitted(case)
    assert stats.kstest(left_out(record_of(fit))[1], "norm").pvalue > 0.01
    assert fit.plot_residuals()[0].get_ylabel() == "quantile residual"
    marks = np.concatenate([each.get_offsets()[:, 1] for each in fit.plot().collections[1:]])
    np.testing.assert_allclose(np.sort(marks), np.sort(table.value / table.get("size", 1)))
    assert fit.plot_difference(A, B).get_yscale() == "log"


def test_the_full_uncertainty_widens_a_counts_interval():
    table, fit = fitted("poisson")
    usual, full = (fit.predict(table.head(5), uncertainty=u, replicates=19) for u in ("corrected", "full"))
    assert (full.upper >= usual.upper).all() and (full.upper < 1.3 * usual.upper).all()


def test_the_report_says_what_its_curves_are(tmp_path):
    fitted("censored")[1].report(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())
    assert all(words in page for words in ("is a median", "triangles", "excludes one", "log(value)"))


@pytest.mark.parametrize(
    ("case", "call", "words"),
    [
        ("log", lambda fit: fit.mean_curve(derivative=1, average="mean"), "cannot be combined"),
        ("sqrt", lambda fit: fit.difference(A, B, ratio=True), "ratio=True needs"),
        ("log", lambda fit: fit.mean_curve(scale="log"), "scale must be"),
        ("poisson", lambda fit: fit.noise_variance([0.5]), "follows the curve"),
        ("poisson", lambda fit: fit.predict({"time": [0.5], "size": -1} | A), "exposure at row 0"),
    ],
)
def test_refusals(case, call, words):
    with pytest.raises(jm.DataError, match=words):
        call(fitted(case)[1])


@each_case
def test_a_sound_average_is_not_warned_of(case):
    fit = fitted(case)[1]
    with warnings.catch_warnings(action="error", category=jm.FitWarning):
        assert np.isfinite(fit.mean_curve(average="mean").upper).all()


def test_an_average_of_normal_subjects_far_above_the_datas_is_warned_of_and_left_out_of_the_plot():
    table = study("poisson", 80, visits=(8, 12))
    table["value"] = np.random.default_rng(0).poisson(30 * (table.subject % 2))
    fit = jm.fit(table, family="poisson", mean_basis=2, random_basis=2, degree=1)
    assert fit.mean_curve([0.5], average="mean").estimate[0] == pytest.approx(15, rel=0.03)
    fit = jm.Fit(replace(record_of(fit), means=Means(marginal=False)))  # as from a file of format 2
    with pytest.warns(jm.FitWarning, match="over twice that of the measurements"):
        fit.mean_curve(average="mean")
    assert fit.plot().get_ylim()[1] < 60
