import json
import warnings
from datetime import timedelta

import dense
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.interpolate import BSpline

import jaxmixed as jm
from jaxmixed.cli import main

DAYS = np.array([0, 1, 2, 3, 7, 14, 30, 90, 180, 365.0])
KNOTS = [2, 10, 60]
START = pd.Timestamp("2024-03-01")
CYCLE = dict(period=24, mean_basis=6, random_basis=3)


def with_subjects(times, shape):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(len(times)), times.shape[1])
    level, size = rng.normal([0, 5], 1, (len(times), 2))[subject].T
    value = level + size * shape(times.ravel()) + rng.normal(0, 0.3, times.size)
    return pd.DataFrame(
        dict(subject=subject, time=times.ravel(), value=value, arm=subject % 2, weight=1 + subject % 3)
    )


def recovery(days):
    return np.exp(-np.log1p(days) / 2)


def rhythm(hours):
    return np.sin(2 * np.pi * hours / 24)


SURGERY = with_subjects(np.tile(DAYS, (30, 1)), recovery)
HOURS = with_subjects(np.random.default_rng(1).integers(0, 288, (30, 12)) / 4 + 5, rhythm)


def test_given_knots_give_the_dense_likelihood_on_scipys_splines():
    fit = jm.fit(SURGERY, knots=KNOTS, random_basis=4)
    F, Z = (BSpline.design_matrix(DAYS, [0] * 4 + inner + [365] * 4, 3).toarray() for inner in (KNOTS, []))
    spanned = Z @ np.linalg.lstsq(Z, fit.covariance(DAYS).covariance)[0]
    np.testing.assert_allclose(spanned, fit.covariance(DAYS).covariance, atol=1e-9)
    subjects = [(F, Z, own.to_numpy()) for _, own in SURGERY.groupby("subject").value]
    assert fit.converged and fit.mean_basis == 7
    assert fit.loglik == pytest.approx(dense.loglik(subjects, fit.mean_coef, fit.random_cov, fit.noise_var))


def test_given_knots_imply_the_sizes():
    fit = jm.fit(SURGERY, knots=KNOTS)
    assert (fit.mean_basis, fit.random_basis) == (7, 7)
    assert jm.fit(SURGERY, knots=np.array([365, 60, 0, 10, 2]), mean_basis=7).loglik == fit.loglik
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The choice lies at the top")
        table = jm.select(SURGERY, knots=KNOTS).table
    assert list(zip(table.mean_basis, table.random_basis, strict=True)) == [(7, 4), (7, 5), (7, 6), (7, 7)]
    assert table.loglik.iloc[-1] == pytest.approx(fit.loglik)
    assert jm.select(HOURS, period=24, knots=[8, 40]).best.mean_basis == 3


def test_knots_and_period_in_the_users_kind_of_time():
    dated = SURGERY.assign(time=START + pd.to_timedelta(SURGERY.time, "D"))
    knots = ["2024-03-03", "2024-03-11", "2024-04-30"]
    assert jm.fit(dated, knots=knots).loglik == pytest.approx(jm.fit(SURGERY, knots=KNOTS).loglik)
    timed, plain = HOURS.assign(time=START + pd.to_timedelta(HOURS.time, "h")), jm.fit(HOURS, **CYCLE)
    for day in ("24h", "1 day", 1, timedelta(days=1), pd.Timedelta(hours=24), np.timedelta64(1, "D")):
        fit = jm.fit(timed, **CYCLE | dict(period=day))
        assert fit.loglik == pytest.approx(plain.loglik)
    assert pd.Timestamp(fit.domain[0]) == START
    assert fit.mean_curve(["2031-07-09 06:00"]).estimate[0] == pytest.approx(
        plain.mean_curve([6]).estimate[0]
    )


@pytest.mark.parametrize(
    "options", [{}, dict(knots="visits"), dict(basis="fourier"), dict(domain=(-6, 18)), dict(degree=2)]
)
def test_times_are_taken_modulo_the_period(options, tmp_path):
    fit = jm.fit(HOURS, **CYCLE, **options)
    assert fit.loglik == pytest.approx(jm.fit(HOURS.assign(time=HOURS.time % 24), **CYCLE, **options).loglik)
    hours = np.linspace(-30, 100, 53)
    np.testing.assert_allclose(fit.mean_curve(hours).estimate, 5 * rhythm(hours), atol=0.7)
    for derivative in (0, 1):
        ends = fit.mean_curve(fit.domain[1] + np.array([-1e-7, 1e-7]), derivative=derivative).estimate
        assert ends[0] == pytest.approx(ends[1], abs=1e-5)
    fit.save(tmp_path / "model")
    own = HOURS[HOURS.subject == 3]
    later = own.assign(subject="new", time=own.time + 2400)
    np.testing.assert_allclose(
        jm.load(tmp_path / "model").predict(later, history=later).estimate, fit.fitted[own.index]
    )
    np.testing.assert_allclose(fit.covariance([3, 27]).correlation, 1)
    np.testing.assert_allclose(*(fit.simulate(own.assign(time=own.time + k), seed=1).value for k in (0, 48)))


