"""CurveScores inside scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from group_data import study
from nested_cases import days
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import jaxmixed as jm
from jaxmixed.sklearn import CurveScores, by_subject

SIZES = {"mean_basis": 5, "random_basis": 4}
LONG = study(effect=5).assign(subject=lambda d: [f"s{i}" for i in d.subject]).sample(frac=1, random_state=0)
NESTED = by_subject(LONG)


def pipeline():
    return make_pipeline(CurveScores(2, **SIZES), LogisticRegression())


def test_both_forms_give_the_fits_scores_in_the_documented_order():
    expected = jm.fit(LONG, **SIZES, weights="w").components(2).scores
    scores = CurveScores(2, **SIZES, options={"weights": "w"})
    pd.testing.assert_frame_equal(scores.fit_transform(LONG), expected, atol=1e-6)
    order = ["s7", "s12", "s7", "s0"]
    pd.testing.assert_frame_equal(
        scores.fit(NESTED).transform(NESTED.loc[order]), expected.loc[order], atol=1e-6
    )


def test_subjects_with_one_usable_row_or_none_keep_their_rows():
    scores = CurveScores(2, **SIZES).fit(LONG)
    new = pd.DataFrame({"subject": ["a", "b"], "time": [0.5, 0.5], "value": [np.nan, 9.0]})
    for form in (new, by_subject(new)):
        with pytest.warns(jm.FitWarning, match="Dropped"):
            result = scores.transform(form)
        assert_allclose(result, [[0, 0], scores.fit_.scores(new[1:], 2).iloc[0]])


def test_cross_validation_fits_on_the_training_subjects_only():
    train, test = np.arange(30), np.arange(30, 40)
    held_out = cross_val_score(pipeline(), NESTED, NESTED.group, cv=[(train, test)], scoring="neg_log_loss")
    known = LONG[LONG.subject.isin(NESTED.index[train])]
    model = pipeline().fit(known, known.groupby("subject").group.first())
    chances = model.predict_proba(LONG.drop(known.index))
    truth = (NESTED.group.iloc[test] == "b").astype(int)
    assert held_out[0] == pytest.approx(np.log(chances[np.arange(10), truth]).mean(), rel=1e-5)
    search = GridSearchCV(pipeline(), {"curvescores__n_components": [1, 2]}, cv=2, error_score="raise")
    assert search.fit(NESTED, NESTED.group).best_score_ > 0.85


def test_a_misaligned_y_is_refused():
    for y in (LONG.group, NESTED.group[::-1], LONG.drop_duplicates("subject").group):
        with pytest.raises(jm.DataError, match="by_subject"):
            pipeline().fit(LONG, y)


def test_estimator_protocol():
    scores = CurveScores(2, **SIZES).fit(LONG)
    assert clone(scores).get_params() == scores.get_params()
    with pytest.raises(NotFittedError):
        clone(scores).transform(LONG)
    assert_allclose(pickle.loads(pickle.dumps(scores)).transform(LONG), scores.transform(LONG))
    assert list(scores.get_feature_names_out()) == ["PC1", "PC2"]
    assert list(scores.set_output(transform="pandas").transform(LONG).index) == list(NESTED.index)
    both = make_column_transformer((clone(scores), ["time", "value"]), ("passthrough", ["age"]))
    table = both.set_output(transform="pandas").fit_transform(NESTED)
    assert_allclose(table, scores.transform(LONG).assign(age=NESTED.age), atol=1e-6)
    polars = pytest.importorskip("polars")
    result = scores.set_output(transform="polars").transform(polars.from_pandas(LONG))
    assert_allclose(result.to_numpy(), table.iloc[:, :2], atol=1e-6)


def test_import_without_scikit_learn_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import jaxmixed.sklearn"
    assert (
        "jaxmixed[sklearn]"
        in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr.decode()
    )


def test_scores_of_subjects_with_several_days():
    table = days(fewest_rows=4)
    step = CurveScores(2, **SIZES, options={"within": "day"})
    assert_allclose(
        step.fit_transform(by_subject(table)), step.fit_.components(2).scores.sort_index(), atol=1e-8
    )
