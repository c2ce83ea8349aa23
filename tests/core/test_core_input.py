"""What `core` makes of labels, columns and arguments that are unusual or wrong."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm
from jaxmixed import core

ONES, VALUES, LABELS = np.ones((4, 1)), np.array([1.0, 2, 4, 8]), np.array([0, 0, 1, 1])
PARAMS = core.Params(np.zeros(1), np.eye(1), 1.0)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    "labels",
    [
        np.array([0, np.nan, 1, 1]),
        ["a", np.nan, "b", "b"],
        ["a", None, "b", "b"],
        pd.Series([0, None, 1, 1], dtype="Int64"),
        pd.Categorical(["a", None, "b", "b"]),
        pd.to_datetime(["2020-01-01", None, "2020-01-02", "2020-01-02"]),
        np.ma.array(LABELS, mask=[0, 1, 0, 0]),
    ],
)
def test_a_missing_label_is_refused_at_either_level(labels):
    with pytest.raises(jm.DataError, match="subjects has no label in 1 of 4"):
        core.compress(ONES, ONES, VALUES, labels)
    with pytest.raises(jm.DataError, match="within has no label in 1 of 4"):
        core.compress_nested(ONES, ONES, ONES, VALUES, LABELS, labels)


def test_nullable_columns_and_lists_are_read_as_arrays():
    design, values = pd.DataFrame(ONES).convert_dtypes(), pd.Series(VALUES, dtype="Float64")
    data = core.compress(design, ONES.tolist(), values, list("aabb"))
    assert float(data.leftover[-1, -1]) == pytest.approx(0.5 + 8)  # the squares about each subject's mean
    with pytest.raises(jm.DataError, match="values holds a missing"):
        core.compress(design, ONES, values.where(values < 8), LABELS)


def test_other_wrong_arguments_name_their_cause():
    data = core.compress(ONES, ONES, VALUES, LABELS)
    for error, message, function, *arguments in [
        (jm.DataError, "no rows", core.compress, ONES[:0], ONES[:0], [], []),
        (jm.DataError, "no columns", core.compress, ONES, ONES[:, :0], VALUES, LABELS),
        (jm.DataError, "cannot be sorted", core.compress, ONES, ONES, VALUES, pd.Series([1, 1, "a", "a"])),
        (jm.DataError, "real numbers", core.compress, ONES, ONES, VALUES * 1j, LABELS),
        (jm.DataError, "one label for each", core.compress, ONES, ONES, VALUES, ONES),
        (
            TypeError,
            "subject_log_likelihood",
            jax.jit(lambda Z: core.compress(ONES, Z, VALUES, LABELS)),
            ONES,
        ),
        (TypeError, "must come from compress", core.log_likelihood, data, PARAMS),
        (TypeError, "need a core.Params", core.random_effects, PARAMS._asdict(), data),
        (TypeError, "compress_nested", core.integrate_within, np.eye(1), 1.0, data),
        (jm.DataError, "2 groups", core.log_likelihood, PARAMS, (data, data)),
        (jm.DataError, "must be a vector", core.from_vector, np.ones((5, 3)), 1),
        (jm.DataError, "square matrices", core.to_vector, PARAMS._replace(random_cov=np.ones(2))),
        (jm.DataError, "must be positive", core.maximize, abs, PARAMS._replace(noise_var=0.0)),
        (jm.DataError, r"start\['a'\] holds a missing", core.maximize, abs, {"a": np.nan, "b": PARAMS}),
        (jm.DataError, "no parameters", core.maximize, abs, {}),
    ]:
        with pytest.raises(error, match=message):
            function(*arguments)