def test_plots_fold_the_rows_into_one_cycle():
    fit, axes = jm.fit(HOURS, **CYCLE), Figure().subplots(1, 5)
    fit.plot(ax=axes[0])
    fit.plot_subjects([0], ax=axes[1:2])
    fit.plot_residuals(ax=axes[2:])
    for ax in axes[:3]:
        assert ax.dataLim.x0 >= 0 and 20 < ax.dataLim.x1 <= 24


def test_plots_follow_the_knots():
    drawn = jm.fit(SURGERY, knots=KNOTS).plot_mean(ax=Figure().subplots()).lines[0].get_xdata()
    assert np.sum(drawn < 2) == np.sum(drawn > 60) > 20


@pytest.mark.parametrize("layout", [dict(knots=KNOTS), dict(knots="visits", mean_basis=7), CYCLE])
@pytest.mark.parametrize(
    "options",
    [
        dict(reml=True),
        dict(rank="auto"),
        dict(varying="arm"),
        dict(mean_penalty="auto"),
        dict(mean_penalty=0.01, penalty_matrix="curvature"),
        dict(weights="weight"),
        dict(since_first=True),
    ],
)
def test_other_options_combine_with_knots_and_period(layout, options):
    table = HOURS if "period" in layout else SURGERY
    fit = jm.fit(table, **dict(random_basis=5) | layout, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.predict(table).estimate, fit.fitted)


def test_fourier_without_a_period_warns():
    with pytest.warns(jm.FitWarning, match="same at 5.25 as at 76.75.*period="):
        jm.fit(HOURS, basis="fourier", mean_basis=3, random_basis=3)
    for given in (dict(period=24), dict(domain=(0, 96))):
        assert "period" not in " ".join(
            jm.fit(HOURS, basis="fourier", mean_basis=3, random_basis=3, **given).notes
        )


@pytest.mark.parametrize("entry", [jm.fit, jm.select])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(knots="auto"), "knots must be 'equal', 'visits' or a list"),
        (dict(knots=3), "knots must be"),
        (dict(knots=[[1], [2, 3]]), "knots"),
        (dict(knots=[3, 400]), "between 0 and 365, but one is at 400"),
        (dict(knots=[3, 3]), "3 twice"),
        (dict(knots=[3, 27], period=24), "3 twice, modulo"),
        (dict(knots=[3, np.nan]), "missing"),
        (dict(knots=["2024-01-01"]), "'knots' holds dates"),
        (dict(knots=np.arange(1, 300)), "limit is 196"),
        (dict(knots=KNOTS, mean_basis=6), "mean_basis=6 contradicts knots, which give 7"),
        (dict(knots=KNOTS, random_basis=8), "random_basis=8 contradicts knots"),
        (dict(knots="visits", basis="fourier"), "basis='fourier' has none"),
        (dict(period=24, basis="gaussian"), "does not repeat"),
        (dict(period=24, domain=(0, 365)), "must be 24 long"),
        (dict(period=0), "period must be"),
        (dict(period=True), "period must be"),
        (dict(period="daily"), "period must be"),
        (dict(period=[12, 24]), "period must be"),
        (dict(period="24h"), "'period' holds durations"),
    ],
)
def test_refusals(entry, options, message):
    with pytest.raises(jm.DataError, match=message):
        entry(SURGERY, **options)


def test_a_refused_size_names_the_knots_that_would_do():
    with pytest.raises(jm.DataError, match='usable mean_basis is 6. With knots="visits" the data support'):
        jm.fit(SURGERY, mean_basis=9, random_basis=4)
    assert jm.fit(SURGERY, mean_basis=9, random_basis=4, knots="visits").converged
    with pytest.raises(jm.DataError, match="Give fewer knots"):
        jm.fit(SURGERY, knots=[200, 220, 240, 260, 280], random_basis=4)


def test_fit_needs_sizes_or_knots():
    with pytest.raises(jm.DataError, match="fit needs random_basis"):
        jm.fit(SURGERY, mean_basis=5, knots="visits")
    with pytest.raises(jm.DataError, match="limit for random_basis is 40"):
        jm.fit(SURGERY, knots=np.arange(1, 50))


def test_the_command_line(tmp_path, capsys):
    HOURS.to_csv(file := tmp_path / "hours.csv", index=False)
    flags = ["--period", "24", "--knots", "6,12,18", "--json", "--no-cache", "--out", str(tmp_path / "out")]
    assert main(["fit", str(file), *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["loglik"] == pytest.approx(jm.fit(HOURS, period=24, mean_basis=4, random_basis=4).loglik)
    curves, rows = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("subject_curves", "fitted"))
    assert (curves.time.min(), curves.time.max()) == (0, 24) and curves.within_visits.mean() > 0.7
    np.testing.assert_allclose(rows.time, HOURS.time)


def test_clock_times_may_pass_midnight_on_a_daily_cycle():
    hours, rng = np.tile([16, 20, 23, 2, 6, 9, 13], 12), np.random.default_rng(0)
    values = np.sin(hours * np.pi / 12) + rng.normal(size=12).repeat(7) + rng.normal(0, 0.2, 84)
    table = pd.DataFrame({"subject": np.arange(84) // 7, "time": [f"{h}:00" for h in hours], "value": values})
    sizes = dict(mean_basis=4, random_basis=4)
    assert "midnight" in " ".join(jm.fit(table, **sizes).notes)
    assert "midnight" not in " ".join(jm.fit(table, **sizes, period="24h").notes)
