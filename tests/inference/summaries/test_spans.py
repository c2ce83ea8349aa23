"""Means and areas over a span under a link, and the time that curves spend beyond a level."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm

SUBJECT, TIME = np.repeat(np.arange(24), 11), np.tile(np.arange(11.0), 24)
ROWS = pd.DataFrame({"subject": SUBJECT, "time": TIME, "arm": np.where(SUBJECT % 2, "b", "a")})
FINE = np.linspace(0, 10, 4001)


@cache
def on_logs():
    rng = np.random.default_rng(0)
    eta = (1 + SUBJECT % 2) * np.sin(TIME * np.pi / 5) + rng.normal(0, 0.3, 24)[SUBJECT]
    rows = ROWS.assign(value=np.exp(eta + rng.normal(0, 0.2, len(eta))))
    return jm.fit(rows, varying="arm", transform="log", mean_basis=5, random_basis=2)


def test_the_mean_over_a_span_is_the_area_over_its_length():
    fit, asked = on_logs(), dict(over=(0, 10), average="mean")
    curves = [fit.mean_curve(FINE, at={"arm": arm}, average="mean").estimate for arm in "ab"]
    a, b = np.trapezoid(curves, FINE) / 10
    means, areas = fit.group_means("arm", **asked), fit.group_means("arm", summary="area", **asked)
    np.testing.assert_allclose(means.estimate, [a, b], rtol=1e-5)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(areas[columns], 10 * means[columns])
    assert fit.contrast("arm", **asked).estimate[0] == pytest.approx(b / a, rel=1e-5)
    assert fit.contrast("arm", ratio=False, **asked).estimate[0] == pytest.approx(b - a, rel=1e-5)
    assert "over_time" not in means


def test_a_geometric_mean_says_so():
    fit = on_logs()
    logs = np.trapezoid(fit.mean_curve(FINE, at={"arm": "a"}, scale="model").estimate, FINE) / 10
    means = fit.group_means("arm", over=(0, 10))
    assert means.estimate[0] == pytest.approx(np.exp(logs), rel=1e-5)
    assert means.over_time[0] == fit.contrast("arm", over=(0, 10)).over_time[0] == "geometric mean"


@pytest.mark.parametrize("average", ["median", "mean"])
def test_the_area_under_a_probability_keeps_to_its_range(average):
    rare = np.isin(np.arange(len(ROWS)), [8, 45, 82, 130])
    rows = ROWS.assign(value=(rare != (ROWS.arm == "b")).astype(int))
    fit = jm.fit(rows, family="binomial", covariates="arm", mean_basis=1, random_basis=1)
    areas = fit.group_means("arm", over=(0, 10), summary="area", average=average, level=0.999)
    assert np.all((areas.lower > 0) & (areas.upper < 10))
    assert fit.contrast("arm", over=(0, 10), summary="area", average=average, level=0.999).upper[0] <= 10


def test_times_above_and_below_a_level():
    fit, names = on_logs(), ["time_above", "time_below"]
    found = fit.features(names, threshold=1.5).set_index(["feature", "subject"])
    above, below = found.loc["time_above"], found.loc["time_below"]
    grid = ROWS[["subject", "arm"]].drop_duplicates().merge(pd.DataFrame({"time": FINE}), how="cross")
    curves = fit.predict(grid)
    np.testing.assert_allclose(
        above.estimate, 10 * (curves.estimate > 1.5).groupby(curves.subject).mean(), atol=0.05
    )
    np.testing.assert_allclose(
        above[["estimate", "lower", "upper"]], 10 - below[["estimate", "upper", "lower"]]
    )
    assert np.all(above.upper > above.estimate)
    of_mean = fit.mean_features("time_above", "arm", threshold=1.5).iloc[1]
    assert of_mean.estimate == pytest.approx(
        10 * np.mean(fit.mean_curve(FINE, at={"arm": "b"}).estimate > 1.5), abs=0.02
    )
    assert of_mean.lower < of_mean.estimate < of_mean.upper
    assert list(fit.mean_features(names, threshold=1e6).estimate) == [0, 10]
    with pytest.raises(jm.DataError, match="threshold"):
        fit.features("time_above")
