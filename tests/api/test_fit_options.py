"""Covariates, weights and REML through fit and select."""

import dense
import numpy as np
import pandas as pd
import pytest
from group_data import SIZES, study, subjects
from numpy.testing import assert_allclose

import jaxmixed as jm

MODEL = SIZES | {"covariates": "age + dose", "varying": "group"}


@pytest.mark.parametrize("reml", [False, True])
def test_weights_against_dense_formulas(reml):
    data = study()
    fit, rows = jm.fit(data, **MODEL, weights="w", reml=reml), subjects(data)
    variances = fit.random_cov, fit.noise_var
    beta, cov = dense.gls(rows, *variances)
    loglik = dense.reml_loglik(rows, *variances) if reml else dense.loglik(rows, beta, *variances)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert_allclose(fit.mean_coef, beta, atol=1e-8)
    assert_allclose(fit.mean_cov, cov, atol=1e-9)
    assert_allclose(fit.random_coef, dense.blup_marginal(rows, beta, *variances), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"mean_penalty": 0.01}])
def test_units_of_covariates_and_weights_do_not_matter(options):
    data = study()
    model = SIZES | options | {"covariates": "age + group", "varying": "dose", "weights": "w"}
    fit = jm.fit(data, **model)
    other = jm.fit(data.assign(age=data.age * 3e7 + 2e9, dose=data.dose * 1e-6, w=data.w * 1e4), **model)
    assert_allclose(other.fitted, fit.fitted, atol=1e-6)
    assert other.noise_var == pytest.approx(1e4 * fit.noise_var, rel=1e-6)
    for how in ({}, {"robust": True}):
        assert_allclose(other.test(**how), fit.test(**how), rtol=1e-5)
        assert_allclose(other.coefficients(**how).df[5:], fit.coefficients(**how).df[5:], rtol=1e-5)


@pytest.mark.parametrize(
    ("formulas", "same_as", "note"),
    [
        ({"covariates": "age + months"}, {"covariates": "age"}, "'months' out of covariates"),
        ({"covariates": "age", "varying": "age"}, {"varying": "age"}, "'age' out of covariates"),
        ({"varying": "age + months"}, {"varying": "age"}, "'months' out of varying"),
        ({"covariates": "site"}, {}, "'site' out of covariates"),
    ],
)
def test_a_redundant_term_is_dropped_with_a_note(formulas, same_as, note, tmp_path):
    data = study().assign(months=lambda d: 12 * d.age, site=3)
    fit, right = jm.fit(data, **SIZES, **formulas), jm.fit(data, **SIZES, **same_as)
    assert_allclose([fit.loglik, fit.n_params], [right.loglik, right.n_params])
    assert note in " ".join(fit.notes)
    fit.save(tmp_path / "model")
    assert_allclose(jm.load(tmp_path / "model").predict(data).estimate, right.predict(data).estimate)
    fit.report(tmp_path / "report.html")
    assert note.replace("'", "&#39;") in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("role", ["covariates", "varying"])
def test_an_interaction_with_an_empty_cell_is_the_model_of_the_other_cells(role):
    data = study().assign(old=lambda d: d.age > d.age.median()).query("group == 'a' or old")
    fit = jm.fit(data, **SIZES, **{role: "group * old"})
    cells = jm.fit(data.assign(cell=data.group + data.old.astype(str)), **SIZES, **{role: "cell"})
    assert_allclose([fit.loglik, fit.n_params], [cells.loglik, cells.n_params])
    assert len(fit.test()) == 2


def test_a_covariate_that_is_the_time_is_named():
    with pytest.raises(jm.DataError, match="hours is aliased with the mean curve"):
        jm.fit(study().assign(hours=lambda d: 24 * d.time), **SIZES, covariates="hours")


def test_unused_levels_are_dropped_and_then_unseen():
    data = study()
    fit = jm.fit(data.assign(group=pd.Categorical(data.group, ["none", "a", "b"])), **MODEL)
    assert_allclose(fit.mean_coef, jm.fit(data, **MODEL).mean_coef)
    with pytest.raises(jm.DataError, match="'group'.*'none'.*'a', 'b'"):
        fit.predict(data.head(2).assign(group="none"))


def test_one_missing_value_rule_for_all_columns():
    data = study().assign(unused=np.nan)
    data.loc[5, "group"] = "only in a dropped row"
    gaps = {3: "age", 5: "value", 11: "group", 20: "w", 31: "time"}
    for row, column in gaps.items():
        data.loc[row, column] = np.nan
    with pytest.warns(jm.FitWarning, match="Dropped 5 rows"):
        fit = jm.fit(data, **MODEL, weights="w")
    assert list(np.flatnonzero(np.isnan(fit.fitted))) == list(gaps)
    assert fit.loglik == pytest.approx(jm.fit(data.drop(index=list(gaps)), **MODEL, weights="w").loglik)


@pytest.mark.filterwarnings("ignore:The choice lies at the top")
def test_select_compares_by_ml_and_refits_by_reml():
    data, model = study(), MODEL | {"weights": "w"}
    selection = jm.select(data, **model | {"mean_basis": [3, 4, 5]}, reml=True)
    by_ml = [jm.fit(data, **model | {"mean_basis": size}).loglik for size in (3, 4, 5)]
    assert_allclose(selection.table.loglik, by_ml, atol=1e-6)
    direct = jm.fit(data, **model | {"mean_basis": selection.best.mean_basis}, reml=True)
    assert selection.best.reml and any("REML" in note for note in selection.notes)
    assert selection.best.loglik == pytest.approx(direct.loglik, abs=1e-6)
    assert_allclose(selection.best.test(), direct.test(), rtol=1e-5)
