"""Zero-inflated counts, beta values and families with several parameters; and results of R's programs."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmixed as jm

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.read_csv(FIXTURES / "families_rows.csv")
FROM_R = pd.read_csv(FIXTURES / "families.csv", index_col="family")
LINE = dict(mean_basis=2, random_basis=1, degree=1)
ZIP, ZINB = "zero_inflated_poisson", "zero_inflated_negative_binomial"


@cache
def fitted(name):
    options = dict(censored="side") if name == "censored" else dict(family=name)
    return jm.fit(ROWS, value=name, **options, **LINE)


@pytest.mark.parametrize("name", FROM_R.index)
def test_fits_equal_those_of_glmmtmb_and_survreg(name):
    fit, theirs, exact = fitted(name), FROM_R.loc[name], name == "censored"
    close = dict(rel=1e-3) if exact else dict(rel=0.01)  # glmmTMB approximates the likelihood
    line, slope = (fit.mean_curve([0], derivative=k, scale="model").iloc[0] for k in (0, 1))
    assert fit.converged and fit.loglik == pytest.approx(theirs.loglik, abs=1e-4 if exact else 0.1)
    # glmmTMB's curve is that of the counts without the extra zeros.
    assert line.estimate == pytest.approx(theirs.intercept + np.log1p(-np.nan_to_num(theirs.zero)), abs=2e-3)
    assert [slope.estimate, slope.se] == pytest.approx([theirs.slope, theirs.slope_se], **close)
    assert fit.random_cov[0, 0] == pytest.approx(theirs.variance, abs=1e-6, **close)
    expected = {
        "negative_binomial": {"dispersion": 1 / theirs.scale},
        ZIP: {"zero_probability": theirs.zero},
        ZINB: {"dispersion": 1 / theirs.scale, "zero_probability": theirs.zero},
        "beta": {"precision": theirs.scale},
        "censored": {},
    }[name]
    assert fit.family_params == pytest.approx(expected, **close)
    assert fit.dispersion == fit.family_params.get("dispersion")
    assert fit.noise_var == pytest.approx(theirs.scale**2 if exact else 1, **close)


def exact_loglik(rows, theta):
    """Of a zero-inflated negative binomial with a random intercept, on a grid."""
    start, end, variance, dispersion, zero = theta
    grid, value = np.linspace(-6, 6, 121), rows[[ZINB]].to_numpy()
    eta = (start + (end - start) * rows[["time"]].to_numpy() / 15) + np.sqrt(variance) * grid
    counts = stats.nbinom.pmf(value, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta) / (1 - zero)))
    logs = (
        pd.DataFrame(np.log(zero * (value == 0) + (1 - zero) * counts)).groupby(rows.subject.to_numpy()).sum()
    )
    return special.logsumexp(logs + special.log_softmax(-(grid**2) / 2), axis=1).sum()


@pytest.mark.parametrize("times", [(0, 3, 6, 9, 12, 15), range(16)], ids=["short", "long"])
def test_two_parameters_have_the_maximum_and_the_information_of_quadrature(times):
    rows = ROWS[ROWS.time.isin(times)]
    fit = jm.fit(rows, value=ZINB, family=ZINB, **LINE)
    theta, information = (
        np.r_[fit.mean_coef, fit.random_cov[0], list(fit.family_params.values())],
        fit.information(),
    )
    top, root = exact_loglik(rows, theta), np.linalg.cholesky(np.linalg.inv(24 * information))
    assert fit.converged and fit.n_params == 5 and fit.loglik == pytest.approx(top, abs=0.03)
    up, down = ([exact_loglik(rows, theta + side * step) - top for step in 0.05 * root.T] for side in (1, -1))
    np.testing.assert_allclose(np.subtract(up, down) / 0.1, 0, atol=0.06)
    # The sites miss part of what ambiguous zeros say of the variance.
    assert np.all(np.abs(-np.add(up, down) / 0.05**2 - 1) < [0.05, 0.05, 0.45, 0.05, 0.05])
    laplace = -2 * fit.loglik + 5 * np.log(24 / (2 * np.pi)) + np.linalg.slogdet(information)[1]
    assert fit.bic_i == pytest.approx(laplace, abs=1e-6)


@pytest.mark.parametrize("name", [ZIP, ZINB, "beta"])
def test_curves_centiles_scores_and_simulations_agree_with_the_values(name):
    fit, values = fitted(name), ROWS[name]
    assert fit.fitted.mean() == pytest.approx(values.mean(), rel=0.03)
    drawn = fit.simulate(pd.DataFrame({"subject": np.arange(20_000), "time": 7.0}), seed=0)[name]
    centiles = fit.centiles([7], [0.1, 0.5, 0.9]).estimate
    np.testing.assert_allclose(centiles, drawn.quantile([0.1, 0.5, 0.9]), atol=0.02 if name == "beta" else 1)
    assert np.mean(drawn == 0) == pytest.approx(np.mean(values == 0), abs=0.03)
    new = fit.z_scores({"subject": "new", "time": 7.0, name: centiles.to_numpy()})
    middle = [np.mean(drawn < each) + np.mean(drawn == each) / 2 for each in centiles]
    np.testing.assert_allclose(new.centile, middle, atol=0.02)
    limits = fit.predict(ROWS, interval="observation")
    assert values.between(limits.lower, limits.upper).mean() > 0.94


@pytest.mark.parametrize("subjects", [True, False])
def test_several_parameters_survive_a_file_and_a_pickle(tmp_path, subjects):
    fit = fitted(ZINB)
    pickle.loads(pickle.dumps(fit)).save(tmp_path / "fit.jaxmixed", subjects=subjects)
    loaded = jm.load(tmp_path / "fit.jaxmixed")
    assert loaded.family_params == fit.family_params and "Zero probability" in str(loaded.summary())
    np.testing.assert_allclose(loaded.information(), fit.information())
    new = {"subject": "new", "time": [2.0, 3.0], ZINB: [0, 9]}
    pd.testing.assert_frame_equal(loaded.predict(new, history=new), fit.predict(new, history=new))


def test_a_family_of_your_own_may_have_several_parameters(tmp_path):
    from jaxmixed.model.families import FAMILIES

    class Own(jm.Family):
        link, parameters, probabilities = "log", {"share": 0.5, "alpha": 1.0}, ("share",)

        def log_density(self, value, eta, size, share, alpha):
            return FAMILIES[ZINB].log_density(value, eta, size, alpha, share)

    fit, (alpha, share) = jm.fit(ROWS, value=ZINB, family=Own(), **LINE), fitted(ZINB).family_params.values()
    assert fit.family_params == pytest.approx({"share": share, "alpha": alpha}, rel=5e-3)
    fit.save(tmp_path / "own.jaxmixed")
    for family in (None, Own()):
        assert jm.load(tmp_path / "own.jaxmixed", family=family).family_params == fit.family_params
    Own.parameters = {"share": 1.5, "alpha": 1.0}
    with pytest.raises(jm.DataError, match="below 1"):
        jm.fit(ROWS, value=ZINB, family=Own(), **LINE)


@pytest.mark.parametrize(("value", "words"), [(0.0, "at an end"), (1.0, "at an end"), (40.0, "percentage")])
def test_beta_refuses_values_outside_its_range(value, words):
    with pytest.raises(jm.DataError, match=words):
        jm.fit(ROWS.assign(beta=ROWS.beta.mask(ROWS.index == 5, value)), value="beta", family="beta", **LINE)


def test_excess_zeros_are_named_and_sound_counts_are_not():
    with pytest.warns(jm.FitWarning, match="zero_inflated_negative_binomial"):
        plain = jm.fit(ROWS[["subject", "time", ZINB]], value=ZINB, family="negative_binomial", **LINE)
    assert "boundary" in jm.compare(plain, fitted(ZINB), bootstrap=0).note.iloc[1]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        mean = np.exp(rng.normal(seed / 3 - 1, 1, 24))[ROWS.subject - 1]
        counts = ROWS[["subject", "time"]].assign(value=rng.poisson(mean * rng.gamma(1, 1, len(mean))))
        assert not any("zero_" in note for note in jm.fit(counts, family="negative_binomial", **LINE).notes)


@pytest.mark.parametrize("zero", [0, 0.55])
def test_smooth_finds_the_share_of_extra_zeros_and_a_gross_error_among_them(zero):
    rng = np.random.default_rng(0)
    mean = np.exp(2 + np.sin(ROWS.time / 4) + rng.normal(0, 0.5, 24)[ROWS.subject - 1])
    rows = ROWS[["subject", "time"]].assign(value=rng.poisson(mean) * (kept := rng.random(len(mean)) >= zero))
    fit = jm.smooth(rows, family=ZIP)
    assert fit.converged and fit.convergence.steps < 30 and not fit.notes
    assert fit.family_params["zero_probability"] == pytest.approx(1 - kept.mean(), abs=0.01)
    curves = fit.predict(rows)
    assert (kept.mean() * mean).between(curves.lower, curves.upper).mean() > 0.88
    rows.loc[100:104, "value"] = [0, 0, 150, 0, 0]
    assert 102 in jm.fit(rows, family=ZIP, **LINE).outliers().index
