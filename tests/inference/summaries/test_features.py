from functools import cache

import dense
import family_cases
import nested_cases
import numpy as np
import pandas as pd
import pytest
from designs import assert_close
from scipy import integrate

import jaxmixed as jm
from jaxmixed.inference.summaries.landmarks import first_crossing, peaks

FINE, LIMITS = np.linspace(0, 1, 801), ["estimate", "lower", "upper"]


def humps(n=150, seed=0):
    """Curves of the model with six functions, which peak near the middle. Also their values at FINE."""
    rng = np.random.default_rng(seed)
    coef = [-6, 0, 6, 6, 0, -6] + rng.normal(0, 1, (n, 6))
    subject, time = np.repeat(np.arange(n), 9), rng.random(9 * n)
    value = np.sum(dense.bspline(time, 6, 0, 1) * coef[subject], axis=1) + rng.normal(0, 0.4, 9 * n)
    table = pd.DataFrame(
        {"subject": subject, "time": time, "value": value, "arm": np.where(subject % 2, "b", "a")}
    )
    return table, coef @ dense.bspline(FINE, 6, 0, 1).T


@cache
def fitted():
    return jm.fit(humps()[0], mean_basis=6, random_basis=6, domain=(0, 1), reml=True)


def of(table, name):
    return table[table.feature == name].reset_index(drop=True)


def curves(fit, keys, times=FINE, **options):
    rows = keys.merge(pd.DataFrame({"time": times}), how="cross")
    return fit.predict(rows, **options).estimate.to_numpy().reshape(len(keys), -1)


def test_landmarks_of_known_curves():
    times = np.sort(np.r_[0, 1, np.random.default_rng(0).random(20)])
    top = peaks(np.array([2 - (times - 0.437) ** 2, times]), times, False)
    np.testing.assert_allclose([top.value, top.time], [[2, 1], [0.437, 1]])
    assert top.inside.tolist() == [True, False]
    lines = np.array([[2 * times, 0 * times, times + 1]])
    np.testing.assert_allclose(
        first_crossing(lines, times, 0.5, np.array([True]), False), [[0.25, np.inf, 0]]
    )


def test_intervals_equal_those_of_dense_draws_but_for_the_doubt_about_the_variances():
    fit, (table, _) = fitted(), humps()
    F, grid = dense.bspline(table.time, 6, 0, 1), dense.bspline(FINE, 6, 0, 1)
    mean, cov = dense.condition(
        dense.split(table.subject, F, F, table.value), fit.random_cov, fit.noise_var, np.eye(6), np.eye(6), 3
    )
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, 20_000) @ grid.T
    ours = fit.features(threshold=3, draws=20_000).query("subject == 3").set_index("feature")
    for name, drawn in (
        ("peak", draws.max(axis=1)),
        ("peak_time", FINE[draws.argmax(axis=1)]),
        ("area", integrate.simpson(draws, x=FINE)),
        ("crossing_time", FINE[(draws >= 3).argmax(axis=1)]),
    ):
        expected = np.quantile(drawn, [0.5, 0.025, 0.975])
        np.testing.assert_allclose(
            ours.loc[name, LIMITS].astype(float), expected, atol=0.05 * np.ptp(expected)
        )


@pytest.mark.parametrize("maker", [fitted, lambda: jm.smooth(humps()[0], domain=(0, 1))])
def test_intervals_cover_the_truth(maker):
    table, truth = maker().features(), humps()[1]
    for name, true in (
        ("peak", truth.max(axis=1)),
        ("peak_time", FINE[truth.argmax(axis=1)]),
        ("average", truth.mean(axis=1)),
    ):
        own = of(table, name)
        assert 0.9 <= np.mean((own.lower <= true) & (true <= own.upper)) <= 0.99, name


def test_what_may_not_exist_is_marked():
    fit = fitted()
    edge = fit.features(["peak", "peak_time"], over=(0, 0.2))
    assert (
        edge.estimate.isna().all() and set(edge.note) == {"at the edge"} and (edge.lower <= edge.upper).all()
    )
    crossing = fit.features("crossing_time", threshold=5.5)
    assert set(crossing.note) == {"", "may never cross", "does not cross"}
    assert crossing.estimate.isna().equals(crossing.note == "does not cross")
    assert np.isinf(crossing.upper).equals(crossing.note != "")
    assert set(fit.features("crossing_time", threshold=-9, direction="up").note) == {"crossed before"}
    down = fit.features("crossing_time", threshold=2.5, over=(0.5, 1), direction="down")
    assert (down.estimate.dropna() > 0.6).all() and down.estimate.notna().mean() > 0.9


def test_a_history_gives_the_same_whatever_else_is_asked_and_the_seed_decides():
    fit, rows = fitted(), humps()[0].query("subject in (5, 9)")
    own = fit.features().query("subject in (5, 9)")
    np.testing.assert_allclose(
        fit.features(history=rows.assign(subject=rows.subject + 900))[LIMITS], own[LIMITS], rtol=1e-6
    )
    assert not fit.features(history=rows, seed=1).equals(fit.features(history=rows))


