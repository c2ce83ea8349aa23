from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from use_cases import KINDS, dense_designs, dense_weights, fitted, study, table_for

import jaxmixed as jm
from jaxmixed.inference.curves import replicates


def test_simulated_moments_are_the_models():
    fit, schedule, n = fitted("shaped"), study().drop(columns=["subject", "value"]).head(4), 40_000
    table = fit.simulate(schedule, n_subjects=n, seed=0)
    truth, values = (table[name].to_numpy().reshape(n, 4) for name in ("truth", "value"))
    F, Z = dense_designs(fit, schedule)
    assert_allclose(truth.mean(axis=0), F @ fit.mean_coef, atol=0.03)
    assert_allclose(np.cov(truth.T), Z @ fit.random_cov @ Z.T, atol=0.06)
    assert_allclose((values - truth).var(axis=0), fit.noise_var / dense_weights(fit, schedule), rtol=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_simulation_comes_in_the_users_columns(kind):
    fit, data = fitted(kind), table_for(kind)
    table = fit.simulate(seed=1)
    assert_frame_equal(
        table.drop(columns=["value", "truth"]),
        data[table.columns.drop(["value", "truth"])],
        check_dtype=False,
    )
    assert_frame_equal(fit.simulate(data, seed=1), table, check_dtype=False)
    assert not fit.simulate().value.equals(fit.simulate().value)
    more = fit.simulate(n_subjects=70, seed=2)
    assert fit.scores(more).index.tolist() == list(range(1, 71))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.simulate({"time": [1.0]}), "n_subjects"),
        (lambda fit: fit.simulate(study(), n_subjects=3), "not both"),
        (lambda fit: fit.simulate({"time": [11.0]}, n_subjects=3), "outside the domain"),
        (lambda fit: fit.simulate(seed="a"), "seed"),
        (lambda fit: fit.bootstrap("noise_var"), "function"),
        (lambda fit: fit.bootstrap(lambda _: None), "must return"),
        (lambda fit: fit.bootstrap(lambda _: {"a": [1, 2]}), "must return"),
        (lambda fit: fit.bootstrap(lambda _: np.datetime64("2020")), "must return"),
        (lambda fit: fit.bootstrap(lambda _: np.nan), "not finite"),
        (lambda fit: fit.bootstrap(lambda _: 1, kind="rows"), "kind"),
        (lambda fit: fit.bootstrap(lambda other: 1 / (other is fit), 2), "2 of 2.*ZeroDivisionError"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.DataError, match=message):
        call(fitted("plain"))


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_bootstrap_error_of_the_mean_is_near_the_analytic_one(kind):
    fit = fitted("known")
    result = fit.bootstrap(lambda other: other.mean_coef, 80, kind=kind, level=0.9)
    assert_allclose(result.se, np.sqrt(fit.mean_cov.diagonal()), rtol=0.25 if kind == "parametric" else 0.7)
    assert_allclose(result.interval, np.quantile(result.samples, [0.05, 0.95], axis=0))
    assert_array_equal(result.estimate, fit.mean_coef)


@pytest.mark.parametrize("kind", ["shaped", "dates", "since_first"])
def test_statistics_keep_their_form_and_the_seed_fixes_them(kind):
    def run(statistic, seed=0):
        return fitted(kind).bootstrap(statistic, 2, kind="subject", seed=seed)

    number, named = (
        run(lambda fit: fit.noise_var),
        run(lambda fit: {"noise": fit.noise_var, "n": fit.n_subjects}),
    )
    assert isinstance(number.se, float) and number.se == named.se["noise"] > 0
    assert named.samples["n"].tolist() == [30, 30]
    assert run(lambda fit: fit.random_cov).samples.shape == (2, 4, 4)
    assert run(lambda fit: pd.DataFrame({"a": [fit.noise_var]})).se[0, "a"] == number.se
    assert run(lambda fit: fit.noise_var, seed=1).se != number.se
    number.samples[:] = 0
    assert number.samples.all()


def test_failures_are_counted_and_warned_of(monkeypatch):
    calls, values = count(), iter([1.0, 2.0, np.inf, 4.0, 6.0])

    def refit(fit, data):
        if (call := next(calls)) == 1:
            raise jm.DataError("A level is missing.")
        return replace(fit, convergence=replace(fit.convergence, converged=call != 4))

    monkeypatch.setattr(replicates, "refit", refit)
    with pytest.warns(jm.FitWarning) as caught:
        result = fitted("plain").bootstrap(lambda fit: next(values), 5)
    assert "2 of 5 bootstrap replicates failed (the first: A level is missing)" in str(caught[0].message)
    assert "1 of 5 bootstrap replicates did not converge" in str(caught[1].message)
    assert caught[0].filename == __file__
    assert (result.n_failed, result.n_not_converged, result.se) == (2, 1, 2.0)
    assert_array_equal(result.samples, [2, np.nan, np.nan, 4, 6])
