from functools import cache

import dense
import family_cases
import nested_cases
import numpy as np
import pandas as pd
import pytest
from designs import assert_close, irregular
from scipy import optimize, stats

import jaxmixed as jm
from jaxmixed.inference.curves.reference_shape import _misfit

SIZES = dict(mean_basis=5, random_basis=4, domain=(0, 1))
TABLE = irregular(400)


@cache
def fitted():
    return jm.fit(TABLE, **SIZES, reml=True)


def conditional(times, history=None):
    """The dense mean and standard deviation of measurements."""
    fit = fitted()

    def designs(times):
        return dense.bspline(times, 5, 0, 1), dense.bspline(times, 4, 0, 1)

    own = None if history is None else (*designs(history.time), history.value.to_numpy())
    everyone = dense.split(TABLE.subject, *designs(TABLE.time), TABLE.value)
    mean, cov = dense.condition(everyone, fit.random_cov, fit.noise_var, *designs(times), own)
    return mean, np.sqrt(cov.diagonal() + fit.noise_var)


def skewed(seed, n=500):
    rng = np.random.default_rng(seed)
    subject, time = np.repeat(np.arange(n), 4), rng.random(4 * n)
    value = 10 + 3 * time + (1 + time) * rng.gamma(2, 1, n)[subject] + rng.normal(0, 0.3, 4 * n)
    return pd.DataFrame({"subject": subject + seed * n, "time": time, "value": value})


def test_normal_centiles_equal_dense_formulas():
    mean, sd = conditional([0.2, 0.7])
    table = fitted().centiles([0.2, 0.7], [0.03, 0.5, 0.9])
    assert table.time.tolist() == [0.2] * 3 + [0.7] * 3 and table.probability.tolist() == [0.03, 0.5, 0.9] * 2
    z = (table.estimate.to_numpy().reshape(2, 3) - mean[:, None]) / sd[:, None]
    np.testing.assert_allclose(z, [stats.norm.ppf([0.03, 0.5, 0.9])] * 2, atol=0.02)


def test_z_scores_equal_dense_formulas_and_never_use_the_row_itself():
    rows = TABLE.query("subject == 7").sort_values("time")
    new = pd.DataFrame({"subject": 7, "time": [0.5], "value": [rows.value.mean()]})
    mean, sd = conditional([0.5], rows)
    (ours,) = fitted().z_scores(new).itertuples()
    assert (ours.expected, ours.z) == pytest.approx((mean[0], (ours.value - mean[0]) / sd[0]), rel=0.02)
    expected = [
        conditional([row.time], rows.iloc[:k] if k else None) for k, row in enumerate(rows.itertuples())
    ]
    mean, sd = np.array(expected)[..., 0].T
    renamed = rows.assign(subject=-1).iloc[::-1]
    for table in (fitted().z_scores(rows), fitted().z_scores(renamed, renamed).iloc[::-1]):
        assert table.index.equals(rows.index) and table.source.iloc[0] == "mean"
        np.testing.assert_allclose(table.z, (rows.value - mean) / sd, atol=0.03)


def test_a_row_without_a_value_keeps_its_place():
    table = fitted().z_scores(pd.DataFrame({"subject": 1, "time": [0.1, 0.2, 0.3], "value": [1, None, 2]}))
    assert table.z.isna().tolist() == [False, True, False]


@pytest.mark.parametrize("options", [{}, {"transform": "log"}])
def test_skewed_centiles_hold_on_new_subjects_and_invert_the_scores(options, tmp_path):
    fit, new = jm.smooth(skewed(0), domain=(0, 1), **options), skewed(1, 4000)
    beyond = {shape: fit.z_scores(new, shape=shape).population_centile for shape in ("auto", "model")}
    assert np.mean(beyond["model"] < 0.03) < 0.015
    assert 0.015 < np.mean(beyond["auto"] < 0.03) < 0.045 and 0.015 < np.mean(beyond["auto"] > 0.97) < 0.045
    table = fit.centiles([0, 0.4, 1])
    scores = fit.z_scores(table.rename(columns={"estimate": "value"}).assign(subject=-1))
    np.testing.assert_allclose(scores.centile, table.probability, atol=1e-6)
    for subjects in (True, False):
        fit.save(tmp_path / "model", subjects=subjects)
        assert_close(jm.load(tmp_path / "model").centiles([0, 0.4, 1]).estimate, table.estimate, 1e-6)


def test_the_shapes_density_is_one_and_its_slopes_are_right():
    numbers, scores = np.array([0.2, -0.3, 0.4, 0.1]), np.linspace(-12, 12, 4001)
    density = np.exp(-_misfit(scores, numbers[None])[0]) / np.sqrt(2 * np.pi)
    assert np.trapezoid(density, scores) == pytest.approx(1)
    at = np.array([1.3])
    expected = optimize.approx_fprime(numbers, lambda x: _misfit(at, x[None])[0][0])
    assert_close(_misfit(at, numbers[None])[1][0], expected, 1e-5)


def test_centiles_of_counts_equal_a_sum_over_the_curve():
    fit = jm.fit(family_cases.study("poisson", 300), **family_cases.OPTIONS["poisson"], **family_cases.LINES)
    line = family_cases.lines([0.3])[0]
    eta = line @ fit.mean_coef + np.sqrt(line @ fit.random_cov @ line) * stats.norm.ppf(
        (np.arange(4000) + 0.5) / 4000
    )
    cdf = stats.poisson.cdf(np.arange(200)[:, None], 4 * np.exp(eta)).mean(axis=1)
    assert (
        fit.centiles([0.3], [0.1, 0.5, 0.75], size=4).estimate.tolist()
        == np.searchsorted(cdf, [0.1, 0.5, 0.75]).tolist()
    )
    score = fit.z_scores(pd.DataFrame({"subject": [-1], "time": 0.3, "value": 15, "size": 4}))
    assert score.centile[0] == pytest.approx(cdf[14:16].mean(), abs=2e-3)
    with pytest.raises(jm.DataError, match="size="):
        fit.centiles()


def test_sequential_scores_of_two_levels_are_standard_and_independent():
    def study(seed):
        return nested_cases.days(120, seed, fewest_days=2, fewest_rows=4).assign(
            subject=lambda t: t.subject + 1000 * seed
        )

    fit, new = jm.smooth(study(0), within="day"), study(1).sort_values(["subject", "day", "time"])
    z = fit.z_scores(new, new).z
    assert abs(z.mean()) < 0.1 and 0.92 < z.std() < 1.08 and abs(z.autocorr()) < 0.08


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(probabilities=[3, 97]), "0.03"),
        (dict(size=3), "neither"),
        (dict(times=[2]), "domain"),
        (dict(shape="lms"), "shape"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jm.DataError, match=message):
        fitted().centiles(**options)
