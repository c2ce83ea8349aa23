"""`smooth` with groups that differ in spread: the ties, how far they pool, and all that follows them."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmixed as jm
from jaxmixed.api.fit import record_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEEKS = np.array([0, 2, 4, 8, 12, 16.0])
DRUG, PLACEBO = {"arm": "drug"}, {"arm": "placebo"}
smooth = partial(jm.smooth, mean_basis=5, random_basis=6)


def trial(seed, n=120, factor=1.0, growth=0.0, leaving=0.0):
    """The arms' means are equal. Drug's values spread `factor` times as far, and `growth` more at last."""
    rng, drug = np.random.default_rng(seed), np.arange(n) % 2 == 0
    cov = 2 + 2 * np.exp(-np.abs(WEEKS[:, None] - WEEKS) / 10) + np.eye(6)
    values = rng.multivariate_normal(np.zeros(6), cov, n, method="cholesky")
    values[drug] *= factor * (1 + growth * WEEKS / 16)
    leaves = (values > 1) & (rng.random(values.shape) < leaving)
    values[:, 1:][leaves.cumsum(axis=1)[:, :-1] > 0] = np.nan
    subject = np.repeat(np.arange(n), 6)
    arm = np.where(drug[subject], "drug", "placebo")
    return pd.DataFrame(dict(subject=subject, time=np.tile(WEEKS, n), value=values.ravel(), arm=arm)).dropna()


def total_sd(fit, at, times=WEEKS):
    return np.sqrt(fit.covariance(times, at=at).covariance.diagonal() + fit.noise_variance(times, at=at))


@pytest.fixture(scope="module")
def data():
    return trial(0, factor=3.0)


@pytest.fixture(scope="module")
def fit(data):
    return smooth(data, varying="arm")


def test_each_group_gets_the_spread_of_its_own_values(data, fit):
    for at in (DRUG, PLACEBO):
        seen = data[data.arm == at["arm"]].groupby("time").value.var().mean()
        assert np.mean(total_sd(fit, at) ** 2) == pytest.approx(seen, rel=0.15)
        low, high = fit.centiles([8], [0.1, 0.9], at=at).estimate
        assert high - low == pytest.approx(2 * 1.28 * np.sqrt(seen), rel=0.15)
        new = fit.predict(dict(subject="new", time=[8], **at), interval="observation").iloc[0]
        assert new.upper - new.lower == pytest.approx(2 * 1.96 * np.sqrt(seen), rel=0.15)
    both = np.mean([total_sd(fit, at) ** 2 for at in (DRUG, PLACEBO)], axis=0)
    np.testing.assert_allclose(total_sd(fit, None) ** 2, both, rtol=0.03)
    assert fit.z_scores(data).groupby(data.arm).population_z.std().between(0.85, 1.15).all()


def test_the_likelihood_is_the_dense_one_of_the_groups_variances(data):
    fit, dense = smooth(data, varying="arm", outliers="keep"), 0.0
    for at in (DRUG, PLACEBO):
        values = data[data.arm == at["arm"]].pivot(index="subject", columns="time", values="value")
        cov = fit.covariance(WEEKS, at=at).covariance + np.diag(fit.noise_variance(WEEKS, at=at))
        dense += stats.multivariate_normal.logpdf(values, fit.mean_curve(WEEKS, at=at).estimate, cov).sum()
    assert fit.loglik == pytest.approx(dense, abs=1e-6)
    with jax.enable_x64(True):
        assert float(jm.core.log_likelihood(*fit.to_core())) == pytest.approx(dense, abs=1e-6)


def test_drop_out_does_not_bias_the_difference_of_arms_that_differ_in_spread():
    data = trial(1, 2000, growth=1.5, leaving=0.35)
    own, pooled = (
        jm.smooth(data, varying="arm", spread_by=by).contrast(DRUG, PLACEBO, [16]).iloc[0]
        for by in ("auto", None)
    )
    means = []
    for _, rows in data.groupby("arm"):  # each arm's last mean, by regression on the visits before
        values = rows.pivot(index="subject", columns="time", values="value").to_numpy(copy=True)
        for k in range(1, 6):
            earlier, gone = np.c_[np.ones(len(values)), values[:, :k]], np.isnan(values[:, k])
            values[gone, k] = earlier[gone] @ np.linalg.lstsq(earlier[~gone], values[~gone, k])[0]
        means.append(values[:, -1].mean())
    assert abs(own.estimate + np.diff(means)[0]) < own.se < abs(pooled.estimate + np.diff(means)[0]) / 2


def test_pooling_sets_in_without_a_jump():
    fits = {factor: smooth(trial(2, 60, factor), varying="arm") for factor in (1.0, 1.6)}
    assert "as they are alike" in fits[1.0].summary()
    pooled = smooth(trial(2, 60), varying="arm", spread_by=None)
    np.testing.assert_allclose(fits[1.0].mean_coef, pooled.mean_coef, rtol=1e-9)
    low, high = 1.0, 1.6
    for _ in range(7):
        middle = (low + high) / 2
        fits[middle] = smooth(trial(2, 60, middle), varying="arm")
        low, high = (middle, high) if record_of(fits[middle]).model.spread is None else (low, middle)
    np.testing.assert_allclose(total_sd(fits[high], DRUG), total_sd(fits[low], DRUG), rtol=0.01)
    assert total_sd(fits[1.6], DRUG).mean() > 1.3 * total_sd(fits[1.6], PLACEBO).mean()


def test_a_named_column_need_not_be_in_a_formula(data):
    fit = smooth(data, spread_by="arm")
    assert np.mean(total_sd(fit, DRUG) / total_sd(fit, PLACEBO)) == pytest.approx(3, rel=0.2)
    assert fit.centiles([8], [0.9], by="arm").arm.tolist() == ["drug", "placebo"]
    with pytest.raises(jm.DataError, match="Subject 0 has rows with"):
        smooth(data.assign(arm=data.arm.mask(data.index == 1, "placebo")), spread_by="arm")


def test_auto_finds_the_column_that_matters_and_refuses_nothing(data):
    data = data.assign(drug=1 * (data.arm == "drug"), ward=data.subject // 40, late=data.time > 5)
    fit = smooth(data, covariates="drug + C(ward) + late")
    assert record_of(fit).model.spread.columns == ("drug", "ward")
    assert np.mean(total_sd(fit, {"drug": 1}) / total_sd(fit, {"drug": 0})) == pytest.approx(3, rel=0.2)
    history = data[data.subject == 0].assign(subject="new", drug=[0, 0, 1, 1, 1, 1])
    assert np.isfinite(fit.predict(history.assign(drug=0.4), history).upper).all()


def test_counts_and_inner_curves_follow_the_group(data):
    counts = data.assign(value=np.random.default_rng(0).poisson(np.exp(1.5 + data.value / 8)))
    nested = data.assign(day=data.subject // 2 % 3, subject=data.subject // 6 * 2 + data.subject % 2)
    for fit, within in (
        (smooth(counts, varying="arm", family="poisson"), False),
        (smooth(nested, varying="arm", within="day", within_basis=4), True),
    ):
        drug, placebo = (
            fit.covariance(WEEKS, at=at, within=within).covariance.trace() for at in (DRUG, PLACEBO)
        )
        assert fit.converged and 4 < drug / placebo < 20


@pytest.mark.parametrize("subjects", [True, False])
def test_saving_and_pickling_keep_the_ties(data, fit, tmp_path, subjects):
    fit.save(tmp_path / "fit", subjects=subjects)
    history = data[data.subject < 2].assign(subject=lambda rows: rows.subject + 1000)
    for other in (jm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        for ask in (
            lambda each: each.predict(history, history).iloc[:, 2:6],
            lambda each: each.centiles([8], by="arm").estimate,
            lambda each: each.simulate(history[["subject", "time", "arm"]], seed=0).value,
        ):
            np.testing.assert_allclose(ask(other), ask(fit), rtol=1e-5)


def test_a_refit_keeps_the_groups(fit):
    ratio = fit.bootstrap(lambda own: np.mean(total_sd(own, DRUG) / total_sd(own, PLACEBO)), n=3, level=0.5)
    assert np.all((ratio.samples > 2.3) & (ratio.samples < 3.9))
