"""The tuning objective at one level and two: against the dense formula, and against the final fit's."""

from dataclasses import replace

import numpy as np
import pytest
from designs import assert_close
from nested_cases import days

from jaxmixed.api.levels import Levels
from jaxmixed.api.opening import open_study
from jaxmixed.core.vech import vech_positions, vech_size
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.sample import sample_under
from jaxmixed.estimation.solvers.estimate import make_objective
from jaxmixed.model.model import MeanPenalty
from jaxmixed.model.robustness import Robustness
from jaxmixed.selection.smoothing.assembly import assemble
from jaxmixed.selection.smoothing.covariances import LevelCov
from jaxmixed.selection.smoothing.search import Search, with_subjects
from jaxmixed.selection.smoothing.state import Scales, TuningSites
from jaxmixed.selection.smoothing.strengths import Uncertainty
from jaxmixed.selection.smoothing.subsample import pilot_mean, subsample_of, tuning_subjects

ROLES = dict.fromkeys(("subject", "time", "value", "devices", "domain", "dayfirst"))
OPTIONS = dict(covariates="dose", varying="arm", weights="weight", since_first=False, levels=Levels("day"))


@pytest.fixture(params=[1, 2], ids=["one level", "two levels"])
def state(request, monkeypatch):
    """A state that is nowhere special, with curves that are shorter than the basis and far longer."""
    monkeypatch.setattr("jaxmixed.selection.smoothing.layout.HEIGHT_HELD", np.inf)  # a prior, and not a row
    monkeypatch.setattr("jaxmixed.model.rows.CHEAP_PADDING", 0)
    study, rng = open_study(days(5, most_rows=24), **ROLES, **OPTIONS), np.random.default_rng(0)
    rows = tuning_subjects(study)
    assert rows.index.sizes.min() < 5 and rows.index.sizes.max() > 20
    mean = pilot_mean(rows, study.basis(6), study.cluster, 1.0, np.ones(len(rows.time)))
    subsample = subsample_of(study, rows, mean, None)
    first = Search(subsample, [study.clock], [6], [5], "smooth", True).first()
    if request.param == 2:
        first = with_subjects(first, study.basis(4), first)
    scales = Scales(rng.uniform(0.5, 2, rows.n_subjects), Robustness(5.0), 1.2)
    moved = first.moved(rng.normal(0, 0.3, len(first.gradient())), scales)
    return replace(moved, robust_weights=rng.uniform(0.2, 1, len(rows.time)))


def freed(state):
    factors = [level.factor * np.linspace(0.7, 1.4, len(level.factor)) for level in state.levels]
    return replace(state, levels=tuple(map(LevelCov, [own.process for own in state.levels], factors, (6, 9))))


def dense(state):
    """The covariance of all rows given β, its derivatives in each vech D, and the prior's loadings of F β."""
    layout, rows = state.layout, state.layout.subsample.rows
    scales = state.scales.values[rows.subject]
    noise = np.exp(layout.noise(rows.time) @ state.log_noise[0]) / rows.weights / state.robust_weights
    together = [(rows.owner[:, None] == rows.owner), (rows.subject[:, None] == rows.subject) * scales]
    cov, moves = np.diag(noise * scales), []
    for basis, level, same in zip(layout.bases, state.levels, together[-len(state.levels) :], strict=True):
        loadings = basis(rows.time) @ level.factor
        cov = cov + loadings @ loadings.T * same
        for unit in np.eye(vech_size(basis.size)):
            moves.append(loadings @ unit[vech_positions(basis.size)] @ loadings.T * same)
    jacobian = layout.noise(rows.time) @ state.log_noise[1][:, : state.n_noise]
    moves += [np.diag(noise * scales * column) for column in jacobian.T]
    return cov, np.array(moves), layout.mean(rows.time, rows.covariates) @ state.mean_factor


