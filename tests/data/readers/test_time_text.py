import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.prepare import observe, prediction_rows
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")


def timed(times, **options):
    return observe({"subject": range(len(times)), "time": times, "value": range(len(times))}, **options)


@pytest.mark.parametrize(
    ("cells", "times", "unit"),
    [
        (["Week 0", "week 8", "WEEK 12"], [0, 8, 12], "weeks"),
        (["Day -7", "Day 1", "Day 28"], [-7, 1, 28], "days"),
        (["Baseline", "Month 1.5", "Month 6"], [0, 1.5, 6], "months"),
        (["wk_4", "wk_0", "wk_2"], [4, 0, 2], "weeks"),
        (["Visit 1", "Visit 2", "Visit 10"], [1, 2, 10], None),
        (["T0", "T30", "T120"], [0, 30, 120], None),
        (["0 weeks", "1 week", "2 Weeks"], [0, 1, 2], "weeks"),
        (["baseline", "6 months", "1 year"], [0, 6, 12], "months"),
        (["0", "3 days", "2 wk"], [0, 3, 14], "days"),
        (["12:00 AM", "8:30 am", "12:15 PM", "1 p.m.", "11:00:00\u202fPM"], [0, 8.5, 12.25, 13, 23], "hours"),
        (["-PT15M", "PT0S", "PT1H30M", "P1DT12H", "PT0.5H"], [-0.25, 0, 1.5, 36, 0.5], "hours"),
        (["P0D", "P2W", "P1M"], [0, 2, 30.4375 / 7], "weeks"),
        (["0 h 15 min", "23:45:00", "1.02:30:00"], [0.25, 23.75, 26.5], "hours"),
        (["-0:30", "-1 days +23:00:00", "1 day, 2:00:00"], [-0.5, -1, 26], "hours"),
        (["00:00.0", "01:30.0", "12:45.0"], [0, 1.5, 12.75], "minutes"),
    ],
)
def test_times_written_as_text(cells, times, unit):
    seen = timed(cells)
    np.testing.assert_allclose(seen.time, times, rtol=1e-14)
    assert seen.axis.unit == unit


def test_visits_are_numbers_that_know_their_unit():
    seen = timed(["Week 0", "Week 4", "Week 8"])
    assert seen.axis.decode([4]).tolist() == [4]
    assert timed(["Week 0", "Week 4"], time_unit="days").time.tolist() == [0, 28]
    for new in ("Week 2", "Day 14", "14 days", 2):
        assert prediction_rows({"subject": 0, "time": new}, seen.columns, seen.axis).time.tolist() == [2]
    assert seen.axis.encode("Week -1").tolist() == [-1]


def test_visits_in_several_units_are_read_with_a_warning():
    with pytest.warns(FitWarning, match="several units"):
        assert timed(["Day 1", "Day 3", "Week 2"]).time.tolist() == [1, 3, 14]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["Week 0", "Week 4", "Follow-up"], "'Follow-up' at row 2, which has no number"),
        (["Baseline", "Week 0", "Week 4"], "'Baseline' at row 0.*same time as 'Week 0'"),
        (["Cycle 1 Day 1", "Cycle 1 Day 8", "Cycle 2 Day 1"], "several numbers"),
        (["Visit 1", "Visit 2", "Week 4"], "'Week 4' at row 2"),
        (["8:00 AM", "9:00 AM", "13:00 PM"], "'13:00 PM' at row 2"),
        (["1 day", "2 days", "99999999999999 years"], "too long"),
    ],
)
def test_unclear_visits_are_refused(cells, message):
    with pytest.raises(DataError, match=message):
        timed(cells)


def test_missing_visits_are_dropped():
    with pytest.warns(FitWarning, match="Dropped 1 row"):
        assert timed(pd.Categorical(["Visit 1", None, "Visit 3"])).time.tolist() == [1, 3]
