"""basis="visits": what it equals without R, what it refuses, and what it says of the noise."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmixed as jm
from jaxmixed.cli import main

TRIAL = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "mmrm_trial.csv")
TRIAL = TRIAL.rename(columns={"id": "subject", "y": "value"})
WEEKS = [1, 2, 4, 8]
COMPLETE = TRIAL[TRIAL.groupby("subject").time.transform("size") == 4].query("arm != 'c'")


def visits(rows=TRIAL, **options):
    return jm.fit(rows, basis="visits", **{"varying": "arm", "reml": True} | options)


@pytest.mark.parametrize("method", [None, "satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("spread_by", [None, "arm"])
def test_complete_data_give_the_t_test_at_each_visit(spread_by, method):
    table = visits(COMPLETE, spread_by=spread_by).contrast("arm", method=method)
    a, b = (
        rows.pivot(index="subject", columns="time", values="value") for _, rows in COMPLETE.groupby("arm")
    )
    test = stats.ttest_ind(b, a, equal_var=spread_by is None)
    assert list(table.time) == WEEKS
    np.testing.assert_allclose(table.estimate / table.se, test.statistic, rtol=1e-4)
    np.testing.assert_allclose(table.df, test.df, rtol=1e-3 if method else 0.02)


def test_results_do_not_depend_on_units_spacing_or_the_order_of_rows():
    plain = visits().contrast("arm", method="kenward-roger")
    rows = TRIAL.sample(frac=1, random_state=0)
    # Some of the times now differ by rounding.
    rows = rows.assign(
        value=1e-6 * rows.value + 5, time=np.log1p(rows.time) * (1 + 1e-15 * (rows.subject % 3))
    )
    found = visits(rows).contrast("arm", method="kenward-roger")
    np.testing.assert_allclose(found[["estimate", "se"]] * 1e6, plain[["estimate", "se"]], rtol=1e-5)
    np.testing.assert_allclose(found.df, plain.df, rtol=1e-5)


def test_visits_may_differ_vastly_in_spread():
    plain, found = (
        visits(TRIAL.assign(value=TRIAL.value * k**TRIAL.time)).contrast("arm") for k in (1.0, 3.5)
    )
    np.testing.assert_allclose(found.estimate / found.se, plain.estimate / plain.se, rtol=1e-3)


def test_a_missed_visit_is_predicted_by_the_normal_regression_on_the_others():
    fit = visits()
    first = TRIAL.query("subject == 1 and time < 8").assign(subject=0)
    seen, cov = [WEEKS.index(week) for week in first.time], fit.covariance(WEEKS).covariance
    mean = fit.mean_curve(WEEKS, at={"arm": "a"}).estimate.to_numpy()
    slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, -1])
    found = fit.predict({"subject": [0], "time": [8], "arm": "a"}, history=first).iloc[0]
    assert found.estimate == pytest.approx(mean[-1] + slopes @ (first.value - mean[seen]), abs=1e-4)
    assert 1 < found.se**2 / (cov[-1, -1] - slopes @ cov[seen, -1]) < 1.1


def test_the_noise_is_not_claimed_to_be_known():
    fit = visits()
    assert "not estimated" in fit.summary() and any("only the sum" in note for note in fit.notes)
    assert np.isnan(fit.caic) and fit.n_params == 12 + 10 and np.abs(fit.residuals).max() < 1e-3
    for time in (1, 3):  # a repeated measurement, and one between the visits
        with pytest.warns(jm.FitWarning, match="far too sure"):
            fit.predict({"subject": [1], "time": [time], "arm": "a"}, interval="observation")
    peaks = fit.mean_features("trough", by="arm", draws=4000)
    np.testing.assert_allclose(peaks.lower, fit.group_means("arm", [8]).lower, atol=0.1)


def test_replicates_tell_the_noise():
    again = np.random.default_rng(0).normal(0, 0.5, (2, len(TRIAL)))
    rows = pd.concat([TRIAL.assign(value=TRIAL.value + noise) for noise in again])
    fit = visits(rows)
    assert fit.noise_var == pytest.approx(np.mean(np.diff(again, axis=0) ** 2) / 2, rel=1e-4)
    means = visits(TRIAL.assign(value=TRIAL.value + again.mean(axis=0)))
    np.testing.assert_allclose(fit.contrast("arm").se, means.contrast("arm").se, rtol=1e-3)


@pytest.mark.parametrize("spread_by", [None, "arm"])
@pytest.mark.parametrize("missed", ["a", "b"])
def test_a_group_that_missed_a_visit_is_nan_there_after_saving_too(missed, spread_by, tmp_path):
    with pytest.warns(jm.FitWarning, match="never seen at a visit"):
        fit = visits(TRIAL.query("arm != @missed or time != 2"), spread_by=spread_by)
    for subjects in (True, False):
        fit.save(tmp_path / str(subjects), subjects=subjects)
    expected = fit.contrast({"arm": "b"}, {"arm": "a"})
    assert list(expected.estimate.isna()) == [False, True, False, False]
    for own in (pickle.loads(pickle.dumps(fit)), jm.load(tmp_path / "True"), jm.load(tmp_path / "False")):
        pd.testing.assert_frame_equal(own.contrast({"arm": "b"}, {"arm": "a"}), expected, rtol=1e-4)
        with pytest.warns(jm.FitWarning, match="cannot estimate"):
            curve = own.mean_curve([1, 1.5, 3, 4, 6], at={"arm": missed})
        assert list(curve.band_upper.isna()) == [False, True, True, False, False]
        assert own.group_means("arm", over=(1, 8)).estimate.isna().sum() == 1
        assert own.group_means("arm", over=(1, 8), summary="change").estimate.notna().all()
    assert fit.test().df_num.iloc[0] == 7 and "cannot estimate" in fit.summary()


def test_refits_keep_the_model():
    fit = visits(COMPLETE, varying=None)
    drawn = fit.bootstrap(lambda own: own.noise_var / own.random_cov[0, 0], 3)
    assert np.max(drawn.samples) < 1e-4
    assert visits(start=visits(reml=False)).loglik == pytest.approx(visits().loglik, abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [dict(mean_basis=4), dict(knots=[3]), dict(period=9), dict(rank=2), dict(mean_penalty=1.0),
     dict(method="em"), dict(weights="base"), dict(within="site")],
)  # fmt: skip
def test_options_that_contradict_it_are_refused(options):
    with pytest.raises(jm.DataError, match=f"basis='visits' cannot be combined with {next(iter(options))}="):
        visits(**options)


@pytest.mark.parametrize(
    "rows, message",
    [
        (TRIAL.assign(time=TRIAL.time + TRIAL.subject / 1000), "at most 40 distinct times.*planned visit"),
        (pd.concat([TRIAL, TRIAL[:3]]), "3 of the rows only copy"),
        (TRIAL.assign(value=TRIAL.value * (TRIAL.time > 1)), "every value at time 1,"),
        (COMPLETE[COMPLETE.subject.isin(COMPLETE.subject.unique()[[0, 1, -2, -1]])], "has no maximum"),
    ],
)
def test_data_that_cannot_support_it_are_refused(rows, message):
    with pytest.raises(jm.DataError, match=message):
        visits(rows)


def test_the_command_line(tmp_path, capsys):
    TRIAL.to_csv(tmp_path / "rows.csv", index=False)
    model = ["--basis", "visits", "--varying", "arm", "--covariates", "sex", "--reml", "--json", "--no-cache"]
    assert main(["fit", str(tmp_path / "rows.csv"), *model]) == 0
    fit = visits(covariates="sex")
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit.loglik)
    fit.save(tmp_path / "model")
    question = ["--by", "arm", "--weighting", "proportional", "--json", "--no-cache"]
    assert main(["means", str(tmp_path / "model"), *question]) == 0
    found = [row["estimate"] for row in json.loads(capsys.readouterr().out)["means"]]
    np.testing.assert_allclose(found, fit.group_means("arm", weighting="proportional").estimate)
