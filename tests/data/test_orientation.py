"""Wide tables with a column for each subject."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.read import read_table
from jaxmixed.data.wide import from_wide
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.arange(12).reshape(4, 3) + 0.5  # four times by three subjects


def table(header, times):
    rows = [",".join([str(time), *map(str, values)]) for time, values in zip(times, VALUES, strict=True)]
    return io.StringIO("\n".join([header, *rows]))


def check(long, labels, times):
    seen = observe(long, time_unit="hours")
    assert seen.labels[seen.subject].tolist() == np.repeat(labels, 4).tolist()
    assert seen.time.tolist() == times * 3
    assert seen.value.tolist() == VALUES.T.ravel().tolist()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Time,A1,A2,A3", ["0:00:00", "6:00:00", "12:00:00", "30:00:00"]),
        ("Time [h],A1,B1,C1", [0, 6, 12, 30]),
        ("Hours after dose,Ann,Bob,Cy", [0, 6, 12, 30]),
        ("Day,Mouse 1,Mouse 2,Mouse 3", [0, 6, 12, 30]),
        ("X,Control,Low,High", [0, 6, 12, 30]),
        ("time,101,102,103", [0, 6, 12, 30]),
        (",S1,S2,S3", [0, 6, 12, 30]),
        ("Reading,P1,P2,P3", ["0 h", "6 h", "12 h", "30 h"]),
    ],
)
def test_times_down_the_first_column(header, cells):
    check(from_wide(table(header, cells)), header.split(",")[1:], [0, 6, 12, 30])


def test_frames_and_arrays():
    frame = pd.DataFrame(VALUES, index=[0, 6, 12, 30], columns=[*"abc"])
    check(from_wide(frame.rename_axis("hour")), [*"abc"], [0, 6, 12, 30])
    check(from_wide(frame, subjects_in="columns"), [*"abc"], [0, 6, 12, 30])
    check(
        from_wide(frame.reset_index(drop=True), times=[1, 2, 3, 5], subjects_in="columns"),
        [*"abc"],
        [1, 2, 3, 5],
    )
    check(from_wide(VALUES, times=[0, 6, 12, 30], subjects_in="columns"), [0, 1, 2], [0, 6, 12, 30])
    with pytest.raises(DataError, match="'m1', seems to be a subject"):
        from_wide(pd.DataFrame(VALUES, columns=["m1", "m2", "m3"]), subjects_in="columns")
    with pytest.raises(DataError, match="subjects_in must be"):
        from_wide(frame, subjects_in="wells")


def test_an_instruments_own_columns_are_not_subjects():
    cells = [f"{k + 1},{hour},37.{k}" for k, hour in enumerate([0, 6, 12, 30])]
    long = from_wide(table("Cycle Nr.,Time [h],Temp. [°C],A1,A2,A3", cells))
    check(long, ["A1", "A2", "A3"], [0, 6, 12, 30])
    assert "'Cycle Nr.', 'Temp. [°C]'" in " ".join(observe(long).notes)


def test_times_and_remarks_after_the_subjects():
    frame = pd.DataFrame(VALUES, columns=["A1", "A2", "A3"]).assign(Time=[0, 6, 12, 30], Remarks="checked")
    check(from_wide(frame), ["A1", "A2", "A3"], [0, 6, 12, 30])


@pytest.mark.parametrize("header", ["Hours,Control,Control,Drug", "Hours,Control,,Drug"])
def test_replicates_under_one_header(header):
    long = from_wide(table(header, [0, 6, 12, 30]))
    check(long, ["Control (1)", "Control (2)", "Drug (1)"], [0, 6, 12, 30])
    assert long["group"].tolist() == ["Control"] * 8 + ["Drug"] * 4


def test_a_table_that_reads_both_ways():
    dates = pd.date_range("2024-01-01", periods=4).strftime("%Y-%m-%d")
    with pytest.raises(DataError, match="Both column 'Day' and the headers.*--subjects-in"):
        from_wide(table("Day,1,2,3", [0, 6, 12, 30]))
    for header, cells, options in [
        ("Date,M1,M2,M3", dates, {}),
        ("Day,h0,h8,h16", ["Day 1", "Day 2", "Day 3", "Day 4"], {}),
        ("Time,A1,A2,A3", [0, 6, 12, 30], {"subject": "Time"}),
        ("id,Rat 1,Rat 2,Rat 3", [0, 6, 12, 30], {}),
    ]:
        with pytest.warns(FitWarning, match="--subjects-in columns"):
            assert from_wide(table(header, cells), **options).iloc[:, 0].nunique() == 4
        assert from_wide(table(header, cells), subjects_in="rows", **options).iloc[:, 0].nunique() == 4
        assert from_wide(table(header, cells), subjects_in="columns").iloc[:, 0].nunique() == 3
    assert from_wide(table("Date,0:00,8:00,16:00", dates))["Date"].nunique() == 4


@pytest.mark.parametrize("header", ["id,0,7,14", "subject,wk1,wk2,wk3", "Time,A1,A2,A3", "Day,Ann,Bob,Cy"])
def test_a_wide_table_taken_for_a_long_one(header):
    with pytest.raises(DataError, match=r"no column.*from_wide \(--wide\)"):
        observe(table(header, [0, 6, 12, 30]))


def test_a_long_table_is_not_called_wide():
    with pytest.raises(DataError, match="no column") as caught:
        observe(table("id,day,weight,height", [1, 1, 2, 2]))
    assert "wide" not in str(caught.value)


def test_headers_that_span_most_columns():
    long = from_wide(io.StringIO("Days,Control,,,Drug,,\n0,1,2,3,4,5,6\n7,2,3,4,5,6,7\n9,3,4,5,6,7,8\n"))
    assert long.groupby("group")["subject"].nunique().to_dict() == {"Control": 3, "Drug": 3}
    assert long["time"].unique().tolist() == [0, 7, 9]


@pytest.mark.parametrize("header", ["id,m0,m3,m6", "Tag no,wk_0,wk_3,wk_6", "Code,0,3,6"])
@pytest.mark.parametrize("label", ["D-{}", "H 0{}", "W{}", "{}h"])
def test_labels_that_look_like_times(header, label):
    assert from_wide(table(header, map(label.format, range(4))))["time"].unique().tolist() == [0, 3, 6]


def test_an_instruments_own_rows_are_not_subjects():
    content = "Cycle Nr.,1,2,3\nTime [s],0,600,1200\nTemp. [°C],37,37.1,37\nA1,1,2,3\nA2,2,3,4\n"
    with pytest.raises(DataError, match="line 2.*--header-row"):
        from_wide(io.StringIO(content))
    long = from_wide(read_table(io.StringIO(content), header_row=2))
    assert long.iloc[:, :2].to_numpy().tolist() == [
        [well, t] for well in ("A1", "A2") for t in (0, 600, 1200)
    ]
