"""Tables that are read, but not in silence."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.prepare import observe, observe_history
from jaxmixed.errors import FitWarning

pytestmark = pytest.mark.filterwarnings("error")


def visits(times, subjects="abc"):
    rows = [(subject, time) for subject in subjects for time in times]
    return pd.DataFrame(rows, columns=["subject", "time"]).assign(value=np.arange(len(rows)))


@pytest.mark.parametrize("twin", ["p3", "P3 ", "P 3", "P3\u00a0"])
def test_labels_that_differ_in_case_or_spaces(twin):
    with pytest.warns(FitWarning, match="only case or spaces.*'P3'"):
        assert observe(visits([0, 1], ["P2", "P3", twin])).n_subjects == 3


def test_levels_that_differ_in_case():
    with pytest.warns(FitWarning, match="'sex'.*'Male' and 'male'"):
        observe(visits([0]).assign(time=[0, 1, 2], sex=["Male", "male", "Female"]), covariates=["sex"])


@pytest.mark.parametrize(
    "times",
    [
        ["22:00", "23:00", "0:00", "1:00"],
        ["8:00", "14:00", "20:00", "2:00", "8:00"],
        ["10:30 PM", "11:30 PM", "12:30 AM"],
        ["0:00", "2:00", "4:00", "20:00", "22:00"],
    ],
)
def test_clock_times_that_pass_midnight(times):
    with pytest.warns(FitWarning, match="pass midnight.*25:00"):
        observe(visits(times))


@pytest.mark.parametrize(
    "times",
    [
        ["22:00", "23:00", "24:00", "25:00"],
        ["0:00", "1:00", "2:00", "4:00", "23:45", "23:55"],
        ["0:00", "6:00", "12:00"] * 2,
        [f"{hour}:00" for hour in range(23, -1, -1)],
        [f"{hour}:00" for hour in np.random.default_rng(0).permutation(24)],
    ],
    ids=["past 24", "late trough", "two series", "latest first", "shuffled"],
)
def test_times_of_one_day(times):
    assert observe(visits(times)).n_obs == 3 * len(times)


def pharmacokinetics(header, dose, sample):
    rows = [f"{i},{t},{dose if t == 0 else sample.format(i + t)}" for i in (1, 2) for t in (0, 1, 2)]
    return io.StringIO("\n".join([f"ID,TIME,{header}", *rows]))


@pytest.mark.parametrize(
    ("header", "dose", "sample"),
    [
        ("DV,AMT,EVID,MDV", "0,100,1,1", "{},0,0,0"),
        ("DV,AMT,MDV", ".,100,1", "{},.,0"),
        ("DV,AMT,MDV", "7,100,1", "{},.,."),
        ("conc,amt,evid", "0,100,101", "{},0,0"),
        ("DV,AMT", "0,100", "{},."),
    ],
)
def test_dose_records_are_not_measurements(header, dose, sample):
    with pytest.warns(FitWarning, match="^Left out 2 rows where [^.]*NONMEM[^.]*.$"):
        seen = observe(pharmacokinetics(header, dose, sample), subject="ID", value=header.split(",")[0])
    assert (seen.value.tolist(), seen.n_dropped) == ([2, 3, 3, 4], 2)
    with pytest.warns(FitWarning, match="NONMEM"):
        assert observe_history(pharmacokinetics(header, dose, sample), seen.columns, seen.axis).n_obs == 4


def test_other_columns_of_dose_records_may_be_measurements():
    with pytest.warns(FitWarning, match="values in 'WT' and were kept"):
        assert observe(pharmacokinetics("WT,EVID", "70,1", "7{},0"), subject="ID", value="WT").n_obs == 6
    assert observe(pharmacokinetics("conc,Amt", "5,100", "{},0"), subject="ID", value="conc").n_obs == 6


def test_records_that_are_commented_out():
    content = "C,subject,time,DV,EVID\n.,1,0,0,1\n.,1,1,5,0\nC,1,2,99,0\n.,2,2,4,0\n"
    with pytest.warns(FitWarning, match="1 row marked C"):
        assert observe(io.StringIO(content), value="DV").value.tolist() == [5, 4]
