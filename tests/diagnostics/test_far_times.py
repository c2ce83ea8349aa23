import numpy as np
import pandas as pd
import pytest
from faulty_data import SIZES, said_of_data, study

import jaxmixed as jm


def with_times(data, times):
    data.loc[7 * np.arange(len(times)), "time"] = times
    return data


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([100], "100 in 1 row,"),
        ([2010] * 5, "2010 in 5 rows"),
        ([99] * 30, "99 in 30 rows"),
        ([-99, 999, 2004], "-99, 999, 2004 in 3 rows"),
    ],
)
def test_a_far_time_is_named(times, words):
    note = said_of_data(with_times(study(), times))["far_time"]
    assert words in note and "(0 to 10)" in note


def test_a_far_date_is_named_as_a_date():
    data = study().assign(time=lambda rows: pd.Timestamp("2021-01-01") + pd.to_timedelta(30 * rows.time, "D"))
    assert "2201-03-02" in said_of_data(with_times(data, [pd.Timestamp("2201-03-02")]))["far_time"]


def test_a_typo_is_found_beyond_a_late_visit():
    data = study(times=np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 365.0]))
    assert not said_of_data(data)
    assert "3650 in 1 row" in said_of_data(with_times(data, [3650]))["far_time"]


@pytest.mark.parametrize("times", [[30], [60] * 4, [24, 24, 52, 52, 104]])
def test_a_sparse_late_follow_up_is_sound(times):
    assert not said_of_data(with_times(study(), times))


def test_a_long_tail_of_times_is_sound():
    for seed in range(50):
        assert not said_of_data(study().assign(time=np.random.default_rng(seed).lognormal(0, 1.5, 240)))


def test_it_is_told_even_if_the_fit_is_refused():
    with pytest.warns(jm.FitWarning, match="2024"), pytest.raises(jm.DataError):
        jm.fit(with_times(study(), [2024]), **SIZES | {"mean_basis": 10})
