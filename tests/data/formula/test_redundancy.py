"""Formulas never come to nothing in silence, and a redundant column is dropped with a note."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.formula.encoding import Encoding, formula_columns
from jaxmixed.errors import DataError, FitWarning

ROWS = np.arange(60)
FRAME = pd.DataFrame(
    {
        "dose": np.array(["a", "b", "c"])[ROWS % 3],
        "sex": np.where(ROWS % 2, "f", "m"),
        "age": np.sqrt(ROWS + 400),
        "months": 12 * np.sqrt(ROWS + 400),
        "stamp": 1.7e9 + np.sin(ROWS),
        "site": 4.0,
        "body mass": np.cos(ROWS),
    }
)


def learn(covariates, varying=None, frame=FRAME):
    return Encoding.learn(covariates, varying, frame).without_redundant(frame, lambda own: own[None])


@pytest.mark.parametrize(
    ("quoted", "plain"),
    [
        ('Q("body mass")', "`body mass`"),
        ("C('dose')", "C(dose)"),
        ('C(Q("dose"), contr.sum) * I(Q("body mass") ** 2)', "C(dose, contr.sum) * I(`body mass` ** 2)"),
    ],
)
def test_names_in_quotation_marks(quoted, plain):
    assert formula_columns(quoted, None, list(FRAME)) == formula_columns(plain, None, list(FRAME)) != ()
    np.testing.assert_array_equal(learn(quoted).encode(FRAME)[0], learn(plain).encode(FRAME)[0])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('log("age")', "uses no column"),
        ("age + I(2)", "uses no column"),
        ('Q("mass")', "no column 'mass'"),
        ('"age" + sex', "backticks, not in quotation marks"),
        ("factor(dose)", r"factor\(\) is unknown.*C\(column\)"),
        ("as.factor(dose)", r"C\(column\)"),
        ("log(tan(age))", r"tan\(\) is unknown"),
    ],
)
def test_formulas_that_would_come_to_nothing(formula, message):
    with pytest.raises(DataError, match=message):
        formula_columns(None, formula, list(FRAME))


def test_an_intercept_alone_is_warned_of():
    with pytest.warns(FitWarning, match="names no column"):
        assert formula_columns("1", None, list(FRAME)) == ()


@pytest.mark.parametrize(
    ("covariates", "varying", "names", "noted"),
    [
        ("dose", "dose", [], "'dose'"),
        ("sex * dose", "dose", ["sex[T.m]", "sex[T.m]:dose[T.b]", "sex[T.m]:dose[T.c]"], "'dose'"),
        ("dose:sex", "dose", ["dose[a]:sex[T.m]", "dose[b]:sex[T.m]", "dose[c]:sex[T.m]"], None),
        ("sex + age", "dose:sex", ["age"], "'sex'"),
        ("age:sex", "sex:age", [], "'age:sex'"),
        ("C(dose) + age", "dose", ["age"], "'C(dose)'"),
        ("age + months", None, ["age"], "'months' out of covariates, since it is aliased with 'age'."),
        ("site + stamp", None, ["stamp"], "'site' out of covariates, since it is the same in every row."),
    ],
)
def test_both_formulas_are_coded_together(covariates, varying, names, noted):
    encoding = learn(covariates, varying)
    assert list(encoding.constant_names) == names
    assert [noted in note for note in encoding.notes] == ([True] if noted else [])


@pytest.mark.parametrize("role", ["covariates", "varying"])
@pytest.mark.parametrize("cell", [("a", "f"), ("c", "m")])
def test_an_empty_cell_loses_one_column(role, cell):
    frame = FRAME[(FRAME["dose"] != cell[0]) | (FRAME["sex"] != cell[1])]
    encoding = learn(**{"covariates": None, role: "dose * sex"}, frame=frame)
    design = np.hstack([np.ones((len(frame), 1)), *encoding.encode(frame)])
    assert design.shape[1] == np.linalg.matrix_rank(design) == 5
    assert [note.code for note in encoding.notes] == ["left_out"]
    saved = json.loads(json.dumps(encoding.to_dict()))
    assert Encoding.from_dict(saved) == encoding
    saved["constant_terms" if role == "covariates" else "varying_terms"][-1]["dropped"] = [7]
    with pytest.raises(DataError, match="damaged"):
        Encoding.from_dict(saved)


def test_rows_of_other_processes_count():
    encoding, shares = Encoding.learn("dose * sex", None, FRAME), [FRAME[:2], FRAME[2:]]
    sent, barrier = [None, None], threading.Barrier(2, timeout=60)

    def in_process(number):
        def gather(own):
            sent[number] = own
            barrier.wait()
            both = np.stack(sent)
            barrier.wait()
            return both

        return encoding.without_redundant(shares[number], gather)

    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(in_process, range(2)):
            assert found == encoding and found.cells == learn("dose * sex").cells
