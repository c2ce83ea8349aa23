"""`fit` with `spread_by`, against dense algebra and against separate fits."""

import pickle
import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmixed as jm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = np.linspace(0, 1, 6)
SIZES = dict(mean_basis=4, random_basis=2)
ARMS = ({"arm": "drug"}, {"arm": "placebo"})


def trial(seed=0, n=(12, 30), kept=0.85, days=1):
    """The arm "drug" has wider curves and more noise."""
    rng, parts = np.random.default_rng(seed), []
    for arm, count, sd, noise in zip(("drug", "placebo"), n, (3, 1), (1, 0.5), strict=True):
        for k in range(count):
            curve = sd * (rng.normal() + rng.normal() * TIMES) + np.sin(3 * TIMES)
            for day in range(days):
                value = curve + (days > 1) * sd * rng.normal() / 2 + noise * rng.normal(size=6)
                own = dict(subject=f"{arm}{k:02}", arm=arm, day=day, time=TIMES, value=value, age=k % 7)
                parts.append(pd.DataFrame(own)[rng.random(6) < kept])
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def apart(data):
    """A fit whose arms share nothing, and each arm's own fit."""
    options = dict(**SIZES, reml=True, domain=(0, 1))
    alone = {arm: jm.fit(rows, **options) for arm, rows in data.groupby("arm")}
    return jm.fit(data, varying="arm", spread_by="arm", **options), alone


def dense_pieces(fit, data):
    """Each subject's F, values and covariance, from the public results of a fit without covariates."""
    for _, rows in data.groupby("subject"):
        at, times = {"arm": rows.arm.iloc[0]}, rows.time.to_numpy()
        cov = fit.covariance(times, at=at).covariance + np.diag(fit.noise_variance(times, at=at))
        yield dense.bspline(times, 4, 0, 1), rows.value.to_numpy(), cov


def dense_fit(pieces, reml):
    precision = sum(F.T @ np.linalg.solve(W, F) for F, _, W in pieces)
    beta = np.linalg.solve(precision, sum(F.T @ np.linalg.solve(W, x) for F, x, W in pieces))
    loglik = sum(stats.multivariate_normal.logpdf(x, F @ beta, W) for F, x, W in pieces)
    return beta, precision, loglik - reml * np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


@pytest.mark.parametrize("reml", [False, True])
def test_a_shared_mean_is_at_the_maximum_of_the_dense_likelihood(data, reml):
    fit = jm.fit(data, spread_by="arm", reml=reml, **SIZES)
    pieces = list(dense_pieces(fit, data))
    beta, precision, loglik = dense_fit(pieces, reml)
    assert fit.converged and fit.n_params == 4 + 2 * (3 + 1)
    np.testing.assert_allclose(fit.loglik, loglik, atol=1e-8)
    np.testing.assert_allclose(fit.mean_coef, beta, atol=1e-7)
    np.testing.assert_allclose(fit.mean_cov, np.linalg.inv(precision), atol=1e-7)
    for arm in (range(12), range(12, 42)):
        for change in (lambda W: np.eye(len(W)), np.ones_like, lambda W: W):
            up, down = (
                dense_fit(
                    [(F, x, W + step * (k in arm) * change(W)) for k, (F, x, W) in enumerate(pieces)], reml
                )
                for step in (1e-5, -1e-5)
            )
            assert abs(up[2] - down[2]) / 2e-5 < 1e-4


def test_arms_that_share_nothing_are_their_own_fits(data, apart):
    fit, alone = apart
    assert fit.loglik == pytest.approx(sum(own.loglik for own in alone.values()), abs=1e-7)
    for arm, own in alone.items():
        at, rows = {"arm": arm}, data[data.arm == arm]
        new = pd.DataFrame({"subject": [f"{arm}03", "new", "seen"], "time": 0.3, "arm": arm})
        history = rows[rows.subject == f"{arm}01"].assign(subject="seen")
        pairs = [
            (fit.covariance(TIMES, at=at).covariance, own.covariance(TIMES).covariance),
            (fit.noise_variance(TIMES, at=at), own.noise_variance(TIMES)),
            (fit.fitted[rows.index], own.fitted),
            (fit.random_coef.loc[own.random_coef.index], own.random_coef),
            *([each.predict(new, history, interval="observation").iloc[:, 2:6] for each in (fit, own)],),
            (fit.mean_curve(TIMES, at=at).iloc[:, 1:5], own.mean_curve(TIMES).iloc[:, 1:5]),
            (fit.centiles(TIMES, at=at, shape="model").estimate, own.centiles(TIMES, shape="model").estimate),
            *([each.z_scores(history, shape="model").z for each in (fit, own)],),
            (fit.influence().outlier[own.influence().index], own.influence().outlier),
        ]
        for ours, theirs in pairs:
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)
        ours, theirs = (each.features("average").set_index("subject").loc[f"{arm}03"] for each in (fit, own))
        np.testing.assert_allclose(
            *(each[["estimate", "upper"]].astype(float) for each in (ours, theirs)), 1e-2
        )


