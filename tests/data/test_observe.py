from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxmixed.data.prepare import observe, observe_history, prediction_rows
from jaxmixed.data.readers.frames import as_frame, resolve_column
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")

DATA = {"subject": ["b", "a", "b", "c"], "time": [0.0, 1.0, 0.0, 2.0], "value": [1.0, 2.0, 4.0, 8.0]}


def frame(**changes):
    return pd.DataFrame(DATA | changes)


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        pa.record_batch,
        lambda data: pd.DataFrame(data).convert_dtypes(),
        lambda data: pd.DataFrame(data).convert_dtypes(dtype_backend="pyarrow"),
        lambda data: pd.DataFrame(data).astype(object),
        lambda data: pd.DataFrame(data).astype(str),
        lambda data: pd.DataFrame(data).astype("category"),
        lambda data: pd.DataFrame(data).set_index(["subject", "time"]),
        lambda data: pd.DataFrame(data, index=[5, 5, 1, 0]),
        lambda data: pd.DataFrame(data).to_records(index=False),
        lambda data: pd.DataFrame(data).to_dict("records"),
        lambda data: pl.DataFrame(data).cast({"subject": pl.Categorical, "value": pl.Decimal(10, 2)}),
        lambda data: {name: pl.Series(column) for name, column in data.items()},
        lambda data: data | {"value": [Decimal(1), 2, 4.0, "8"], "time": np.array(data["time"], ">f4")},
        lambda data: data | {"value": np.array(data["value"], complex)},
    ],
)
def test_every_kind_of_table(make):
    seen = observe(make(DATA))
    assert seen.labels[seen.subject].tolist() == DATA["subject"]
    assert (seen.time.tolist(), seen.value.tolist()) == (DATA["time"], DATA["value"])
    assert seen.time.dtype == seen.value.dtype == np.float64
    assert seen.kept is None


@pytest.mark.parametrize(
    "labels",
    [
        [3, 3, 5, 9],
        [5, -3, 5, 0],
        [2**62 + 1, 2**62, -(2**63), 7],
        [2**63 - 1, 2**63 - 2, 2**63 - 1, 2**63 - 3],
        np.array([2**64 - 1, 2**64 - 2, 1, 1], dtype=np.uint64),
        np.array([127, -128, 0, 0], dtype=np.int8),
        [1.5, 2.0, 1.5, 0.0],
        [True, False, True, True],
        [1, "1", "a", 2.5],
        [(1, "a"), (1, "b"), (0, "a"), (1, "a")],
        pd.Categorical(["z", "a", "z", "a"], categories=["z", "unused", "a"]),
    ],
)
def test_labels_come_back_as_given_whatever_the_row_order(labels):
    data = frame(subject=labels)
    seen = observe(data)
    assert seen.labels[seen.subject].tolist() == list(labels)
    assert seen.n_subjects == len(set(labels))
    assert observe(data.iloc[::-1]).labels.tolist() == seen.labels.tolist()


@pytest.mark.parametrize(
    "make", [dict, pl.DataFrame, pa.table, lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)]
)
def test_long_labels_beside_a_missing_one(make):
    with pytest.warns(FitWarning):
        seen = observe(make(DATA | {"subject": [2**62 + 1, None, 2**62, 2**62]}))
    assert seen.labels.tolist() == [2**62, 2**62 + 1]


def test_one_rule_and_one_warning_for_everything_missing():
    data = {
        "subject": ["a", None, " ", "c", "b", "b", "b", "b", "b"],
        "time": pd.array([0, 1, 2, None, 4, 5, 6, 7, 8], dtype="Int64"),
        "value": np.ma.masked_equal(range(9), 4),
        "w": [2, 1, 1, 1, 1, np.nan, 0, 1, 3],
        "arm": pd.Categorical(["x", "x", "x", "gone", "x", "x", "x", None, "y"]),
    }
    with pytest.warns(FitWarning, match="Dropped 6 rows of 9.*1 row with a weight of zero") as caught:
        seen = observe(data, weights="w", covariates=["arm"])
    assert len(caught) == 1
    assert (seen.kept.tolist(), seen.n_dropped, seen.labels.tolist()) == ([0, 8], 7, ["a", "b"])
    assert seen.weights.tolist() == [2, 3]
    assert seen.covariates["arm"].cat.categories.tolist() == ["x", "y"]
    assert seen.covariates.index.tolist() == [0, 1]


