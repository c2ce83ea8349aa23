"""Skewed subjects, whose noise grows with their size: the typical one lies well below the mean."""

import pickle

import numpy as np
import pytest
from designs import assert_close
from pandas.testing import assert_frame_equal
from studies import scheduled

import jaxmixed as jm
from jaxmixed.api.fit import record_of

TIMES = np.arange(10)
TABLE = scheduled(TIMES, n=120)[0]
TABLE["value"] *= np.exp(0.5 * np.random.default_rng(0).normal(size=120))[TABLE.subject]
TABLE["arm"] = np.where(TABLE.subject % 2, "a", "b")
BY_TIME = TABLE.groupby("time").value


@pytest.fixture(scope="module")
def fit():
    return jm.smooth(TABLE)


def test_the_mean_and_the_covariance_are_those_of_all_subjects(fit):
    mean, typical = fit.mean_curve(TIMES), jm.Fit(record_of(fit).robust).mean_curve(TIMES)
    assert ((BY_TIME.mean().values - typical.estimate) > 1.5 * mean.se).all()
    assert (np.abs(BY_TIME.mean().values - mean.estimate) < 0.6 * mean.se).all()
    np.testing.assert_allclose(mean.se, BY_TIME.sem(), rtol=0.2)
    np.testing.assert_allclose(np.sqrt(fit.covariance(TIMES).covariance.diagonal()), BY_TIME.std(), rtol=0.2)


def test_an_unknown_subject_gets_the_mean_and_a_known_one_its_fitted_value(fit):
    found = fit.predict({"subject": [0, -1], "time": 0.0})
    assert_close(found.estimate, [fit.fitted[0], fit.mean_curve([0]).estimate[0]], 1e-10)


@pytest.mark.parametrize("varying", [None, "arm"])
def test_a_curve_is_the_mean_plus_its_deviation(varying):
    fit = jm.smooth(TABLE, varying=varying)
    record = record_of(fit)
    rows, model = record.rows, record.model
    own = np.sum(model.random(rows.time) * fit.random_coef.to_numpy()[rows.subject], axis=1)
    whole = model.mean(rows.time, rows.covariates) @ fit.mean_coef + own
    assert np.abs(whole - fit.fitted).max() < 0.01 * TABLE.value.std()
    assert_close(fit.scores(TABLE, 2), fit.components(2).scores, 0.01)


@pytest.mark.parametrize("subjects", [True, False])
def test_both_fits_are_saved(fit, subjects, tmp_path):
    fit.save(tmp_path / "model", subjects=subjects)
    history, new = TABLE.head(5), {"subject": [0, -1], "time": 7.5}
    for again in jm.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit)):
        assert_frame_equal(again.predict(new, history), fit.predict(new, history), check_exact=True)
        assert_frame_equal(again.mean_curve(), fit.mean_curve(), check_exact=True)
    if subjects:
        assert_close(jm.load(tmp_path / "model").fitted, fit.fitted, 1e-12)


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_replicates_centre_on_the_mean(fit, kind):
    found = fit.bootstrap(
        lambda own: own.mean_curve([5], uncertainty="plugin").estimate[0], 12, kind=kind, seed=0
    )
    assert found.n_failed == 0 and abs(np.mean(found.samples) - found.estimate) < fit.mean_curve([5]).se[0]
