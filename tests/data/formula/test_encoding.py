import copy
import json
import pickle
import subprocess
import sys
import tracemalloc
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmixed.data.formula.encoding import Encoding, formula_columns
from jaxmixed.errors import DataError


def table(n=60, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": 50 + 30 * spread * rng.uniform(-1, 1, n),
            "dose": rng.choice([1, 2, 5], n),
            "sex": rng.choice(["male", "female"], n),
            "diet": pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"]),
            "body mass": rng.uniform(50, 90, n),
        }
    )


def reloaded(encoding):
    return Encoding.from_dict(json.loads(json.dumps(encoding.to_dict(), allow_nan=False)))


def constant(formula, frame):
    return Encoding.learn(formula, None, frame).encode(frame)[0]


@pytest.mark.parametrize(
    "formula",
    [
        "age + sex",
        "sex * diet * age",
        "sex:diet",
        "diet:age",
        "diet / sex",
        "(age + sex + diet)**2 - age:sex",
        "(age + sex + diet)**2",
        "C(dose) + dose:age",
        "C(diet, contr.treatment(base='mid')) * sex",
        "C(diet, contr.treatment('high')):age",
        "C(dose, Treatment(5))",
        "C(sex, levels=['male', 'female'])",
        "C(diet, contr.sum) * C(dose, contr.helmert)",
        "C(diet, contr.poly) + C(dose, contr.diff)",
        "log(age) + exp(-dose) + np.sqrt(age) + I(age**2) + {age / dose - 1}",
        "I(age > 50) + np.maximum(age, 40)",
        "center(age) + scale(log(age)) + I(center(age)**2) + scale(dose, center=False, ddof=0)",
        "poly(age, 3) * diet",
        "poly(age, degree=2, raw=True) + poly(dose)",
        "bs(age, df=5):sex",
        "bs(age, knots=[40, 60], degree=2, lower_bound=0, upper_bound=100)",
        "bs(age, df=4, lower_bound=40, upper_bound=60, extrapolation='clip')",
        "bs(age, knots=[50], lower_bound=40, upper_bound=60, extrapolation='extend')",
        "`body mass` * sex + log(`body mass`)",
    ],
)
def test_frozen_encoding_equals_formulaic(formula):
    frame, new = table(), table(9, seed=1, spread=0.8)
    expected = formulaic.model_matrix(formula, frame)
    spec = expected.model_spec
    encoding, varying = Encoding.learn(formula, None, frame), Encoding.learn(None, formula, frame)
    assert encoding == reloaded(encoding) == pickle.loads(pickle.dumps(encoding))
    assert encoding.constant_names == varying.varying_names == tuple(expected.columns[1:])
    positions = [tuple(i - 1 for i in found) for found in spec.term_indices.values()][1:]
    assert list(encoding.constant_terms.values()) == list(varying.varying_terms.values()) == positions
    for rows, reference in [(frame, expected), (new, spec.get_model_matrix(new))]:
        for matrix in (reloaded(encoding).encode(rows)[0], reloaded(varying).encode(rows)[1]):
            assert matrix.dtype == np.float64
            assert_allclose(matrix, reference.to_numpy(float)[:, 1:], rtol=1e-11, atol=1e-12)
    assert_allclose(encoding.encode(new.iloc[[4]])[0], encoding.encode(new)[0][[4]], rtol=1e-14)
    assert encoding.encode(new.iloc[:0])[0].shape == (0, len(encoding.constant_names))


def test_description():
    frame = table()
    encoding = Encoding.learn(["age", "body mass", "sex"], "C(diet, contr.treatment(base='mid'))", frame)
    assert encoding.columns == ("age", "body mass", "sex", "diet")
    assert encoding.covariates == "age + `body mass` + sex"
    assert encoding.constant_names == ("age", "body mass", "sex[T.male]")
    assert encoding.constant_terms == {"age": (0,), "body mass": (1,), "sex": (2,)}
    assert encoding.levels == {"sex": ("female", "male"), "diet": ("mid", "low", "high")}
    means = frame[["age", "body mass"]].mean().to_dict()
    assert encoding.reference == pytest.approx(means | {"sex": "female", "diet": "mid"})
    assert_array_equal(encoding.encode(pd.DataFrame([encoding.reference]))[1], [[0, 0]])


@pytest.mark.parametrize("nothing", [None, "", [], "1", "0"])
def test_no_terms(nothing):
    encoding = reloaded(Encoding.learn(nothing, None, table()))
    assert encoding.columns == ()
    assert [matrix.shape for matrix in encoding.encode(table())] == [(60, 0), (60, 0)]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("0 + diet", "diet"),
        ("diet * sex - 1", "diet * sex"),
        ("~ age", "age"),
        ("I(age^2 + 1)", "I(age**2 + 1)"),
        ("sqrt(age)", "np.sqrt(age)"),
        ("body mass", "`body mass`"),
        ("age + Body  Mass", "age + `body mass`"),
        ("age + AGE + log(Age)", "age + log(age)"),
    ],
)
def test_other_spellings(written, meant):
    assert_allclose(constant(written, table()), formulaic.model_matrix(meant, table()).to_numpy(float)[:, 1:])


