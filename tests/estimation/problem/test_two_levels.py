"""Two levels against dense formulas for all rows at once, and against JAX's derivatives of the core."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from designs import assert_close
from nested_cases import Dense, days

import jaxmixed as jm
from jaxmixed import core
from jaxmixed.api.fit import record_of
from jaxmixed.core import linalg, vech
from jaxmixed.estimation.problem import units

# The sum over pairs of inner curves has one form for few of them, and another for many.
DESIGNS = {"pairs": dict(n=24, most_days=2), "sites": dict(n=9, most_days=14, most_rows=6)}
OPTIONS = dict(
    within="day", mean_basis=5, random_basis=4, within_basis=3, degree=2, covariates="dose", weights="weight"
)


@cache
def case(name, reml=False):
    table = days(**DESIGNS[name])
    return Dense(jm.fit(table, **OPTIONS, reml=reml), table, degree=2)


@pytest.fixture(params=DESIGNS)
def dense(request):
    return case(request.param)


def test_the_likelihood_and_the_information_are_the_dense_ones(dense):
    fit = dense.fit
    assert fit.converged and fit.n_params == len(dense.theta)
    assert fit.loglik == pytest.approx(dense.loglik(), abs=1e-8)
    assert_close(fit.information(), dense.information(), 1e-9)
    assert_close(fit.mean_cov, np.linalg.inv(dense.F.T @ np.linalg.solve(dense.cov(), dense.F)), 1e-9)
    assert fit.bic == pytest.approx(-2 * fit.loglik + fit.n_params * np.log(dense.table.subject.nunique()))


def test_no_valid_neighbour_has_a_higher_likelihood(dense):
    rng, (beta, outer, inner, noise) = np.random.default_rng(0), dense.unpack(dense.theta)
    for _ in range(10):
        moved = []
        for cov in (outer, inner):
            values, vectors = np.linalg.eigh(cov)
            root = vectors * np.sqrt(np.maximum(values, 0)) + 0.01 * rng.normal(size=cov.shape)
            moved.append((root @ root.T)[np.triu_indices(len(cov))])
        assert dense.loglik(np.r_[beta, *moved, noise]) < dense.fit.loglik


def test_bic_i_is_the_papers_formula():
    table = days(n=60, fewest_days=2, fewest_rows=4)
    fit = jm.fit(table, **OPTIONS | dict(random_basis=2, within_basis=2, degree=1))
    log_det = np.linalg.slogdet(Dense(fit, table, degree=1).information())[1]
    assert fit.bic_i == pytest.approx(-2 * fit.loglik + fit.n_params * np.log(60 / (2 * np.pi)) + log_det)
    scaled = jm.fit(
        table.assign(value=1e3 * table.value), **OPTIONS | dict(random_basis=2, within_basis=2, degree=1)
    )
    assert scaled.bic_i_scaled - fit.bic_i_scaled == pytest.approx(2 * (fit.loglik - scaled.loglik))


def test_the_core_gives_the_same_by_autodiff():
    dense = case("pairs")
    fit, table = dense.fit, dense.table
    with jax.enable_x64(True):
        params, data = fit.to_core()
        assert_close(core.to_vector(params), dense.theta, 1e-14)
        assert float(core.log_likelihood(params, data)) == pytest.approx(dense.loglik(), abs=1e-8)
        assert_close(core.information(params, data), dense.information(), 1e-8)
        subjects = core.integrate_within(params.within_cov, params.noise_var, data)
        flat = core.Params(params.mean_coef, params.random_cov, params.noise_var)
        assert_close(core.random_effects(flat, subjects), fit.random_coef, 1e-9)

        def of_values(values):
            rows = (table[name].to_numpy() for name in ("subject", "day", "weight"))
            return core.log_likelihood(params, core.compress_nested(dense.F, dense.Z, dense.U, values, *rows))

        slope = jax.grad(of_values)(table.value.to_numpy())
        assert_close(slope, np.linalg.solve(dense.cov(), dense.F @ fit.mean_coef - table.value), 1e-8)
        with pytest.raises(TypeError, match="integrate_within"):
            core.gls(params.random_cov, params.noise_var, data)


@pytest.mark.parametrize("name", DESIGNS)
def test_reml_and_its_sums_are_the_dense_ones(name):
    dense = case(name, reml=True)
    fit, precision, slopes = dense.fit, np.linalg.inv(dense.cov()), dense.directions()
    restricted = dense.loglik() + np.linalg.slogdet(2 * np.pi * fit.mean_cov)[1] / 2
    assert fit.converged and fit.loglik == pytest.approx(restricted, abs=1e-8)

    solution = record_of(fit).solution("This")
    problem, point = solution.objective.problem, solution.point
    columns = precision @ dense.F @ units.mean_frame(problem)
    to_user = [*map(vech.congruence, units.local_frames(problem, point))] + [np.array([[fit.noise_var]])]
    local = np.tensordot(linalg.block_diagonal(to_user).T, slopes, 1) @ columns
    first, second = problem.precision_derivatives(point, np.eye(problem.q))
    assert_close(first, -np.einsum("na,rnb->abr", columns, local), 1e-9)
    assert_close(second, 2 * np.einsum("rna,sna->rs", local, precision @ local), 1e-9)


def test_curves_at_both_levels_are_the_dense_ones(dense):
    table, rng = dense.table, np.random.default_rng(1)
    new = table[["subject", "day", "dose"]].head(40).assign(time=rng.random(40))
    new.loc[:4, "day"], new.loc[5:7, "subject"] = 99, 99
    for rows, sources in ((new, {"fit", "subject", "mean"}), (new.drop(columns="day"), {"fit", "mean"})):
        found, (estimate, se) = dense.fit.predict(rows), dense.predict(rows)
        assert_close(found.estimate, estimate, 1e-9)
        assert_close(found.se, se, 1e-9)
        assert set(found.source) == sources
    assert_close(dense.fit.predict(new, within=False).se, se, 1e-9)
    assert_close(dense.fit.fitted, dense.predict(table)[0], 1e-9)
    own = dense.fit.within_coef.loc[list(zip(table.subject, table.day, strict=True))].to_numpy()
    parts = np.sum(dense.Z * dense.fit.random_coef.loc[table.subject].to_numpy(), axis=1) + np.sum(
        dense.U * own, axis=1
    )
    assert_close(dense.F @ dense.fit.mean_coef + parts, dense.fit.fitted, 1e-9)


def test_history_adds_days_to_a_known_subject_and_replaces_those_that_it_names(dense):
    table, rng = dense.table, np.random.default_rng(2)
    busiest = table.groupby("subject").day.max().idxmax()
    keys = [(busiest, 99), (busiest, 0), (77, 0), (77, 1)]
    history = pd.DataFrame(keys * 3, columns=["subject", "day"])
    history = history.assign(time=rng.random(12) / 3, value=rng.normal(size=12), dose=0.5, weight=1.0)
    new = pd.DataFrame([*keys, (busiest, 1), (77, 5)], columns=["subject", "day"]).assign(time=0.6, dose=0.5)
    evidence = pd.concat([history, table[(table.subject == busiest) & (table.day != 0)]])
    for rows in (new, new.drop(columns="day")):
        found, (estimate, se) = dense.fit.predict(rows, history), dense.predict(rows, evidence)
        assert_close(found.estimate, estimate, 1e-9)
        assert_close(found.se, se, 1e-9)


def test_subjects_scores_sum_to_the_gradient_and_distances_are_mahalanobis(dense):
    solution = record_of(dense.fit).solution("This")
    scores = np.vstack([own for _, own in solution.objective.problem.subject_scores(solution.point)])
    np.testing.assert_allclose(scores.sum(axis=0), solution.state.deviance.gradient, atol=1e-8)
    own, cov, F, x = (dense.table.subject == 3).to_numpy(), dense.cov(), dense.F, dense.table.value.to_numpy()
    weighted = np.linalg.solve(cov[np.ix_(~own, ~own)], F[~own])
    mean_cov = np.linalg.inv(F[~own].T @ weighted)
    residual = x[own] - F[own] @ mean_cov @ weighted.T @ x[~own]
    distance = residual @ np.linalg.solve(cov[np.ix_(own, own)] + F[own] @ mean_cov @ F[own].T, residual)
    assert dense.fit.influence().loc[3, "outlier"] == pytest.approx(distance, rel=1e-7)
    assert np.isfinite([dense.fit.gic, dense.fit.caic]).all()


@pytest.mark.parametrize("design", [dict(n=600, most_days=3), dict(n=12, fewest_days=80, most_days=120)])
def test_a_start_from_some_of_many_curves_leads_to_the_same_maximum(design):
    table = days(**design)
    quick, plain = jm.fit(table, **OPTIONS), jm.fit(table, **OPTIONS, method="newton")
    assert record_of(quick).solution("This").objective.problem.thinned.sample.n_obs < len(table) / 3
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-7)


@pytest.mark.parametrize("noise", [0.3, 1e-4])
def test_long_curves_are_reduced_without_losing_the_noise(noise):
    """Curves of so many rows take Cholesky's way, unless their noise is too small for it."""
    table = days(n=8, fewest_days=2, fewest_rows=450, most_rows=500, noise=noise)
    errors = table.value - table.truth
    table["value"] -= 3 * np.sin(3 * table.time)  # what is left lies in the bases
    fit = jm.fit(table, within="day", basis="fourier", period=2, mean_basis=5, random_basis=5)
    assert np.sqrt(fit.noise_var) == pytest.approx(errors.std(), rel=0.003)
    assert np.std(fit.residuals - errors) < 0.15 * noise
