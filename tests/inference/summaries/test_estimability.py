"""Nested factors are averaged in their own group, and what the design cannot estimate is NaN."""

import json
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm
from jaxmixed.data.formula.encoding import Encoding

SIZES = dict(mean_basis=2, random_basis=1, reml=True)  # in a balanced study, that is least squares


def study(seed=0):
    """Equal arms, with sites that differ. `dose` belongs to the site, and the drug's arm has no race z."""
    rng, k = np.random.default_rng(seed), np.arange(48)
    people = pd.DataFrame({"subject": k, "site": np.array(list("ABCDEF"))[k % 6], "dose": (k % 6) ** 2})
    people["arm"], people["own"] = np.where(k % 6 < 3, "control", "drug"), rng.normal(3 * (k % 3), 1)
    people["race"] = np.array(list("xyz"))[k // 6 % np.where(k % 6 < 3, 3, 2)]
    rows = people.merge(pd.DataFrame({"time": np.arange(4.0)}), how="cross")
    return rows.assign(value=10 + rows.own + rows.time + rng.normal(0, 0.5, len(rows)))


ROWS = study()


@cache
def fitted(varying, covariates=None, by="fit"):
    if by == "smooth":
        return jm.smooth(ROWS, varying=varying, covariates=covariates)
    return jm.fit(ROWS, varying=varying, covariates=covariates, **SIZES)


@pytest.mark.parametrize(
    "formulas", [("arm", "site"), ("arm + site",), ("site", "arm"), ("arm / site",), (None, "site + arm")]
)
def test_nested_sites_are_averaged_in_their_own_arm(formulas, tmp_path):
    means, fit = ROWS.groupby("arm").value.mean(), fitted(*formulas)
    fit.save(tmp_path / "model", subjects=False)
    for own in (fit, jm.load(tmp_path / "model")):
        np.testing.assert_allclose(own.group_means("arm", [1.5]).estimate, means)
        found = own.contrast("arm", times=[1.5])
        curve = own.difference({"arm": "drug"}, {"arm": "control"}, [1.5])
        np.testing.assert_allclose([found.estimate, curve.estimate], means.drug - means.control)
        np.testing.assert_allclose(own.group_means("site", [1.5]).estimate, ROWS.groupby("site").value.mean())
        with pytest.warns(jm.FitWarning, match="cannot estimate"):
            assert own.mean_curve([1], at={"arm": "drug", "site": "A"}).iloc[0, 1:].isna().all()
    assert "site" not in fit.plot_mean("arm").get_title(loc="left")
    assert fit.centiles([1], by="arm").estimate.notna().all()


@pytest.mark.parametrize("by", ["fit", "smooth"])
def test_the_arms_test_does_not_depend_on_the_sites_labels(by):
    found = fitted("arm", "site", by).test()
    renamed = ROWS.assign(site=ROWS.site.map(dict(zip("ABCDEF", "ZYXWVU", strict=True))))
    other = getattr(jm, by)(
        renamed, varying="arm", covariates="site", **(SIZES if by == "fit" else {})
    ).test()
    np.testing.assert_allclose(found.p_value["arm"], other.p_value["arm"], rtol=1e-5 if by == "fit" else 0.2)
    assert found.p_value["arm"] > 0.01 > found.p_value["site"]


def test_the_test_of_a_constant_effect_is_that_of_its_contrast():
    fit = fitted(None, "arm + site")
    contrast = fit.contrast("arm", times=[0], method="kenward-roger")
    assert fit.test("arm").p_value.iloc[0] == pytest.approx(contrast.p_value[0])
    # The drug's sites are coded against one of their own, and not against A as their names would say.
    assert list(fit.coefficients().dropna().index) == ["mean[0]", "mean[1]", "site[T.B]", "site[T.C]"]


def test_an_empty_cell_is_marked_but_a_constant_effect_cancels_from_a_change():
    fit = fitted("arm", "arm * race")
    with pytest.warns(jm.FitWarning, match="'arm', 'race' that never occur together"):
        assert list(fit.group_means("arm", [1]).estimate.isna()) == [False, True]
    assert fit.contrast("arm", times=[1]).iloc[0, 3:].isna().all()
    assert fit.contrast("arm", times=[1], at={"race": "y"}).notna().all(axis=None)
    assert fit.contrast("arm", over=(0, 3), summary="change").notna().all(axis=None)
    assert (
        fit.difference({"arm": "drug", "race": "z"}, {"race": "z"}, [1], derivative=1).notna().all(axis=None)
    )
    assert list(fit.mean_features("area", by="arm").note) == ["", "not estimable"]
    assert "cannot estimate" in fit.summary()
    # The other comparisons of a family keep their adjustment.
    assert list(fit.contrast("race", times=[1]).p_value.notna()) == [True, False, False]


def test_a_number_that_belongs_to_the_sites_has_no_effect_of_its_own():
    for fit in (fitted(None, "dose + site"), fitted(None, "site + dose")):
        assert fit.contrast({"dose": 4}, {"dose": 0}, [1]).estimate.isna().all()
        own = fit.contrast({"site": "C", "dose": 4}, {"site": "A", "dose": 0}, [1]).estimate[0]
        assert own == pytest.approx(np.diff(ROWS.groupby("site").value.mean()[["A", "C"]])[0])
    with pytest.warns(jm.FitWarning, match="cannot tell 'dose'"):
        assert np.isnan(fitted(None, "dose + site").test().p_value["dose"])


@pytest.mark.parametrize("seed", range(8))
def test_a_cell_has_no_defect_just_if_it_is_in_the_span_of_the_rows(seed):
    rng, cells = np.random.default_rng(seed), pd.DataFrame(product("abc", "uv", "xyz"), columns=list("fgh"))
    formula = ["f * g + h", "f * h + g", "f * g * h", "f * g + g * h"][seed % 4]
    rows = cells.sample(9, random_state=rng)
    rows = pd.concat([rows, cells.iloc[[0, 10, 14]]])  # every level occurs
    whole = Encoding.learn(formula, None, rows)
    encoding = Encoding.from_dict(
        json.loads(json.dumps(whole.without_redundant(rows, lambda x: x[None]).to_dict()))
    )
    seen, every = (np.c_[np.ones(len(table)), whole.encode(table)[0]] for table in (rows, cells))
    for row, cell in zip(every, cells.to_dict("records"), strict=True):
        spanned = np.linalg.matrix_rank(np.vstack([seen, row])) == np.linalg.matrix_rank(seen)
        assert np.allclose(encoding.profile(cell, "equal")[2], 0) == spanned


def test_an_old_file_s_cells_are_counted_from_its_rows():
    new = Encoding.learn("site", "arm", ROWS).without_redundant(ROWS, lambda own: own[None])
    old = Encoding.from_dict(
        {key: part for key, part in new.to_dict().items() if key not in ("cells", "left_out")}
    )
    assert old.cells is None and old.lacks_columns
    assert old.recounted(ROWS).to_dict() == new.to_dict()


def test_proportional_weights_average_the_sample():
    fit = fitted("arm", "race")
    counts = ROWS.race.value_counts(normalize=True)
    each = sum(
        share * fit.group_means("arm", [2], at={"race": race}).estimate for race, share in counts.items()
    )
    np.testing.assert_allclose(fit.group_means("arm", [2], weighting="proportional").estimate, each)
    with pytest.raises(jm.DataError, match="weighting"):
        fit.contrast("arm", weighting="cells")