def test_awkward_column_names():
    names = ["C", "log", "class", "Solar.R", "µg", "a`b", "x+y (%)", " Padded ", "{0}"]
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (5, len(names))), columns=names)
    assert_array_equal(constant(names, frame), frame)
    formula = "log(C) + log(log) + log(`class`) + log(Solar.R) + log(µg) + log(`x+y (%)`) + log(padded)"
    used = formula_columns(formula, "class", names)
    assert used == (*names[:5], *names[6:8])
    assert_allclose(constant(formula, frame), np.log(frame[list(used)]))


def test_unknown_and_ambiguous_columns():
    with pytest.raises(DataError, match="no column 'agee'.*Did you mean 'age'"):
        formula_columns("sex", "log(agee)", ["age", "sex"])
    with pytest.raises(DataError, match="2 columns are called 'age': 'Age', 'AGE'"):
        formula_columns("age", None, ["Age", "AGE"])
    assert formula_columns("Age", None, ["Age", "AGE"]) == ("Age",)
    with pytest.raises(DataError, match="no column 'sex'"):
        Encoding.learn("sex", None, table()).encode(table()[["age"]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age ~ sex", "right-hand side"),
        ("age + (1 | sex)", "only random effects"),
        ("age + age**2", r"I\(x\*\*2\)"),
        ("age^2", r"I\(x\*\*2\)"),
        ("age / 10", "inside I"),
        ("age - 50", "inside I"),
        ("age - dose", "removes a term"),
        ("age, sex", "age"),
        ("age +", "neither a column nor a formula"),
        ("log(age", "neither a column nor a formula"),
        ("log(body mass)", "backticks"),
        (".", "Name the columns"),
        (3, "list of column names"),
        ("lag(age)", "column first"),
        ("I(age - age.mean())", "column first"),
        ("I(age[0])", "column first"),
        ("C(age > 50)", "column first"),
        ("log(poly(age, 2))", "column first"),
        ("log(age, 2)", "column first"),
        ("I(3)", "uses no column"),
        ("poly(dose, 3)", "distinct values, 3"),
        ("poly(age, 2, _state={})", "check its arguments"),
        ("bs(dose, df=9)", "knots coincide"),
        ("bs(age, df=1000000000)", "fewer knots"),
        ("bs(age, df=4, include_intercept=True)", "already holds the intercept"),
        ("scale(0 * age)", "constant"),
        ("C(diet, contr.treatment(base='none'))", "'none' is not a level"),
        ("C(diet, levels=['low', 'mid'])", "also hold 'high'"),
        ("log(dose - 1)", r"log\(dose - 1\) is not finite in row \d+, where dose is 1"),
        ("I(sqrt(dose - 2) > 0)", "not finite"),
        ("exp(5 * age):exp(6 * age)", "not finite"),
        ("log(sex)", "'sex', row 0 holds '.*male', where a number"),
    ],
)
def test_refused_formulas(formula, message):
    with pytest.raises(DataError, match=message):
        Encoding.learn(formula, None, table())


def test_a_formula_is_not_run(tmp_path):
    with pytest.raises(DataError, match="column first"):
        Encoding.learn(f"I(age + open({(tmp_path / 'made').as_posix()!r}, 'w').write(''))", None, table())
    assert not list(tmp_path.iterdir())


def test_unused_unseen_and_single_levels():
    frame = table()
    encoding = Encoding.learn("diet", None, frame[frame.diet != "low"])
    assert encoding.levels == {"diet": ("mid", "high")}
    with pytest.raises(DataError, match="'diet', row 7 holds 'low'.*'mid', 'high'"):
        encoding.encode(pd.DataFrame({"diet": ["mid", "low"]}, index=[3, 7]))
    with pytest.raises(DataError, match="'diet', row 1 is missing"):
        encoding.encode(pd.DataFrame({"diet": ["mid", None]}))
    with pytest.raises(DataError, match="'diet' has the single level 'mid'"):
        Encoding.learn(None, "diet", frame[frame.diet == "mid"])


def test_spline_refuses_values_outside_its_range():
    with pytest.raises(DataError, match="row 0 has 99"):
        Encoding.learn("bs(age, df=4)", None, table()).encode(pd.DataFrame({"age": [99]}))


SPELLINGS = [[1, 2], [1.0, 2.0], ["1", "2"], ["1.0", " 2"], pd.Categorical([1, 2]), [1, "2"]]


