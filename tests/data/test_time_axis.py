import datetime as dt
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxmixed.data.prepare import observe, observe_history, prediction_rows
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

ISO = ["2024-01-02", "2024-01-31", "2024-03-01"]
DATES = pd.to_datetime(ISO)


def timed(times, **options):
    return observe({"subject": ["a", "b", "b"], "time": times, "value": [1, 2, 3]}, **options)


@pytest.mark.parametrize(
    "times",
    [
        ISO,
        *(DATES.as_unit(unit) for unit in ("s", "ns")),
        np.array(ISO, dtype="datetime64[D]"),
        list(DATES.date),
        pl.Series(list(DATES.date)),
        pd.Series(list(DATES.date), dtype=pd.ArrowDtype(pa.date32())),
        DATES.to_period("D"),
        pd.Categorical(DATES),
        [dt.date(2024, 1, 2), "2024-01-31", DATES[2]],
        *(
            DATES.strftime(form)
            for form in "%d/%m/%Y|%m/%d/%Y|%m/%d/%y|%d.%m.%y|%Y/%m/%d|%d-%b-%y|%d%b%Y|%B %d, %Y".split("|")  # noqa: SIM905
        ),
        DATES.strftime("%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_count_days_from_the_first(times):
    seen = timed(times)
    assert seen.time.tolist() == [0, 29, 59]
    assert (seen.axis.decode(seen.time) == DATES).all()
    assert seen.axis.encode(times).tolist() == [0, 29, 59]


def test_day_and_month_are_never_guessed():
    times = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(DataError, match="swapped.*dayfirst=True"):
        timed(times)
    assert timed(times, dayfirst=False).time.tolist() == [0, 1, 2]
    seen = timed(times, dayfirst=True)
    assert seen.time.tolist() == [0, 29, 60]
    assert seen.axis.encode("02/03/2024").tolist() == [30]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/01/2024", "01/14/2024", "01/02/2024"], "month first"),
        (["24-01-15", "24-02-15", "23-03-01"], "day or with the year"),
        (["2024-01-01", "2024-02-30", "2024-03-01"], "'2024-02-30' at row 1"),
        (["2024-01-01", "2024-02-01", "today"], "'today' at row 2"),
        (["2024-01-01", "2024-02-01", 45306], "'45306' at row 2"),
        (["2024-01-01T00:00Z", "2024-02-01T00:00", "2024-03-01T00:00Z"], "no time zone"),
        (["1 day", "2 days", "3"], "'3' at row 2"),
    ],
)
def test_unclear_times(times, message):
    with pytest.raises(DataError, match=message):
        timed(times)


def test_time_zones_measure_elapsed_time():
    times = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00", "2024-04-01 12:00"])
    seen = timed(times.tz_localize("Europe/Berlin"), time_unit="h")
    assert seen.time.tolist() == [0, 23, 47]
    assert seen.axis.encode(times).tolist() == [0, 23, 47]
    assert seen.axis.encode("2024-03-30T12:00Z").tolist() == [1]
    assert seen.axis.decode([23])[0] == pd.Timestamp("2024-03-31 12:00", tz="Europe/Berlin")
    offsets = ["2024-03-30T12:00+01:00", "2024-03-31T12:00+02:00", "2024-04-01T10:00Z"]
    assert timed(offsets, time_unit="hours").time.tolist() == [0, 23, 47]
    with pytest.raises(DataError, match="time zone"):
        timed(times).axis.encode(times.tz_localize("UTC"))


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([0, 90, 1500], unit="min"),
        [dt.timedelta(minutes=m) for m in (0, 90, 1500)],
        ["0:00", "1:30", "25:00"],
        ["0 days 00:00:00", "90 mins", "1d 1h"],
    ],
)
def test_durations(times):
    seen = timed(times)
    assert (seen.time.tolist(), seen.axis.label("t")) == ([0, 1.5, 25], "t (hours)")
    assert seen.axis.decode(1.5)[0] == np.timedelta64(90, "m")


def test_nanoseconds_and_centuries():
    fine = pd.Timestamp("2024-01-01").as_unit("ns") + pd.to_timedelta([0, 1, 5], unit="ns")
    seen = timed(fine)
    assert seen.time.tolist() == [0, 1, 5]
    assert (seen.axis.decode(seen.time) == fine).all()
    assert timed(np.array(["1600-01-01", "2000-01-01", "2400-01-01"], "M8[s]")).time[2] == 2 * 146_097


def test_numbers_are_already_on_the_axis():
    assert timed(ISO).axis.encode([1.5, 2]).tolist() == [1.5, 2]
    assert TimeAxis().encode(3).tolist() == [3]
    for wrong in (ISO, dt.timedelta(1), [[1, 2], [3, 4]], np.inf):
        with pytest.raises(DataError):
            TimeAxis().encode(wrong)


def test_shares_agree_on_the_axis():
    assert timed(ISO, check=False).axis == timed(DATES + pd.Timedelta(hours=5), check=False).axis


@pytest.mark.parametrize(("times", "later"), [(ISO, "2024-02-10"), ([100, 129, 159], 139)])
def test_time_since_the_first_visit(times, later):
    seen = timed(times, since_first=True, time_unit="days")
    assert seen.time.tolist() == [0, 0, 30]
    assert seen.axis.label("t") == "t (days since first visit)"
    origins = pd.Series(seen.first_visit, seen.labels)

    def predict_at(subject, time):
        new = {"subject": subject, "time": time}
        return prediction_rows(new, seen.columns, seen.axis, first_visit=origins).time.tolist()

    assert predict_at("b", later) == predict_at("new", dt.timedelta(10)) == [10]
    with pytest.raises(DataError, match="subject 'new'.*history"):
        predict_at("new", later)
    history = observe_history({"subject": "new", "time": times, "value": 1}, seen.columns, seen.axis)
    assert history.time.tolist() == [0, 29, 59]


def test_equal_intervals_stay_exactly_equal():
    starts = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(50) * 1_234_567, unit="s")
    times = starts.append(starts + pd.Timedelta(hours=7))
    seen = observe({"subject": [*range(50)] * 2, "time": times, "value": range(100)}, since_first=True)
    assert np.unique(seen.time).tolist() == [0, 7 / 24]


@pytest.mark.parametrize(
    "times", [[1, 2, 3], ISO, DATES.tz_localize("Asia/Tokyo"), DATES.tz_localize("+05:30"), DATES - DATES[0]]
)
def test_axis_survives_json(times):
    axis = timed(times).axis
    assert TimeAxis.from_dict(json.loads(json.dumps(axis.to_dict()))) == axis
    for damage in ({"kind": "x"}, {"unit": "x"}, {"origin": "x"}, {"other": 1}):
        with pytest.raises(DataError, match="damaged"):
            TimeAxis.from_dict(axis.to_dict() | damage)
