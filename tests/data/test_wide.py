import io

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.arrays import from_lists
from jaxmixed.data.prepare import observe
from jaxmixed.data.wide import from_wide
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.array([[1.5, np.nan, 3], [4, 5, 6]])


def wide(headers):
    table = pd.DataFrame(VALUES, columns=headers)
    table.insert(0, "subject", ["a", "b"])
    return table


def expected(times, labels="ab"):
    return [(labels[i], times[j], VALUES[i, j]) for i in range(2) for j in range(3) if (i, j) != (0, 1)]


def rows_of(data=None, **options):
    seen = observe(data, **options)
    assert seen.n_dropped == 0
    return list(zip(seen.labels[seen.subject], seen.time, seen.value, strict=True))


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ([0, 2.5, 7], [0, 2.5, 7]),
        (["-1", "0", "2,5"], [-1, 0, 2.5]),
        (["day -1", "Day 0", "day 7"], [-1, 0, 7]),
        (["X0", "X2.5", "X12"], [0, 2.5, 12]),
        (["week_1", "week_3", "week_10"], [1, 3, 10]),
        (["visit-1", "visit-2", "visit-3"], [1, 2, 3]),
        (["weight.0", "weight.2", "weight.4"], [0, 2, 4]),
        (["hba1c_0", "hba1c_3", "hba1c_12"], [0, 3, 12]),
        (["cd4.0", "cd4.6", "cd4.12"], [0, 6, 12]),
        (["OD600 (0 h)", "OD600 (1.5 h)", "OD600 (4 h)"], [0, 1.5, 4]),
        (["IL-6 d-1", "IL-6 d0", "IL-6 d7"], [-1, 0, 7]),
        (["day -1", "day -2", "day -3"], [-1, -2, -3]),
        (["30 min", "1 h", "4 h"], [0.5, 1, 4]),
        (["8:00 AM", "12:00 PM", "4:30 PM"], [8, 12, 16.5]),
        (["1 day", "2 days", "7 days"], [1, 2, 7]),
        (["2024-01-01", "2024-01-08", "2024-02-01"], [0, 7, 31]),
        (["X2024.01.01", "X2024.01.08", "X2024.02.01"], [0, 7, 31]),
        (pd.date_range("2024-01-01", periods=3), [0, 1, 2]),
    ],
)
def test_times_from_headers(headers, times):
    assert rows_of(from_wide(wide(headers))) == expected(times)
    assert rows_of(from_wide(io.StringIO(wide(headers).to_csv(index=False)))) == expected(times)


@pytest.mark.parametrize(
    "headers",
    [
        ["baseline", "day 1", "day 2"],
        ["day 1", "day 2", "week 1"],
        ["cd4_0", "cd8_6", "cd4_12"],
        ["cd4.1", "cd4.2", "cd4.3"],
        ["X.2", "X.1", "X0"],
        ["day-3", "day-2", "day-1"],
        ["t1", "t01", "t2"],
        ["500", "1,000", "2,000"],
        ["01/02/2024", "01/03/2024", "01/04/2024"],
    ],
)
def test_unclear_headers_need_times(headers):
    with pytest.raises(DataError, match="times="):
        from_wide(wide(headers))
    for times in ([0, 6, 12], dict(zip(headers, [0, 6, 12], strict=True))):
        assert rows_of(from_wide(wide(headers), times=times)) == expected([0, 6, 12])


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("id;0;1;2\n007;1,5;;3\n7;4;5;6\n", ["007", "7"]),
        ("Weights, 2024\nid,0,1,2\n1,1.5,NA,3\n2,4,5,6\n", [1, 2]),
        ("Study,A\n\nid,0,1,2\n1,1.5,NA,3\n2,4,5,6\n", [1, 2]),
        ('"","0","1","2"\n"1",1.5,NA,3\n"2",4,5,6\n', [1, 2]),
        ('"0" "1" "2"\n"a" 1.5 NA 3\n"b" 4 5 6\n', "ab"),
        ("0,1,2\n1.5,,3\n4,5,6\n", [0, 1]),
    ],
)
def test_wide_files(text, labels):
    long = from_wide(io.StringIO(text))
    assert rows_of(long, subject=long.columns[0]) == expected([0, 1, 2], labels)


def test_kept_columns_and_names():
    table = wide(["t0", "t1", "t2"]).assign(arm=["x", "y"], junk=0)
    long = from_wide(table, subject="Subject", times=["t0", "t2"], keep="arm", time_name="t", value_name="y")
    assert long.to_dict("list") == {
        "subject": [*"aabb"],
        "t": [0, 2, 0, 2],
        "y": [1.5, 3, 4, 6],
        "arm": [*"xxyy"],
    }
    with pytest.raises(DataError, match="two columns"):
        from_wide(wide([0, 1, 2]), time_name="subject")


def test_wide_faults():
    with pytest.raises(DataError, match="'t1'.*line 3.*'<50'"):
        from_wide(io.StringIO("id,t0,t1\na,1,2\nb,3,<50\n"))
    with pytest.raises(DataError, match="'baseline'.*subject="):
        from_wide(pd.DataFrame(VALUES, columns=["baseline", "t1", "t2"]))
    with pytest.warns(FitWarning, match="'a' appears again"):
        from_wide(wide([0, 1, 2]).assign(subject="a"))


def test_arrays():
    grid = [0, 2, 5]
    assert rows_of(VALUES) == rows_of(VALUES.tolist()) == expected([0, 1, 2], [0, 1])
    masked = np.ma.masked_equal(np.nan_to_num(VALUES, nan=-9), -9)
    for values in (VALUES, masked):
        assert rows_of(values, time=grid, subject=["a", "b"]) == expected(grid)
        assert rows_of(from_wide(values, times=grid, subject=["a", "b"])) == expected(grid)
    assert rows_of(time=np.array([grid, grid]), value=VALUES) == expected(grid, [0, 1])
    assert observe(VALUES, weights=2 * VALUES).weights.tolist() == [3, 6, 8, 10, 12]


def test_lists():
    times, values = [[0, 5], [0, 2, 5]], [np.array([1.5, 3]), pd.Series([4, 5, 6])]
    assert rows_of(time=times, value=values, subject=["a", "b"]) == expected([0, 2, 5])
    by_label = from_lists({"b": times[1], "a": times[0]}, {"a": values[0], "b": values[1]})
    assert rows_of(by_label) == expected([0, 2, 5])
    assert observe(time=times, value=values, weights=[[1, 2], [3, 4, 5]]).weights.tolist() == [1, 2, 3, 4, 5]
    assert from_lists([[], [1]], [[], [2]]).to_numpy().tolist() == [[1, 1, 2]]
    assert rows_of(subject=[1, 2], time=[0, 1], value=[3, 4]) == [(1, 0, 3), (2, 1, 4)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no data"),
        ({"data": VALUES, "time": [0, 1]}, "transpose"),
        ({"data": VALUES, "time": 1, "value": 2}, "no columns to name"),
        ({"data": VALUES, "subject": ["a"]}, "1 label for 2 subjects"),
        ({"data": np.array([[1, 2], [3, np.inf]])}, "row 1, column 1"),
        ({"time": [[0, 1], [0]], "value": [[1, 2], [3, 4]]}, "Subject 1 has 1 time but 2 values"),
        ({"time": [[0, 1]], "value": [[1, 2], [3]]}, "times for 1 subject"),
        ({"value": [[1, 2], [3]]}, "differ in length"),
        ({"time": [0, 1], "value": [1, 2]}, "subject="),
    ],
)
def test_array_faults(arguments, message):
    with pytest.raises(DataError, match=message):
        observe(**arguments)