def test_the_overall_variances_average_the_groups(apart):
    fit, alone = apart
    for name in ("random_cov", "noise_var"):
        drug, placebo = (getattr(own, name) for own in alone.values())
        np.testing.assert_allclose(getattr(fit, name), (12 * drug + 30 * placebo) / 42, rtol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
def test_a_contrast_of_levels_is_welchs_test(reml):
    data = trial(1, (6, 20), kept=1)
    fit = jm.fit(data, varying="arm", spread_by="arm", mean_basis=1, random_basis=1, reml=reml)
    means = (rows.groupby("subject").value.mean() for _, rows in data.groupby("arm"))
    welch, ours = stats.ttest_ind(*means, equal_var=False), fit.contrast(*ARMS, [0.5]).iloc[0]
    assert ours.estimate / ours.se == pytest.approx(welch.statistic, rel=1e-4 if reml else 0.02)
    assert ours.df == pytest.approx(welch.df, rel=1e-3 if reml else 0.25)


def test_two_levels_are_their_own_fits():
    data, options = trial(2, (6, 8), days=3), dict(within="day", within_basis=1, domain=(0, 1), **SIZES)
    fit = jm.fit(data, varying="arm", spread_by="arm", **options)
    alone = {arm: jm.fit(rows, **options) for arm, rows in data.groupby("arm")}
    assert fit.loglik == pytest.approx(sum(own.loglik for own in alone.values()), abs=1e-7)
    for arm, own in alone.items():
        new = pd.DataFrame({"subject": f"{arm}03", "day": [0, 9], "time": 0.3, "arm": arm})
        np.testing.assert_allclose(*(each.predict(new).iloc[:, 3:7] for each in (fit, own)), rtol=1e-4)
    assert fit.variance_shares([0.5]).eval("lower < share < upper").all()


def test_simulation_follows_the_group(apart):
    fit, design = apart[0], pd.DataFrame({"time": [0.0, 1.0]})
    for at in ARMS:
        drawn = fit.simulate(design.assign(**at), n_subjects=20_000, seed=0)
        truth, noise = drawn.truth.to_numpy().reshape(-1, 2), drawn.value - drawn.truth
        np.testing.assert_allclose(np.cov(truth.T), fit.covariance([0, 1], at=at).covariance, rtol=0.07)
        assert noise.var() == pytest.approx(fit.noise_variance([0], at=at)[0], rel=0.03)


@pytest.mark.parametrize("subjects", [True, False])
def test_saving_and_pickling_keep_the_groups(data, tmp_path, subjects):
    fit = jm.fit(data, covariates="age", spread_by="arm", **SIZES)
    fit.save(tmp_path / "fit", subjects=subjects)
    new = data.groupby("arm").head(2).assign(subject="new")
    for other in (jm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        for ask in (
            lambda each: each.predict(new).iloc[:, 2:6],
            lambda each: each.mean_curve(TIMES),
            lambda each: each.centiles(TIMES, by="arm").estimate,
            lambda each: each.information(),
        ):
            np.testing.assert_allclose(ask(other), ask(fit), rtol=1e-6)
        assert "arm = drug (12 subjects)" in " ".join(other.summary().split())


def test_compare_select_and_refits_count_the_groups(data):
    pooled, grouped = (jm.fit(data, spread_by=by, **SIZES) for by in (None, "arm"))
    test = jm.compare(pooled, grouped).iloc[1]
    assert (test.df, test.statistic) == (4, pytest.approx(2 * (grouped.loglik - pooled.loglik)))
    other = jm.fit(data, spread_by="age", **SIZES)
    assert "not nested" in jm.compare(grouped, other).note.iloc[1]
    chosen = jm.select(data, spread_by="arm", mean_basis=[4, 5], random_basis=[1, 2], rank="auto")
    assert chosen.table.loglik.sub(grouped.loglik).abs().min() < 1e-6
    ratios = grouped.bootstrap(lambda fit: np.divide(*(fit.noise_variance([0], at=at) for at in ARMS)), n=40)
    assert ratios.samples.min() > 1.2
    assert np.isfinite([grouped.gic, grouped.caic, grouped.bic_i_scaled]).all()


def test_the_warning_points_to_the_option(data):
    with pytest.warns(UserWarning, match="spread_by='arm'"):
        jm.fit(data, varying="arm", **SIZES).test()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jm.fit(data, varying="arm", spread_by="arm", **SIZES).test(method="satterthwaite")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(arm=d.arm.mask(d.index == 1, "placebo")), {}, "Subject 'drug00' has rows with"),
        (lambda d: d.assign(arm=d.arm.mask(d.subject == "drug00", "odd")), {}, "arm = odd has 1 subject,"),
        (lambda d: d.assign(arm="all"), {}, "only the group 'all'"),
        (lambda d: d.assign(arm=d.value), {}, "more than 50 distinct values"),
        (lambda d: d.drop(columns="arm"), {}, "'arm'"),
        (lambda d: d[(d.arm != "drug") | (d.time < 0.3)], {}, "in the group arm = drug, .* not separable"),
        (lambda d: d, dict(method="em"), "spread_by cannot be combined with method="),
        (lambda d: d, dict(random_cov=1, noise_var=1), "spread_by cannot be combined with random_cov="),
        (lambda d: d, dict(penalty=lambda params: 0), "spread_by cannot be combined with penalty="),
    ],
)
def test_refusals_name_their_cause(data, change, options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.fit(change(data), spread_by="arm", **SIZES, **options)


def test_an_unseen_group_is_refused(apart):
    for ask in (
        lambda fit: fit.covariance(at={"arm": "other"}),
        lambda fit: fit.predict({"subject": "new", "time": [0.5], "arm": "other"}),
    ):
        with pytest.raises(jm.DataError, match="'other'.* not one of"):
            ask(apart[0])


@pytest.mark.parametrize("response", ["poisson", "censored"])
def test_arms_under_a_family_or_censoring_are_their_own_fits(response, tmp_path):
    data, options = trial(3, (25, 30)), dict(mean_basis=2, random_basis=1, domain=(0, 1))
    if response == "poisson":
        data["value"], options["family"] = (
            np.random.default_rng(0).poisson(np.exp(data.value / 5 + 1)),
            response,
        )
    else:
        data["side"], options["censored"] = -1 * (data.value < -1), "side"
        data["value"] = data.value.clip(-1)
    fit = jm.fit(data, varying="arm", spread_by="arm", **options)
    alone = {arm: jm.fit(rows, **options) for arm, rows in data.groupby("arm")}
    assert fit.converged and fit.loglik == pytest.approx(sum(own.loglik for own in alone.values()), abs=0.1)
    fit.save(tmp_path / "fit", subjects=False)
    for arm, own in alone.items():
        new = pd.DataFrame({"subject": ["seen", "new"], "time": 0.3, "arm": arm})
        history = data[data.subject == f"{arm}01"].assign(subject="seen")
        for each in (fit, jm.load(tmp_path / "fit")):
            np.testing.assert_allclose(
                *(f.predict(new, history).iloc[:, 2:6] for f in (each, own)), 0.02, 0.01
            )
    assert fit.test().p_value.between(0, 1).all() and np.isfinite([fit.gic, fit.caic]).all()


def test_groups_in_no_formula_that_differ_in_mean_are_warned_of(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jm.fit(data, spread_by="arm", **SIZES)
    with pytest.warns(jm.FitWarning, match="Add 'arm' to varying="):
        jm.fit(data.assign(value=data.value + 12 * (data.arm == "drug")), spread_by="arm", **SIZES)