@pytest.mark.parametrize("fitted", SPELLINGS)
def test_levels_match_across_types(fitted):
    encoding = reloaded(Encoding.learn("C(g, contr.treatment(base=1))", None, pd.DataFrame({"g": fitted})))
    for later in SPELLINGS:
        assert_array_equal(encoding.encode(pd.DataFrame({"g": later}))[0], [[0], [1]])


@pytest.mark.parametrize(
    ("fitted", "later"),
    [
        ([False, True], ["FALSE", "true"]),
        (np.float32([0.1, 0.2]), [0.1, 0.2]),
        (["01", "1"], ["01", "1"]),
        ([2**60, 2**60 + 1], [str(2**60), str(2**60 + 1)]),
        (pd.cut([1, 3], [0, 2, 4]), ["(0, 2]", "(2, 4]"]),
    ],
)
def test_levels_survive_a_file(fitted, later):
    encoding = reloaded(Encoding.learn("C(g)", None, pd.DataFrame({"g": fitted})))
    assert_array_equal(encoding.encode(pd.DataFrame({"g": later}))[0], [[0], [1]])


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_text_types_are_factors(dtype):
    assert_array_equal(constant("g", pd.DataFrame({"g": ["b", "a", "b"]}, dtype=dtype)), [[1], [0], [1]])


@pytest.mark.parametrize(
    "x", [pd.array([1, 2, 4]), pd.Series([1, 2.0, 4], dtype=object), [*map(Decimal, "124")]]
)
def test_number_types_are_numbers(x):
    assert_array_equal(constant("x", pd.DataFrame({"x": x})), [[1], [2], [4]])


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["120", "300", "<50", "75"], "row 2 holds '<50'"),
        ([120, 300.5, "<50", 75], "row 2 holds '<50'"),
        (["120", "300"] + ["<50"] * 9, "row 2 holds '<50'"),
        (["1,5", "2,25", "3"], "row 0 holds '1,5'"),
        ([str(i) for i in range(30)], "stored as text"),
        (pd.date_range("2020-01-01", periods=3), "such as days"),
    ],
)
def test_doubtful_columns_are_factors_only_on_request(entries, message):
    frame = pd.DataFrame({"load": entries})
    with pytest.raises(DataError, match=message + r".*C\(load\)"):
        Encoding.learn("load", None, frame)
    assert constant("C(load)", frame).shape[1] == frame.load.nunique() - 1


def test_levels_that_differ_by_spaces_are_refused():
    with pytest.raises(DataError, match="'male' and 'male '"):
        constant("sex", pd.DataFrame({"sex": ["male", "male ", "female"]}))


@pytest.mark.parametrize(("formula", "message"), [("label", "5000 levels"), ("C(a):C(b)", "term C.a.:C.b.")])
def test_wide_designs_are_refused_before_they_are_built(formula, message):
    i = np.arange(5000)
    frame = pd.DataFrame({"label": [f"id{k}" for k in i], "a": i % 70, "b": i % 71})
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=message):
            Encoding.learn(formula, None, frame)
        assert tracemalloc.get_traced_memory()[1] < 20e6  # the matrix would take 200 MB
    finally:
        tracemalloc.stop()


RICH = "log(age) + poly(age, 2):sex + bs(age, df=4)"


def paths(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from paths(node[key], (*path, key))


def test_any_damage_to_a_saved_encoding_is_refused_or_harmless():
    frame = table(8)
    saved = Encoding.learn(RICH, None, frame).to_dict()
    refused = 0
    for *parents, key in list(paths(saved))[1:]:
        for junk in (None, "print(1)", -1, 10**400, float("nan"), [], {}, [[]]):
            node = damaged = copy.deepcopy(saved)
            for parent in parents:
                node = node[parent]
            node[key] = junk
            try:
                encoding = Encoding.from_dict(damaged)
                matrix = encoding.encode(frame)[0]
            except DataError:
                refused += 1
            else:
                assert matrix.shape == (8, len(encoding.constant_names)) and np.isfinite(matrix).all()
    assert refused > 500


@pytest.mark.parametrize("expression", [["load", ["column", "age"]], "log(age)", ["add", ["column", "age"]]])
def test_saved_expressions_outside_the_whitelist_are_refused(expression):
    saved = Encoding.learn("log(age)", None, table()).to_dict()
    saved["constant_terms"][0]["products"][0][0]["expression"] = expression
    with pytest.raises(DataError, match="damaged"):
        Encoding.from_dict(saved)


def test_a_loaded_encoding_needs_no_formula_parser():
    script = (
        "import json, sys, pandas; from jaxmixed.data.formula.encoding import Encoding;"
        "e = Encoding.from_dict(json.load(sys.stdin)); e.encode(pandas.DataFrame([e.reference]));"
        "assert 'formulaic' not in sys.modules"
    )
    saved = json.dumps(Encoding.learn(RICH, "diet", table()).to_dict())
    subprocess.run([sys.executable, "-c", script], input=saved, text=True, check=True)