def test_input_is_neither_changed_nor_shared():
    data = {name: np.arange(1.0, 5.0) for name in ("time", "value", "w", "age")} | {"subject": np.arange(4)}
    seen = observe(data, weights="w", covariates=["age"])
    for column in data.values():
        assert column[-1] - column[0] == 3
        column[:] = 0
    for column in (seen.time, seen.value, seen.weights, seen.covariates["age"], seen.labels + 1):
        assert column.tolist() == [1, 2, 3, 4]
    table = frame()
    assert as_frame(table) is table


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (frame(value=[1, np.inf, 2, 3]), {}, "'value' has an infinite value at row 1"),
        (frame(value=[1, 2, "<50", 3]).set_axis(list("wxyz")), {}, "row 'y' has '<50'"),
        (frame(value=[1, 2j, 2, 3]), {}, "real numbers"),
        (frame(value=[[1], [2], [3], [4]]), {}, "must hold numbers"),
        (frame(value=pd.date_range("2024", periods=4)), {}, "must hold numbers"),
        (frame(value=5), {}, "'value' is constant"),
        (frame(time=5), {}, "'time' is constant"),
        (frame(time=[True, False, True, True]), {}, "true and false"),
        (frame(time=2**62 + np.arange(4)), {}, "tell apart"),
        (frame(subject="a"), {}, "only one subject"),
        (frame(subject=[[1], [2], [1], [2]]), {}, "lists"),
        (frame(subject=[1e18, 2e18, 1e18, 3e18]), {}, "may have merged"),
        (frame(value=np.nan), {}, "No usable rows"),
        (frame().iloc[:0], {}, "no rows"),
        (frame(), {"value": "vlaue"}, "Did you mean 'value'"),
        (frame(), {"value": "Time"}, "both the time and the value"),
        (frame(), {"value": [1, 2, 3, 4]}, "column name"),
        (frame(), {"weights": [1, -1, 1, 1]}, "negative.*row 1"),
        (frame(), {"weights": [1, np.inf, 1, 1]}, "infinite"),
        (frame(), {"weights": [1, 1]}, "2 weights for 4 rows"),
        (frame(), {"weights": pd.Series([1, 2, 3, 4], [3, 2, 1, 0])}, "index"),
        (frame(age=[1, 2, np.inf, 3]), {"covariates": ["age"]}, "'age' has an infinite"),
        (frame(), {"time_unit": "m"}, "time_unit"),
        (DATA | {"time": [1, 2]}, {}, "differ in length"),
        (42, {}, "not int"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(DataError, match=message):
        observe(data, **options)


def test_a_share_need_not_be_fittable():
    assert observe(frame(subject="a", value=1, time=[2] * 4), check=False).n_obs == 4


def test_names_ignore_case_and_spaces_unless_that_is_ambiguous():
    table = pd.DataFrame(columns=[" CD4  count", "Age", "age", 3])
    assert [resolve_column(table, name) for name in ("cd4 count", "age", "3")] == [" CD4  count", "age", 3]
    with pytest.raises(DataError, match="2 columns"):
        resolve_column(table, "AGE")


def test_history_may_be_tiny_and_lack_weights():
    fit = observe(frame(w=2.0), weights="w")
    history = observe_history({"Subject": "z", "time": 1, "value": 3}, fit.columns, fit.axis)
    assert (history.labels.tolist(), history.weights.tolist(), history.columns) == (["z"], [1], fit.columns)
    for empty in ({}, frame().iloc[:0]):
        assert observe_history(empty, fit.columns, fit.axis).n_obs == 0


def test_prediction_rows():
    fit = observe(frame(age=[1, 2, 1, 3]), covariates=["age"])
    new = pd.DataFrame({"subject": ["z", "a", "z"], "TIME": [3, 1, 2], "Age": [5, 6, 5]}, index=[9, 9, 4])
    rows = prediction_rows(new, fit.columns, fit.axis)
    assert rows.labels[rows.subject].tolist() == ["z", "a", "z"]
    assert (rows.time.tolist(), rows.covariates["age"].tolist()) == ([3, 1, 2], [5, 6, 5])
    assert rows.frame.index.tolist() == [9, 9, 4]
    assert prediction_rows(new.drop(columns="subject"), fit.columns, fit.axis).subject.tolist() == [-1] * 3
    assert len(prediction_rows(new.iloc[:0], fit.columns, fit.axis).time) == 0
    for name in new:
        with pytest.raises(DataError, match=f"'{name}' is missing at row 4"):
            prediction_rows(new.assign(**{name: [1, 2, None]}), fit.columns, fit.axis)
