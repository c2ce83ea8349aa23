"""`within` as users meet it: labels, timestamps, refusals, and everything that is done with such a fit."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from designs import assert_close
from nested_cases import days
from pandas.testing import assert_frame_equal
from studies import coverage

import jaxmixed as jm
from jaxmixed.cli import main

TABLE = days(n=20, fewest_days=2, fewest_rows=5, most_rows=12)
SIZES = dict(mean_basis=5, random_basis=4, within_basis=4)
NEW = TABLE[["subject", "day", "time", "arm"]].head(12)


@cache
def fitted(how="fit"):
    if how == "fit":
        return jm.fit(TABLE, within="day", varying="arm", **SIZES)
    # Days that differ in scale, and a typing error, bring in the robust fit.
    scale = np.exp(np.random.default_rng(0).normal(0, 0.6, 100))[TABLE.subject * 5 + TABLE.day]
    value = TABLE.person + (TABLE.value - TABLE.person) * scale + 80 * (TABLE.index == 7)
    return jm.smooth(TABLE.assign(value=value), within="day", varying="arm")


@pytest.fixture(params=["fit", "smooth"])
def fit(request):
    return fitted(request.param)


def test_labels_may_restart_or_not_and_rows_may_come_in_any_order():
    other = TABLE.assign(day="d" + (TABLE.subject * 9 + TABLE.day).astype(str), id=TABLE.subject // 2)[::-1]
    again = jm.fit(other, subject=["arm", "id"], within="day", varying="arm", **SIZES)
    assert again.loglik == pytest.approx(fitted().loglik, abs=1e-7)
    assert (again.n_subjects, again.n_within) == (20, len(TABLE.groupby(["subject", "day"])))
    assert again.within_coef.index.names == ["arm", "id", "day"] and again.random_coef.index.names == [
        "arm",
        "id",
    ]
    assert_close(again.fitted[::-1], fitted().fitted, 1e-6)


def test_smooth_sets_a_typo_aside_and_its_parts_add_up():
    fit = fitted("smooth")
    assert fit.outliers().index[0] == 7 and abs(fit.fitted[7] - TABLE.truth[7]) < 3
    subjects = fit.predict(TABLE, within=False)
    assert np.sqrt(np.mean((subjects.estimate - TABLE.person) ** 2)) < 0.6
    assert 0.85 < coverage(subjects, TABLE.person) < 0.99
    for within, rows in ((False, NEW.drop(columns="day")), (True, NEW)):
        parts = fit.components(times=rows.time, within=within)
        keys = list(zip(NEW.subject, NEW.day, strict=True)) if within else NEW.subject
        above = fit.predict(rows, within=False) if within else fit.predict(rows.drop(columns="subject"))
        deviation = np.sum(parts.scores.loc[keys].to_numpy() * parts.functions.to_numpy(), axis=1)
        np.testing.assert_allclose(above.estimate + deviation, fit.predict(rows).estimate, atol=0.02)


def test_a_subjects_own_rows_as_history_give_its_curves(fit):
    own = TABLE.assign(value=fit.fitted + fit.residuals).query("subject < 3")
    moved = own.assign(subject=own.subject + 100)
    for within in (False, True):
        ours, theirs = fit.predict(own, within=within), fit.predict(moved, moved, within=within)
        np.testing.assert_allclose(theirs[["estimate", "upper"]], ours[["estimate", "upper"]], atol=0.03)
        scores = fit.components(2, within=within).scores
        np.testing.assert_allclose(fit.scores(own, 2, within=within), scores.loc[:2], atol=0.03)


def test_saved_and_pickled_fits_give_the_same_numbers(fit, tmp_path):
    fit.save(tmp_path / "all")
    fit.save(tmp_path / "bare", subjects=False)
    for again in (jm.load(tmp_path / "all"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        assert_frame_equal(again.predict(NEW), fit.predict(NEW))
        assert_frame_equal(again.within_coef, fit.within_coef)
    bare, history = jm.load(tmp_path / "bare"), TABLE.query("subject == 1").assign(subject=50)
    assert_frame_equal(bare.predict(history, history), fit.predict(history, history))
    assert_frame_equal(bare.variance_shares(), fit.variance_shares())
    assert bare.plot().lines


def test_simulated_days_have_the_covariance_of_both_levels():
    fit, times = fitted(), [0.2, 0.7]
    design = pd.DataFrame({"day": [1, 1, 2, 2], "time": times * 2, "arm": "a"})
    truth = fit.simulate(design, n_subjects=40_000, seed=0).truth.to_numpy().reshape(-1, 4)
    between, within = (fit.covariance(times, within=level).covariance for level in (False, True))
    assert_close(np.cov(truth.T), np.kron(np.ones((2, 2)), between) + np.kron(np.eye(2), within), 0.03)
    shares = fit.variance_shares(times)
    np.testing.assert_allclose(shares.share, between.diagonal() / (between + within).diagonal())
    assert (shares.lower < shares.share).all() and (shares.share < shares.upper).all()
    with pytest.raises(jm.DataError, match="needs the column 'day'"):
        fit.simulate(design.drop(columns="day"), n_subjects=2)


def test_the_bootstrap_draws_whole_subjects(fit):
    sizes = fit.bootstrap(lambda again: [again.n_subjects, again.n_within], 3, kind="subject").samples
    assert (sizes[:, 0] == 20).all() and (sizes[:, 1] >= 40).all() and np.ptp(sizes[:, 1]) > 0
    assert fit.simulate(n_subjects=7, seed=0).subject.nunique() == 7


def test_the_full_bootstrap_widens_only_a_little():
    plain, full = (
        fitted().predict(NEW, uncertainty=how, level=0.9, replicates=12) for how in ("corrected", "full")
    )
    ratio = (full.upper - full.lower) / (plain.upper - plain.lower)
    assert ratio.between(1 - 1e-9, 1.5).all()


def test_a_group_of_subjects_has_their_degrees_of_freedom_and_one_of_days_has_more():
    fit = jm.fit(TABLE, within="day", covariates="arm + dose", **SIZES)
    for robust in (False, True):
        of_subjects, of_days = fit.test(robust=robust).df_den
        assert of_subjects < 20 and (robust or of_days > 25)


def test_select_searches_both_levels_and_compare_finds_the_inner_one():
    found = jm.select(TABLE, within="day", mean_basis=[4, 5], random_basis=[4, 5], within_basis=[4, 5])
    row = found.table.query("mean_basis == 5 and random_basis == 4 and within_basis == 4")
    nested = jm.fit(TABLE, within="day", **SIZES)
    assert len(found.table) == 8 and row.loglik.item() == pytest.approx(nested.loglik, abs=1e-6)
    assert found.best.bic_i_scaled == pytest.approx(found.table.bic_i_scaled.min()) and found.plot().texts
    table = jm.compare(jm.fit(TABLE, mean_basis=5, random_basis=4), nested, bootstrap=4)
    assert table.within_basis.tolist() == [0, 4] and table.p_value.iloc[1] == 0.2 and table.df.iloc[1] == 10


def test_a_transform_a_penalty_and_a_start_work_at_two_levels():
    logged = jm.fit(
        TABLE.assign(value=np.exp(TABLE.value)), within="day", varying="arm", transform="auto", **SIZES
    )
    assert logged.transform == "log" and logged.loglik == pytest.approx(fitted().loglik - TABLE.value.sum())
    shares, median = logged.variance_shares([0.5]), logged.mean_curve([0.5]).estimate
    spread = np.exp(shares[["between", "within", "noise"]].sum(axis=1) / 2)
    average = logged.mean_curve([0.5], average="mean").iloc[0]
    assert abs(average.estimate - (median * spread).item()) < average.se  # these subjects are normal
    assert jm.fit(TABLE, within="day", varying="arm", start=fitted(), **SIZES).convergence.steps <= 2
    assert 2 < jm.fit(TABLE, within="day", mean_penalty="auto", **SIZES | dict(mean_basis=12)).edf < 9


@pytest.mark.parametrize(
    "option",
    [
        dict(method="em"),
        dict(optimizer=sum),
    ],
    ids=lambda option: next(iter(option)),
)
def test_options_that_do_not_combine_are_refused_by_name(option):
    with pytest.raises(jm.DataError, match=f"within= cannot be combined with {next(iter(option))}="):
        jm.fit("no such file.csv", within="day", **SIZES, **option)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE[TABLE.day == 0], {}, "No subject in 'subject' has two curves in 'day'"),
        (TABLE.assign(day=TABLE.index), {}, "has a single row"),
        (TABLE[TABLE.subject == 0], {}, "only one subject"),
        (TABLE.drop(columns="day"), {}, "give period='1 day'"),
        (TABLE.drop(columns="day"), dict(period=1), "has no dates to take it from"),
        (TABLE, dict(within="subject"), "both the subject and within="),
        (TABLE, dict(within=None), "within_basis= belongs to within="),
        (TABLE, dict(day_start=4), "needs period="),
        (TABLE, dict(timezone="Mars/Olympus", period=1), "timezone must be"),
        (TABLE.groupby(["subject", "day"]).head(2)
         .assign(time=lambda t: t.groupby(["subject", "day"]).cumcount()),
         dict(degree=1, mean_basis=2, random_basis=2, within_basis=2), "σ² is not separable from Δ"),
    ],
)  # fmt: skip
def test_levels_that_cannot_be_told_apart_are_refused(table, options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.fit(table, **dict(within="day", **SIZES) | options)


def test_pooled_days_point_to_within_and_days_in_a_row_to_a_period():
    with pytest.warns(jm.FitWarning, match="within='day'"):
        jm.fit(days(n=30, fewest_days=3, fewest_rows=15, most_rows=20), mean_basis=5, random_basis=4)
    with pytest.warns(jm.FitWarning, match="No two curves of a subject overlap"):
        jm.fit(TABLE.assign(time=TABLE.day + 0.99 * TABLE.time), within="day", **SIZES)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jm.fit(TABLE, within="day", varying="arm", **SIZES).test()


# Days from 04:00 on the clock, across the start of summer time in Paris on 31 March.
HOURS = 4 + (1439 * TABLE.time).round() / 60 % 22
LOCAL = (
    pd.Timestamp("2024-03-29")
    + pd.to_timedelta(TABLE.day, "D")
    + pd.to_timedelta((HOURS * 60).round(), "min")
)
PARIS = LOCAL.dt.tz_localize("Europe/Paris")
DAILY = dict(within="date", period="1 day", day_start="04:00", **SIZES)


@cache
def by_hand():
    return jm.fit(TABLE.assign(time=HOURS), within="day", period=24, domain=(4, 28), **SIZES)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (LOCAL, {}),
        (PARIS, dict(day_start=4)),
        (PARIS.dt.tz_convert("UTC"), dict(timezone="Europe/Paris")),
        (PARIS.map(pd.Timestamp.isoformat), {}),
        (LOCAL.astype(str) + np.where(TABLE.subject % 2, "-05:00", "+09:00"), dict(within=True)),
    ],
    ids=["local", "zoned", "utc", "offsets", "two zones"],
)
def test_timestamps_give_the_clock_time_and_the_date(times, options, tmp_path):
    table = TABLE[["subject", "value"]].assign(time=times)
    table.to_csv(tmp_path / "rows.csv", index=False)
    zoneless = times is PARIS or "timezone" in options
    jm.fit(table if zoneless else tmp_path / "rows.csv", **DAILY | options).save(tmp_path / "model")
    fit = jm.load(tmp_path / "model")
    assert fit.loglik == pytest.approx(by_hand().loglik, abs=1e-6) and fit.domain == (4, 28)
    assert fit.within_coef.index[0] == (0, pd.Timestamp("2024-03-29"))
    assert_close(fit.predict(table).estimate, by_hand().fitted, 1e-6)
    clock = fit.predict({"subject": 3, "time": ["08:30", "23:00"]})
    assert_close(clock.upper, by_hand().predict({"subject": 3, "time": [8.5, 23]}).upper, 1e-6)
    assert_close(fit.mean_curve(times[:5]).estimate, by_hand().mean_curve(HOURS[:5]).estimate, 1e-6)


@pytest.mark.parametrize("zones", [("Europe/Paris", "UTC"), ("UTC", "Europe/Paris")])
def test_new_rows_in_utc_are_read_as_the_fits_were(zones, tmp_path):
    fitted, new = (TABLE[["subject", "value"]].assign(time=PARIS.dt.tz_convert(zone)) for zone in zones)
    jm.fit(fitted, **DAILY).save(tmp_path / "model")
    fit = jm.load(tmp_path / "model")
    assert_close(fit.predict(new).estimate, fit.fitted, 1e-9)


def test_a_subjects_curve_joins_at_midnight_and_a_days_need_not():
    ends = pd.DataFrame({"subject": 0, "day": 0, "time": [4, 28 - 1e-7]})
    assert (
        np.ptp(by_hand().predict(ends, within=False).estimate)
        < 1e-5
        < 0.01
        < np.ptp(by_hand().predict(ends).estimate)
    )


def test_utc_is_noted_and_one_level_follows_the_clock_too():
    table = TABLE[["subject", "value"]].assign(time=PARIS.dt.tz_convert("UTC"))
    assert any("give timezone=" in note for note in jm.fit(table, **DAILY).notes)
    with pytest.raises(jm.DataError, match="no time zone for timezone= to convert from"):
        jm.fit(table.assign(time=LOCAL), timezone="Europe/Paris", **DAILY)
    flat = [
        jm.fit(table.assign(time=times), period="24h", mean_basis=5, random_basis=4)
        for times in (LOCAL, PARIS)
    ]
    assert flat[0].loglik == pytest.approx(flat[1].loglik)


def test_the_command_line_writes_both_levels_and_predicts_a_new_day(tmp_path, capsys):
    table = TABLE[["subject", "value"]].assign(time=PARIS.map(pd.Timestamp.isoformat))
    table.to_csv(tmp_path / "rows.csv", index=False)
    flags = "--within date --period 24h --day-start 4 --mean-basis 5 --random-basis 4 --within-basis 4 --json"
    assert main(["fit", str(tmp_path / "rows.csv"), *flags.split(), "--out", str(tmp_path / "out")]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (
        record["loglik"] == pytest.approx(by_hand().loglik, abs=1e-6)
        and record["n_within"] == by_hand().n_within
    )
    curves = pd.read_csv(tmp_path / "out" / "within_curves.csv")
    assert len(curves.groupby(["subject", "date"])) == by_hand().n_within
    assert len(pd.read_csv(tmp_path / "out" / "scores.csv")) == 20
    assert "How a subject's curves differ" in (tmp_path / "out" / "report.html").read_text()
    (tmp_path / "new.csv").write_text(
        "subject,time,value\n3,2024-05-01T06:00+02:00,9\n3,2024-05-01T07:00+02:00,\n"
    )
    assert main(["predict", str(tmp_path / "out"), str(tmp_path / "new.csv"), "--json"]) == 0
    history = {"subject": 3, "day": 50, "time": [6.0], "value": [9.0]}
    expected = by_hand().predict({"subject": 3, "day": 50, "time": [7.0]}, history).estimate.item()
    assert json.loads(capsys.readouterr().out)["predictions"][1]["estimate"] == pytest.approx(expected)
