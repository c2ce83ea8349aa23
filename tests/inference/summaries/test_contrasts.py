from functools import cache

import dense
import nested_cases
import numpy as np
import pytest
from designs import assert_close
from group_data import SIZES, study, subjects
from scipy import integrate, stats

import jaxmixed as jm
from jaxmixed.inference.summaries.multiplicity import adjusted

TABLE, A, B = study(effect=1), {"group": "a"}, {"group": "b"}
FINE = np.linspace(0.1, 0.8, 2001)


@cache
def fitted():
    return jm.fit(TABLE, **SIZES, varying="group", covariates="age + dose", weights="w", reml=True)


def basis(times, derivative=0):
    return dense.bspline(times, 5, 0, 1, 2, derivative)


def satterthwaite(row):
    """From the numerical curvature of the dense restricted likelihood."""
    fit, parts = fitted(), subjects(TABLE)
    theta, steps = np.append(nested_cases.vech(fit.random_cov), fit.noise_var), 1e-4 * np.eye(7)

    def at(function, theta):
        return function(parts, nested_cases.matrix(theta[:-1], 3), theta[-1])

    slopes = (
        np.array([row @ (at(dense.gls, theta + h)[1] - at(dense.gls, theta - h)[1]) @ row for h in steps])
        / 2e-4
    )
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    curvature = [
        [sum(a * b * at(dense.reml_loglik, theta + a * g + b * h) for a, b in corners) for g in steps]
        for h in steps
    ]
    return (
        2
        * (row @ at(dense.gls, theta)[1] @ row) ** 2
        / (slopes @ np.linalg.solve(np.divide(curvature, -4e-8), slopes))
    )


@pytest.mark.parametrize(
    "question, weights",
    [
        (dict(times=[0.3]), basis(0.3)[0]),
        (dict(times=[0.3], derivative=1), basis(0.3, 1)[0]),
        (dict(over=(0.1, 0.8)), integrate.simpson(basis(FINE), x=FINE, axis=0) / 0.7),
        (dict(over=(0.1, 0.8), summary="area"), integrate.simpson(basis(FINE), x=FINE, axis=0)),
        (dict(over=(0.1, 0.8), summary="change"), np.diff(basis([0.1, 0.8]), axis=0)[0]),
    ],
)
def test_contrasts_equal_dense_formulas(question, weights):
    fit, row = fitted(), np.r_[np.zeros(5), weights, 0, 0]
    beta, cov = dense.gls(subjects(TABLE), fit.random_cov, fit.noise_var)
    (ours,) = fit.contrast(B, A, level=0.9, method="satterthwaite", **question).itertuples()
    assert (ours.estimate, ours.se) == pytest.approx((row @ beta, np.sqrt(row @ cov @ row)), rel=1e-6)
    assert ours.df == pytest.approx(satterthwaite(row), rel=2e-3)
    assert (ours.lower, ours.upper) == pytest.approx(stats.t.interval(0.9, ours.df, ours.estimate, ours.se))
    assert ours.p_value == pytest.approx(2 * stats.t.sf(abs(ours.estimate) / ours.se, ours.df))


def test_one_groups_change_and_means_at_given_covariates():
    fit = fitted()
    (change,) = fit.contrast(A, over=(0.1, 0.8), summary="change").itertuples()
    assert change.estimate == pytest.approx(np.diff(basis([0.1, 0.8]), axis=0)[0] @ fit.mean_coef[:5])
    at = {"age": 30, "dose": 1}
    means, curve = fit.group_means("group", [0.2, 0.6], at=at), fit.mean_curve([0.2, 0.6], at=B | at)
    assert_close(means.query("group == 'b'")[["estimate", "se"]], curve[["estimate", "se"]], 1e-9)


def test_with_equal_groups_the_adjustment_is_tukeys():
    roots = np.array([np.eye(4)[j] - np.eye(4)[k] for j in range(4) for k in range(j)])
    t = np.array([0.5, 1, 2, 3, 4, 6])
    widths, p_values = adjusted(roots, t, np.full(6, 20.0), 0.95, "mvt")
    np.testing.assert_allclose(widths, stats.studentized_range.ppf(0.95, 4, 20) / 2**0.5, rtol=1e-3)
    np.testing.assert_allclose(p_values, stats.studentized_range.sf(t * 2**0.5, 4, 20), rtol=0.01)


def test_two_levels_equal_dense_formulas():
    table = nested_cases.days(20)
    fit = jm.fit(table, within="day", covariates="dose", weights="weight", mean_basis=5, random_basis=4)
    whole = nested_cases.Dense(fit, table)
    cov = np.linalg.inv(whole.F.T @ np.linalg.solve(whole.cov(), whole.F))
    (ours,) = fit.contrast({"dose": 2}, {"dose": 0}, [0.5], method="satterthwaite").itertuples()
    assert (ours.estimate, ours.se) == pytest.approx((2 * fit.mean_coef[-1], 2 * cov[-1, -1] ** 0.5))
    assert ours.df == pytest.approx(fit.coefficients().df.iloc[-1])


def test_logarithms_give_ratios_and_areas_are_in_the_datas_units():
    fit = jm.fit(TABLE.assign(value=np.exp(TABLE.value)), **SIZES, varying="group", transform="log")
    plain = jm.fit(TABLE, **SIZES, varying="group")
    ratio, difference = (each.contrast(B, A, over=(0.1, 0.8)) for each in (fit, plain))
    assert ratio.measure[0] == "ratio" and "measure" not in difference
    columns = ["estimate", "lower", "upper"]
    assert_close(np.log(ratio[columns]), difference[columns], 1e-4)
    gap = np.exp(plain.mean_curve(FINE, at=B).estimate) - np.exp(plain.mean_curve(FINE, at=A).estimate)
    area = fit.contrast(B, A, over=(0.1, 0.8), summary="area")
    assert area.estimate[0] == pytest.approx(integrate.simpson(gap, x=FINE), rel=1e-4)


def test_robust_errors_are_those_of_the_coefficients():
    fit = fitted()
    ours, expected = (
        fit.contrast({"age": 31}, {"age": 30}, [0.5], robust=True),
        fit.coefficients(robust=True).loc["age"],
    )
    np.testing.assert_allclose(
        ours[["estimate", "se", "df"]].iloc[0], expected[["estimate", "se", "df"]].astype(float)
    )


def test_times_that_a_group_never_reached_are_warned_of():
    fit = jm.fit(TABLE.query("group == 'a' or time < 0.8"), **SIZES, varying="group")
    with pytest.warns(jm.FitWarning, match="seen only from"):
        fit.contrast("group", times=[0.95])
    with pytest.warns(jm.FitWarning, match="seen only from"):
        fit.mean_features(by="group", over=(0, 1))


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((A,), {}, "needs two groups"),
        ((A, A), {}, "same group"),
        (("group",), dict(at=A), "at= cannot"),
        (("arm",), {}, "not a covariate"),
        (("group", "c"), {}, "control must be one of"),
        ((A, {"group": "c"}), {}, "'c'"),
        ((A, B, [0.5]), dict(over=(0, 1)), "not both"),
        ((A, B), dict(over=(0.8, 0.2)), "the earlier first"),
        ((A, B), dict(over=(0, 2)), "domain"),
        ((A, B), dict(summary="peak"), "summary"),
        ((A, B), dict(ratio=True), "logarithm"),
        ((A, B), dict(adjust="holm"), "adjust"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(jm.DataError, match=message):
        fitted().contrast(*arguments, **options)
