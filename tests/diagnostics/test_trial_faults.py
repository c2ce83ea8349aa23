"""Common faults of trials' tables: each is found in its variants, and not in its sound twins."""

import numpy as np
import pytest
from faulty_data import said_of_data, said_of_fit, study

from jaxmixed.data.prepare import observe
from jaxmixed.diagnostics.running import notes_on_data
from jaxmixed.runtime.cluster import Cluster


def said(data, *covariates, **roles):
    notes = notes_on_data(observe(data, covariates=covariates, **roles), Cluster(), periodic=False)
    return {note.code: note for note in notes}


def with_base(data):
    return data.assign(base=data.groupby("subject").value.transform("first"))


@pytest.mark.parametrize("scale", [np.positive, np.log, lambda x: (x - x.mean()) / x.std()])
def test_a_baseline_that_is_row_and_covariate_is_found_on_any_scale(scale):
    data = with_base(study())
    data["base"] = scale(data.base)
    assert "'base'" in said(data, "base")["baseline_row"]
    assert "baseline_row" in said(data[(data.time > 0) | (data.subject > 9)], "base")
    assert not said(data[data.time > 0], "base")


def test_a_baseline_may_be_the_mean_of_a_run_in():
    data = study().assign(time=lambda rows: rows.time - 4)
    data["base"] = data.value.where(data.time <= 0).groupby(data.subject).transform("mean")
    assert "baseline_row" in said(data, "base")


def test_a_separate_measurement_at_screening_is_a_sound_covariate():
    for seed in range(20):
        data = with_base(study(seed=seed))
        data["base"] += np.random.default_rng(seed + 100).normal(0, 0.7, 40)[data.subject]
        assert not said(data, "base")


def test_a_change_from_baseline_must_not_keep_its_zeros_beside_the_covariate():
    data = with_base(study()).assign(value=lambda rows: rows.value - rows.base)
    assert "'base'" in said_of_fit(data, covariates="base")["baseline_row"]
    assert "baseline_row" not in said_of_fit(data[data.time > 0], covariates="base", mean_basis=4)


@pytest.mark.parametrize(
    "copy", [np.positive, lambda t: 2020 - t / 52, np.log1p, lambda t: "week " + t.astype(str)]
)
def test_a_copy_of_the_time_is_found(copy):
    data = study().assign(other=lambda rows: copy(rows.time))
    data["time"] += np.random.default_rng(0).uniform(-0.3, 0.3, len(data))
    assert "'other'" in said(data, "other")["copy_of_time"]


def test_covariates_that_only_move_with_time_are_not_copies():
    data, rng = study(), np.random.default_rng(0)
    data = data.assign(age=rng.uniform(20, 40, 40)[data.subject] + data.time, after=data.time > 5)
    assert not said(data.assign(season=np.sin(data.time).round()), "age", "after", "season")
    assert not said(data.assign(cohort=data.subject % 4, time=data.time + data.subject % 4 * 50), "cohort")


def scores(step, seed=0):
    data = study(200, np.arange(8.0), seed=seed)
    rng = np.random.default_rng(seed)
    value = 4 + rng.normal(0, 0.6, 200)[data.subject] + rng.normal(0, 0.5, len(data))
    return data.assign(value=(value / step).round() * step), data.time > rng.integers(1, 12, 200)[
        data.subject
    ]


@pytest.mark.parametrize("step", [1e-6, 0.2, 1])
@pytest.mark.parametrize("columns", [["value"], ["time", "value"]])
def test_carried_forward_rows_are_found(step, columns):
    data, missed = scores(step)
    assert not said_of_data(data[~missed])
    data.loc[missed, columns] = np.nan
    assert set(said_of_data(data.ffill())) in ({"carried_forward"}, {"duplicated_rows"})


@pytest.mark.parametrize("seed", range(5))
def test_series_that_settle_or_reach_a_floor_are_not_carried_forward(seed):
    data, rng = scores(0.1, seed)[0], np.random.default_rng(seed)
    height = rng.normal(170, 7, 200)[data.subject] - 40 * np.exp(-data.time) + rng.normal(0, 0.2, len(data))
    assert not said_of_data(data.assign(value=height.round()))
    assert not said_of_data(data.assign(value=(data.value - 0.7 * data.time).clip(0)))


def in_sites():
    return study().rename(columns={"subject": "patient"}).assign(site=lambda rows: rows.patient % 4)


@pytest.mark.parametrize("roles", [dict(subject="site", within="patient"), dict(subject=["site", "patient"])])
def test_patients_under_two_sites_are_named(roles):
    data = in_sites()
    assert not said(data, **roles)
    moved = data.assign(site=data.site.mask((data.patient >= 35) & (data.time > 5), 9))
    assert said(moved, **roles)["movers"].startswith("5 labels in 'patient', such as 3")
    assert "movers" in said(data.assign(site=data.site.mask(data.index == 8, 3)), **roles)


def test_labels_that_rightly_repeat_are_not_movers():
    data, roles = in_sites(), dict(subject="site", within="patient")
    assert not said(data.assign(patient=data.patient // 4), **roles)
    uneven = data.assign(site=data.patient >= 35, patient=data.patient % 35)
    assert not said(uneven, **roles)
    periods = data.assign(time=data.time + 20 * data.site, patient=data.patient // 4)
    assert not said(periods, **roles)
