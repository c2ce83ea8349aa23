"""The answers of a fit hold together for families at two levels, and for the smallest bases."""

from functools import cache

import nested_cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmixed as jm

DAYS = nested_cases.days(14, fewest_days=2, fewest_rows=4)
TRIALS = 1 + DAYS.index % 5
TABLE = DAYS.assign(
    trials=TRIALS,
    successes=np.random.default_rng(0).binomial(TRIALS, 1 / (1 + np.exp(2 - DAYS.truth))),
    side=-1 * (DAYS.value < 1),
    limited=DAYS.value.clip(1),
)
NESTED = dict(within="day", mean_basis=4, random_basis=2, within_basis=1)
OPTIONS = {
    "intercept": dict(mean_basis=1, random_basis=1),
    "lines": dict(mean_basis=2, random_basis=2),
    "nested trials": NESTED | dict(value="successes", family="binomial", trials="trials"),
    "nested limits": NESTED | dict(value="limited", censored="side"),
    "nested known": NESTED | dict(random_cov=1.0, within_cov=0.5, noise_var=0.2),
}
SHOWN = ["estimate", "se", "lower", "upper"]


@cache
def fitted(kind):
    return jm.fit(TABLE, varying="arm", **OPTIONS[kind])


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_history_gives_what_the_same_rows_gave_in_the_fit(kind, tmp_path):
    fit, new = fitted(kind), pd.concat([TABLE.head(30), TABLE.head(5).assign(day=99)])
    fit.save(tmp_path / "bare", subjects=False)
    # At two levels, a history of some days is joined with the subject's others.
    some = TABLE[TABLE.day == 0] if fit.within_basis else TABLE
    for within in (True, False):
        expected = fit.predict(new, within=within)[SHOWN]
        for model, history in ((fit, some), (jm.load(tmp_path / "bare"), TABLE)):
            assert_allclose(model.predict(new, history, within=within)[SHOWN], expected, atol=2e-3)


@pytest.mark.parametrize("kind", OPTIONS)
def test_simulated_subjects_average_to_the_mean_and_have_standard_scores(kind):
    fit = fitted(kind)
    drawn = fit.simulate(dict(time=[0.5], day=0, arm="a", trials=20), n_subjects=3000, seed=0)
    average = fit.mean_curve([0.5], at={"arm": "a"}, average="mean").estimate[0]
    assert drawn.truth.mean() == pytest.approx(average, abs=4 * drawn.truth.std() / 3000**0.5)
    z = fit.z_scores(drawn.assign(subject=drawn.subject + 100), shape="model").population_z
    assert abs(z.mean()) < 0.1 and 0.7 < z.std() < 1.02


@pytest.mark.parametrize("kind", ["intercept", "nested trials"])
def test_features_tests_resampling_and_the_report(kind, tmp_path):
    fit = fitted(kind)
    areas = fit.features("average", over=(0.499, 0.501))
    at = areas[["subject"]].assign(time=0.5, arm=np.where(areas.subject % 2, "b", "a"))
    assert_allclose(areas.estimate, fit.predict(at).estimate, atol=1e-3)
    assert 0.05 < fit.test().p_value["arm"] < 1  # the arms do not differ
    refits = fit.bootstrap(lambda refit: refit.mean_coef[0], n=10)
    assert refits.n_failed == 0 and 0.4 < refits.se / fit.mean_cov[0, 0] ** 0.5 < 2
    fit.report(tmp_path / "report.html")
    assert ("from one day to another" in (tmp_path / "report.html").read_text("utf-8")) == (
        kind != "intercept"
    )


def test_known_variances_leave_no_interval_for_their_share_and_must_agree_for_a_test():
    fit = fitted("nested known")
    shares = fit.variance_shares([0.2, 0.9])
    assert shares.lower.equals(shares.share) and shares.upper.equals(shares.share)
    for within_cov, note in ((0.5, "chi-squared"), (0.6, "known variances must be the same")):
        smaller = jm.fit(TABLE, **OPTIONS["nested known"] | dict(within_cov=within_cov))
        assert note in jm.compare(smaller, fit).note.iloc[1]


def test_a_derivative_needs_every_basis_to_have_it():
    with pytest.raises(jm.DataError, match="degree 1 have no derivative 2"):
        jm.fit(TABLE, mean_basis=6, random_basis=1, degree=1).mean_curve(derivative=2)
