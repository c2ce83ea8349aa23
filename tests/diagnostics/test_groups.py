import warnings

import numpy as np
import pytest
from faulty_data import SIZES, said_of_fit, study

import jaxmixed as jm


def cases_and_controls(spread):
    data = study(60, 6, spread=np.where(np.arange(60) < 10, spread, 1))
    return data.assign(arm=np.where(data.subject < 10, "case", "control"), age=data.subject % 7)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jm.FitWarning)
        call()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("spread", "order"), [(3, "'case' as in 'control'"), (0.3, "'control' as in 'case'")]
)
def test_unequal_spread_is_warned_of_when_it_is_tested_without_robust(spread, order):
    data, options = cases_and_controls(spread), SIZES | {"varying": "arm", "covariates": "age"}
    assert not warnings_of(lambda: jm.fit(data, **options))
    fit = jm.fit(data, **options)
    said = warnings_of(fit.test)
    assert order in said and "spread_by='arm'" in said and said in fit.notes
    assert not warnings_of(lambda: (fit.test(robust=True), fit.test("age")))


def test_a_number_with_two_values_makes_groups():
    data = cases_and_controls(3).assign(arm=lambda rows: 1.0 * (rows.arm == "case"))
    assert "in 1 as in 0" in said_of_fit(data, covariates="arm")["unequal_spread"]


def test_groups_that_differ_only_in_their_mean_are_sound():
    data = cases_and_controls(1)
    assert not said_of_fit(data.assign(value=data.value + (data.arm == "case") * data.time), varying="arm")


def test_unequal_ranges_are_named_and_the_remedy_works():
    data = study(times=np.arange(21) / 2).assign(
        cohort=lambda rows: np.where(rows.subject % 2, "old", "young")
    )
    data = data[np.where(data.cohort == "old", data.time >= 3, data.time <= 7)]
    fit = jm.fit(data, **SIZES, varying="cohort")
    assert "'old' from 3 to 10; 'young' from 0 to 7" in warnings_of(lambda: fit.test(robust=True))
    assert "unequal_ranges" not in said_of_fit(data[data.time.between(3, 7)], varying="cohort")


def test_a_small_group_may_miss_some_times_by_chance():
    data = study(times=3).assign(last=lambda rows: rows.groupby("subject").time.transform("max"))
    data["arm"] = data.subject.isin(data.drop_duplicates("subject").nsmallest(12, "last").subject[::4])
    assert data.time[data.arm].max() < 7
    assert "unequal_ranges" not in said_of_fit(data, covariates="arm")


def test_smooth_gives_a_wide_group_its_own_spread_in_place_of_a_warning():
    fit = jm.smooth(cases_and_controls(3), varying="arm")
    case, control = (fit.covariance([5], at={"arm": arm}).covariance for arm in ("case", "control"))
    assert not warnings_of(fit.test) and case > 3 * control
