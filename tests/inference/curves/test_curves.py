from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.integrate import simpson
from shared_data import shared_path
from use_cases import KINDS, SIZES, dense_designs, dense_subjects, fitted, study, table_for

import jaxmixed as jm
from jaxmixed.api.fit import record_of

GRID = np.linspace(0, 10, 401)
TREATED, CONTROL = {"arm": "treated", "dose": 1.0}, {"arm": "control", "dose": -0.5}


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_mean_difference_and_band_against_dense_and_simulation(derivative):
    fit, options = fitted("groups"), {"derivative": derivative, "uncertainty": "plugin"}
    beta, cov = dense.gls(dense_subjects(fit, study()), fit.random_cov, fit.noise_var)
    first, second = (
        dense_designs(fit, pd.DataFrame({"time": GRID} | at), derivative)[0] for at in (TREATED, CONTROL)
    )
    errors = np.random.default_rng(0).multivariate_normal(0 * beta, cov, 20_000)
    for table, F in [
        (fit.mean_curve(GRID, at=TREATED, **options), first),
        (fit.difference(TREATED, CONTROL, GRID, **options), first - second),
    ]:
        assert_allclose(table.estimate, F @ beta, atol=1e-7)
        assert_allclose(table.se**2, np.diag(F @ cov @ F.T), rtol=1e-7)
        inside = np.abs(errors @ F.T) <= (table.band_upper - table.estimate).to_numpy()
        assert 0.945 < inside.all(axis=1).mean() < 0.962


@pytest.mark.parametrize("kind", KINDS)
def test_a_time_has_one_band_whatever_else_is_asked(kind):
    table = fitted(kind).mean_curve()
    assert_frame_equal(fitted(kind).mean_curve(table.time[[40]]), table.iloc[[40]].reset_index(drop=True))
    assert (np.diff(table[["band_lower", "lower", "estimate", "upper", "band_upper"]]) > 0).all()
    assert fitted(kind).mean_curve([]).shape == (0, 7)


def test_constant_and_zero_differences():
    fit = fitted("groups")
    constant = fit.difference({"dose": 1}, {"dose": 0})
    assert_allclose(constant.estimate, fit.mean_coef[-1])
    assert_allclose(constant.band_upper, constant.upper)
    assert not fit.difference(TREATED, TREATED).drop(columns="time").to_numpy().any()
    assert_frame_equal(fit.mean_curve(), fit.mean_curve(at={"arm": "control", "dose": study().dose.mean()}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.mean_curve(at={"sex": "f"}), "'sex', which is not a covariate"),
        (lambda fit: fit.mean_curve(at={"arm": "other"}), "other"),
        (lambda fit: fit.mean_curve(at={"dose": [1, 2]}), "one value"),
        (lambda fit: fit.difference("treated", "control"), "must map"),
        (lambda fit: fit.mean_curve([1, np.nan]), "missing"),
        (lambda fit: fit.mean_curve([11]), "extrapolate=True"),
        (lambda fit: fit.covariance([11]), "Keep to the domain"),
        (lambda fit: fit.components(5), "from 0 to 4"),
        (lambda fit: fitted("plain").difference({}, {}), "no groups"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.DataError, match=message):
        call(fitted("groups"))


@pytest.mark.parametrize("kind", ["plain", "shaped", "rank_one", "zero", "fourier"])
def test_components_are_the_l2_decomposition(kind):
    fit = fitted(kind)
    parts, Z = fit.components(4, GRID), record_of(fit).model.random(GRID)
    functions = parts.functions.to_numpy()
    assert_allclose(simpson(functions[:, :, None] * functions[:, None], x=GRID, axis=0), np.eye(4), atol=1e-6)
    assert_allclose(functions * parts.eigenvalues @ functions.T, Z @ fit.random_cov @ Z.T, atol=1e-9)
    assert_allclose(fit.covariance(GRID).covariance, Z @ fit.random_cov @ Z.T, atol=1e-9)
    assert_allclose(parts.scores.to_numpy() @ functions.T, fit.random_coef.to_numpy() @ Z.T, atol=1e-9)
    assert_frame_equal(fit.scores(table_for(kind), 4), parts.scores)
    assert (simpson(functions, x=GRID, axis=0) > -1e-6).all()
    default = fit.components()
    assert (default.functions.shape, default.scores.shape) == ((101, fit.rank), (30, fit.rank))
    assert default.share.sum() == pytest.approx(min(fit.rank, 1))
    assert_allclose(fit.covariance().correlation.diagonal(), 1 if fit.rank else np.nan)


@pytest.mark.parametrize("options", [{}, {"random_cov": 2.0, "noise_var": 0.3}])
def test_signs_do_not_depend_on_units_or_grid(options):
    data = study()  # with Γ = 2 I, two of the functions are odd and have no integral
    scaled = {name: 1e6 * value for name, value in options.items()}
    other = jm.fit(
        data.assign(time=data.time * 400, value=-1e3 * data.value), **SIZES, domain=(0, 4e3), **scaled
    )
    expected = fitted("known" if options else "plain").components(times=GRID).functions.iloc[[40]]
    assert_allclose(20 * other.components(times=[400]).functions, expected, atol=1e-5)


def test_spanned_follows_each_subjects_own_times(tmp_path):
    data = study()
    data = data.assign(time=data.subject % 9 + 2 * data.time / 10)
    fit = jm.fit(data, **SIZES, domain=(0, 10), random_cov=1.0, noise_var=1.0)
    ends, times = data.groupby("subject").time.agg(["min", "max"]).to_numpy(), np.arange(40, -1, -1) / 4

    def expected(slack):
        within = ((ends[:, :1] - slack <= times) & (times <= ends[:, 1:] + slack)).astype(int)
        return within.T @ within > 0

    spanned = fit.covariance(times).spanned
    assert (expected(0) <= spanned).all() and (spanned <= expected(10 / 200)).all() and spanned.mean() < 0.4
    fit.save(tmp_path / "model", subjects=False)
    assert_array_equal(jm.load(tmp_path / "model").covariance(times).spanned, spanned)


def test_a_time_column_named_like_a_result_is_kept():
    fit = fitted("plain")
    description = replace(
        record_of(fit).description, columns=replace(record_of(fit).description.columns, time="se")
    )
    assert jm.Fit(replace(record_of(fit), description=description)).mean_curve([2.0])["se_"].tolist() == [2.0]


def test_girls_have_their_growth_spurt_two_years_before_boys():
    growth = pd.read_csv(shared_path("growth.csv"))
    fit = jm.fit(
        growth, subject="child", time="age", value="height", varying="sex", mean_basis=14, random_basis=8
    )
    ages, peaks = np.arange(8, 18, 0.05), {}
    for sex in ("female", "male"):
        velocity = fit.mean_curve(ages, derivative=1, at={"sex": sex})
        top = velocity.estimate.idxmax()
        assert velocity.lower[top] > velocity.estimate[:top].min() and velocity.estimate.iloc[-1] < 2
        peaks[sex] = ages[top]
    assert 10.5 < peaks["female"] < 12 and 1.5 < peaks["male"] - peaks["female"] < 2.75
