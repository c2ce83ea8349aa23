import datetime as dt
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.json_values import (
    frame_from_json,
    frame_to_json,
    labels_from_json,
    labels_to_json,
)
from jaxmixed.data.labels import match_labels
from jaxmixed.errors import DataError

LONG = 1234567890123456789


@pytest.mark.parametrize(
    ("known", "wanted", "positions"),
    [
        (["a", "b"], ["b", "c"], [1, -1]),
        ([1, 2], ["2", "1.0", "02", "x"], [1, 0, -1, -1]),
        ([1, 2], [2.0, 1.5], [1, -1]),
        ([1.0, 2.5], ["1", "2.5", "2.50"], [0, 1, -1]),
        (["007", "8"], [7, 8], [-1, 1]),
        (["007", "7"], [7.0], [1]),
        (["1", "1.0"], [1], [-1]),
        ([1, "1"], ["1", 1], [1, 0]),
        ([LONG, LONG - 1], [str(LONG - 1), str(LONG + 1)], [1, -1]),
        ([LONG, LONG - 1], [float(LONG)], [-1]),
        ([LONG, 5], np.array([LONG + 1, 5], dtype=np.uint64), [-1, 1]),
        (pd.to_datetime(["2024-01-02"]), ["2024-01-02"], [0]),
        ([], ["a"], [-1]),
    ],
)
def test_matching(known, wanted, positions):
    assert match_labels(pd.Index(known), pd.Index(wanted)).tolist() == positions


INDEXES = [
    pd.Index(["007", "7", "é"]),
    pd.Index([LONG, -1]),
    pd.Index([2**64 - 1]),
    pd.Index([1, None], dtype="Int32"),
    pd.Index([0.1, np.inf]),
    pd.Index([0.1], dtype="float32"),
    pd.Index([True, False]),
    pd.Index([1, "1", 2.0, 10**30, b"x", Decimal("1.10"), uuid.UUID(int=5), dt.date(2024, 1, 2)]),
    pd.Index([(1, "a"), (2, ("b", 0.5))], tupleize_cols=False),
    pd.CategoricalIndex(["b", "a"], categories=["b", "c", "a"], ordered=True),
    pd.Index(pd.cut([1, 7], [0, 5, 10])),
    pd.to_datetime(["2024-01-02 03:04:05.000000006"]),
    pd.to_datetime(["2024-01-02", "2024-07-02"]).tz_localize("Europe/Berlin"),
    pd.to_timedelta([1, 2], unit="ns"),
    pd.period_range("2024-01", periods=2, freq="M"),
]


def through_json(stored):
    return json.loads(json.dumps(stored, allow_nan=False))


@pytest.mark.parametrize("index", INDEXES)
def test_round_trip(index):
    back = labels_from_json(through_json(labels_to_json(index)))
    pd.testing.assert_index_equal(back, index)
    assert list(map(type, back)) == list(map(type, index))
    frame = pd.DataFrame({"x": index, 3: range(len(index))})
    pd.testing.assert_frame_equal(frame_from_json(through_json(frame_to_json(frame))), frame)


def test_what_cannot_be_stored_or_restored():
    with pytest.raises(DataError, match="frozenset"):
        labels_to_json(pd.Index([frozenset([1])]))
    for stored in (None, {}, {"dtype": "V9", "values": []}, {"dtype": "object", "values": [{"code": "1"}]}):
        with pytest.raises(DataError, match="damaged"):
            labels_from_json(stored)