@pytest.mark.parametrize("derivative", [0, 1])
@pytest.mark.parametrize("kind", ["log", "poisson", "covariates"])
def test_averages_are_those_of_the_predicted_curves(kind, derivative):
    table, sizes = humps(40)[0], dict(mean_basis=6, random_basis=4, domain=(0, 1))
    if kind == "log":
        fit = jm.fit(table.assign(value=np.exp(table.value / 5)), transform="log", **sizes)
    elif kind == "poisson":
        fit = jm.fit(
            table.assign(value=np.random.default_rng(0).poisson(np.exp(4 + table.value / 5))),
            family="poisson",
            **sizes,
        )
    else:
        fit = jm.fit(
            table.assign(age=table.subject % 7, value=table.value + table.subject % 7),
            varying="arm",
            covariates="age",
            **sizes,
        )
    keys = pd.DataFrame({"subject": range(40), "arm": ["a", "b"] * 20, "age": np.arange(40) % 7})
    expected = integrate.simpson(curves(fit, keys, FINE[:401], derivative=derivative), x=FINE[:401]) / 0.5
    assert_close(fit.features("average", over=(0, 0.5), derivative=derivative).estimate, expected, 0.01)


@pytest.mark.parametrize("offset, transform", [(0, None), (1e7, None), (20, "log")])
def test_many_curves_get_nearly_the_same_with_fewer_draws(offset, transform):
    table = humps(2100)[0].assign(value=lambda t: t.value + offset, time=lambda t: t.time + 2000)
    fit, names = (
        jm.fit(table, mean_basis=6, random_basis=6, transform=transform),
        ["peak", "peak_time", "area", "crossing_time"],
    )
    few = fit.features(names, threshold=offset + 1, history=table.query("subject < 50"))
    many = fit.features(names, threshold=offset + 1).query("subject < 50")
    errors = (many[LIMITS] - few[LIMITS]).div(few.upper - few.lower, axis=0).abs()
    assert errors.mean().max() < 0.03 and errors.estimate.max() < 0.05


def test_both_levels():
    table = nested_cases.days(12, most_rows=15, fewest_rows=6, fewest_days=2)
    fit = jm.fit(table, within="day", mean_basis=5, random_basis=4, varying="arm")
    for within, keys in ((False, ["subject"]), (True, ["subject", "day"])):
        areas = fit.features("area", within=within)
        labels = areas[keys].merge(table[["subject", "arm"]].drop_duplicates())
        assert_close(areas.estimate, integrate.simpson(curves(fit, labels, within=within), x=FINE), 1e-5)
        narrow = fit.features("average", within=within, over=(0.4999, 0.5001))
        assert_close(narrow[LIMITS], fit.predict(labels.assign(time=0.5), within=within)[LIMITS], 0.02)
        given = fit.features("area", within=within, history=table.query("subject == 4"))
        assert_close(
            given[LIMITS].sort_values("estimate"),
            areas.query("subject == 4")[LIMITS].sort_values("estimate"),
            0.01,
        )


def test_a_peak_at_midnight_is_not_split():
    rng = np.random.default_rng(0)
    subject, time = np.repeat(np.arange(30), 12), rng.uniform(0, 24, 360)
    value = 3 * np.cos(np.pi * (time - rng.normal(0, 0.5, 30)[subject]) / 12) + rng.normal(0, 0.4, 360)
    fit = jm.fit(
        pd.DataFrame({"subject": subject, "time": time, "value": value}),
        period=24,
        mean_basis=8,
        random_basis=5,
    )
    top = fit.features("peak_time")
    assert set(top.note) == {""} and (top.upper - top.lower).max() < 4
    assert np.abs((top.estimate + 12) % 24 - 12).max() < 2
    up = fit.features("crossing_time", threshold=0, direction="up")
    assert set(up.note) == {""} and np.abs(up.estimate - 18).max() < 2
    assert fit.mean_features("peak_time", over=(20, 4)).estimate[0] == pytest.approx(24, abs=0.6)


def test_groups_means():
    fit = jm.fit(humps()[0], mean_basis=6, random_basis=4, varying="arm", domain=(0, 1))
    table, curve = (
        fit.mean_features(by="arm", over=(0, 1)).query("arm == 'b'"),
        fit.mean_curve(FINE, at={"arm": "b"}).estimate,
    )
    assert of(table, "peak").estimate[0] == pytest.approx(curve.max(), abs=0.01)
    assert of(table, "peak_time").estimate[0] == pytest.approx(FINE[curve.argmax()], abs=0.003)
    assert_close(
        of(table, "area")[LIMITS], fit.group_means([{"arm": "b"}], over=(0, 1), summary="area")[LIMITS], 2e-3
    )


def test_a_covariate_that_was_left_out_changes_nothing():
    fit = jm.fit(
        humps()[0].assign(site=1.0), covariates="site", mean_basis=6, random_basis=6, domain=(0, 1), reml=True
    )
    assert_close(fit.features("area")[LIMITS], fitted().features("area")[LIMITS], 1e-5)


def test_dates_get_columns_of_their_own():
    table = humps(30)[0]
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((200 * table.time).round(), "D")
    found = jm.fit(table, mean_basis=6, random_basis=4).mean_features(["peak", "peak_time"])
    assert (
        pd.isna(found.estimate_date[0]) and abs(found.estimate_date[1] - pd.Timestamp("2024-04-10")).days < 10
    )


def test_probabilities_stay_between_zero_and_one():
    fit = jm.fit(family_cases.study("binary"), family="binomial", **family_cases.LINES)
    limits = fit.features("average")[LIMITS].to_numpy()
    assert limits.min() > 0 and limits.max() < 1


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(names="top"), "Each feature"),
        (dict(names="crossing_time"), "go together"),
        (dict(names="peak", threshold=1), "go together"),
        (dict(threshold=np.nan), "threshold"),
        (dict(over=(0.5, 0.5)), "the earlier first"),
        (dict(over=(0, 3)), "domain"),
        (dict(within=True), "within"),
        (dict(derivative=7), "derivative"),
        (dict(draws=3), "draws"),
        (dict(level=95), "level"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jm.DataError, match=message):
        fitted().features(**options)