def test_the_deviance_and_its_derivatives_are_the_dense_ones(state):
    rows, (cov, moves, mean) = state.layout.subsample.rows, dense(state)
    precision, given_mean = np.linalg.inv(cov + mean @ mean.T), np.linalg.inv(cov)
    x = precision @ rows.value
    deviance = (
        rows.value @ x - np.linalg.slogdet(precision)[1] - np.log(state.scales.values[rows.subject]).sum()
    )
    assert state.evidence.deviance == pytest.approx(deviance, abs=1e-5)
    assert_close(state.evidence.coef, state.mean_factor @ mean.T @ x, 1e-6)

    gradient, solved = np.sum(precision * moves, axis=(1, 2)) - moves @ x @ x, given_mean @ moves
    hessian = (np.einsum("rij,sji->rs", solved, solved) + moves @ x @ given_mean @ (moves @ x).T) / 2
    assert_close(state.deviance_gradient, gradient, 1e-6)
    assert_close(state.deviance_hessian, hessian, 1e-6)


def test_the_rows_terms_are_those_of_dense_conditioning(state):
    rows, (cov, _, mean), terms = state.layout.subsample.rows, dense(state), state.evidence.row_terms
    precision, noise = np.linalg.inv(cov + mean @ mean.T), state.row_var * state.scales.values[rows.subject]
    assert_close(terms.precision, np.linalg.inv(cov).diagonal() * noise, 1e-8)
    left = state.left_out() if state.pooled else None
    assert_close(terms.precision - terms.mean_leverage, precision.diagonal() * noise, 1e-5)
    assert_close(terms.residual, precision @ rows.value * np.sqrt(noise), 1e-5)
    if left is not None:
        assert_close(left.residual, precision @ rows.value / precision.diagonal(), 1e-5)
        variance = (left.curve_var + left.noise_var / left.trust) * state.scales.values[rows.subject] / 1.2
        np.testing.assert_allclose(variance, 1 / precision.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("kind", ["structured", "free", "censored"])
def test_the_cost_changes_as_its_gradient_says(state, kind):
    rng, value = np.random.default_rng(1), state.layout.subsample.rows.value
    if kind == "censored":
        state = replace(
            state, sites=TuningSites(value + 0.1, rng.random(len(value)) * (value < 0), True, 1.0)
        )
    state = freed(state) if kind == "free" else state
    gradient, hessian = state.gradient(), state.hessian(state.deviance_hessian)
    assert np.linalg.eigvalsh(hessian)[0] > 0
    ends = np.cumsum(
        [*(level.n_params for level in state.levels), state.n_noise, len(state.curves[0].standard)]
    )
    for block in np.split(np.arange(len(gradient)), ends):
        step = np.zeros(len(gradient))
        step[block] = 1e-4 * rng.normal(size=len(block))
        up, down = (state.moved(sign * step, state.scales).cost for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(gradient @ step, rel=1e-3)


def test_the_cost_is_the_final_fits_objective_with_the_mean_integrated_out(state):
    """The final fit loosens the mean's prior and holds the hyperparameters, so those are put back."""
    state, subsample = freed(state), state.layout.subsample
    own, coding = subsample.rows, subsample.coding
    rows = replace(
        own,
        value=own.value * subsample.spread,
        weights=own.weights * subsample.study.sample.weight_scale,
        covariates=own.covariates @ np.linalg.inv(coding.transform) + coding.centre,
        trust=state.robust_weights,
        scales=state.scales.values / state.scales.level,
        owners=None if state.pooled else own.owners,
    )
    model, start = assemble(state, Uncertainty(0, 0, [0] * len(state.levels)), True)
    prior_factor = subsample.spread * coding.to_user(model.mean) @ state.mean_factor
    penalty = MeanPenalty(1.0, np.linalg.inv(prior_factor) / np.sqrt(rows.n_owners))
    model = replace(model, mean_penalty=penalty, noise_prior=None)
    start = replace(start, mean_coef=start.mean_coef - subsample.offset * model.mean.constant)
    objective = make_objective(sample_under(model, rows, subsample.cluster), model)
    problem = objective.problem
    final = -2 * units.log_likelihood(problem, objective.at(units.from_user(problem, start)).total.value)
    final += 2 * np.linalg.slogdet(np.linalg.solve(units.mean_frame(problem), prior_factor))[1]

    processes = [*(level.process for level in state.levels), *state.curves]
    held = sum(process.standard @ process.standard for process in processes) + state.noise @ state.noise
    constant = len(rows.time) * np.log(2 * np.pi * subsample.spread**2) - len(prior_factor) * np.log(
        2 * np.pi
    )
    assert state.cost - held + constant == pytest.approx(final, abs=1e-5)
