"""AIC, BIC, BIC_I and the GIC of a solution. docs/method.md derives them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxmixed.core.linalg import block_diagonal, log_volume, symmetric_inverse, triangular_factor
from jaxmixed.core.theta import VARIANCES
from jaxmixed.core.vech import congruence, n_cov_params, vech_indices, vech_size
from jaxmixed.estimation.nested.problem import NestedProblem
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.identification import NO_INFORMATION
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.scores import subject_scores
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.quadratic import FLAT, factor_coordinates, in_factor
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.estimation.solvers.terms.term import LOG_2PI, Prior
from jaxmixed.model.model import Model


@dataclass(frozen=True)
class Criteria:
    loglik: float
    n_params: float  # an integer unless a penalty makes it an effective number
    edf: float  # of the mean model
    aic: float
    bic: float
    bic_i: float
    bic_i_scaled: float
    note: str = ""  # why a criterion is NaN


def criteria_of(
    solution: Solution, model: Model, residual_var: float, unidentified: int, *, expected_only: bool = False
) -> Criteria:
    """`residual_var` is s² of `bic_i_scaled`, on the standard scale; `unidentified` counts directions of Γ.

    `expected_only` makes `bic_i_scaled` use the expected information even where the observed one would do,
    so that it is a smooth function of a penalty's strength.
    """
    problem, state = solution.objective.problem, solution.state
    terms, n = solution.objective.terms, problem.sample.n_subjects
    loglik = float(units.log_likelihood(problem, state.deviance.value))
    edf, n_params = degrees_of_freedom(solution, model)
    loglik += sum(term.in_loglik(problem, state.total) for term in terms)
    if obstacles := [term.rules_out_bic_i for term in terms if term.rules_out_bic_i]:
        bic_i = scaled = np.nan
        note = f"bic_i is not defined for {obstacles[0]}"
    else:
        bic_i, scaled, note = _laplace(solution, model, residual_var, unidentified, expected_only)
    aic, bic = -2 * loglik + 2 * n_params, -2 * loglik + n_params * float(np.log(n))
    return Criteria(loglik, n_params, edf, aic, bic, float(bic_i), float(scaled), note)


def degrees_of_freedom(solution: Solution, model: Model) -> tuple[float, float]:
    """Of the mean, and in all. A penalized parameter counts by the share of its information that is data."""
    objective, state = solution.objective, solution.state
    problem, block = objective.problem, objective.problem.layout.variance_block
    edf: float = problem.q
    variances: float = _n_variances(model)
    if objective.shrinks_mean:
        edf = float(np.sum(symmetric_inverse(state.total.mean_hessian) * state.deviance.mean_hessian))
    if objective.shrinks_cov:
        data = problem.expected_hessian(state.point)
        total = objective.with_terms(data, state.point)
        variances = float(np.sum(symmetric_inverse(total[block]) * data[block]))
    # A fitted target's are in the trace above, and in `tuning_dof` again.
    variances -= sum(prior.dof for prior in model.priors if prior.tangents is not None)
    variances -= not model.response.has_noise_parameter
    trust = problem.sample.trust
    set_aside = 0 if trust is None else float(problem.sample.cluster.sum(np.sum(1 - trust)))
    return edf, edf + variances + model.tuning_dof + set_aside


def _n_variances(model: Model) -> int:
    of_within = vech_size(model.within.size) if model.within else 0
    return (
        0
        if model.known_variances
        else VARIANCES.size(n_cov_params(model.random.size, model.rank) + of_within)
    )


def _laplace(
    solution: Solution, model: Model, residual_var: float, unidentified: int, expected_only: bool
) -> tuple[float, float, str]:
    """−2 log of Laplace's approximation, with flat priors where no penalty acts: BIC_I and its safe form."""
    problem, state, q = solution.objective.problem, solution.state, solution.objective.problem.q
    sample = problem.sample
    priors = [term.prior(problem) for term in solution.objective.terms]
    prior, n_penalized_mean, n_penalized_cov = map(sum, zip(Prior(), *priors, strict=True))
    base = -2 * float(units.log_likelihood(problem, state.total.value)) - prior
    base += model.tuning_dof * np.log(sample.n_subjects)
    of_idle = 0.0
    if model.response.family is not None:
        # The values do not show the spread on the model's scale, so s² is the fit's: subjects' and a site's.
        residual_var = (
            state.point.noise_var + np.sum(state.point.spread**2) * sample.n_subjects / sample.n_obs
        )
    if not model.response.has_noise_parameter:  # that place in θ must count for nothing
        base, of_idle = base + LOG_2PI, 2 * np.log(residual_var * sample.scale**2)

    def in_units(log_det: float, n_variances: int, scale: float) -> float:
        flat_dimensions = 2 * (q - n_penalized_mean) + 4 * (n_variances - n_penalized_cov)
        return base + log_det - (q + n_variances) * LOG_2PI - flat_dimensions * np.log(scale)

    observed = None if expected_only else _on_manifold(state.total, model)
    n_variances = _n_variances(model)
    log_det = None if observed is None else _log_det(observed / 2)
    regular = log_det is not None and not (unidentified and model.rank == problem.m)
    bic_i, note = np.nan, "bic_i is undefined: I(θ) is not positive definite"
    if log_det is not None and regular:
        log_det += _change_of_coordinates(solution, model, None)
        bic_i, note = (
            in_units(log_det, n_variances, sample.scale)
            - 2 * np.log(sample.weight_scale) * (n_variances > 0 and model.response.family is None),
            "",
        )
    else:
        log_det, n_variances = _safe_log_det(solution, model, observed, unidentified)
    if unidentified and not regular:
        note = "bic_i is undefined: entries of Γ have no information"
    return bic_i, in_units(log_det, n_variances, residual_var**-0.5) - of_idle, note


def _free(expansion: Expansion, model: Model) -> np.ndarray:
    """The local parameters that are estimated: at rank k, Γ' has only its first k rows free."""
    q = len(expansion.point.mean)
    return np.arange(q) if model.known_variances else factor_coordinates(expansion.point, model.rank)[0]


def _on_manifold(expansion: Expansion, model: Model) -> np.ndarray | None:
    """The Hessian in the free parameters, or None at a point where a reduced rank is not attained."""
    point, free = expansion.point, _free(expansion, model)
    if len(free) == len(expansion.gradient):
        return expansion.hessian
    hessian = expansion.hessian[np.ix_(free, free)]
    if model.known_variances:
        return hessian
    if point.fitted_rank < model.rank:
        return None
    # The rest of Γ' follows the free rows at second order, which brings the gradient there into the Hessian.
    column, row = vech_indices(len(point.spread))
    for j in range(model.rank):
        entries = point.layout.cov.start + np.flatnonzero((column == j) & (row >= model.rank))
        rest = expansion.cov_gradient()[model.rank :, model.rank :]
        hessian[np.ix_(entries, entries)] += 2 * rest / point.local_spread[j] ** 2
    return hessian


def _log_det(matrix: np.ndarray) -> float | None:
    """None unless the matrix is positive definite by more than rounding."""
    try:
        pivots = np.linalg.cholesky(matrix).diagonal() ** 2
    except np.linalg.LinAlgError:
        return None
    return float(np.log(pivots).sum()) if np.all(pivots > 1e-13 * matrix.diagonal()) else None


def _safe_log_det(
    solution: Solution, model: Model, observed: np.ndarray | None, unidentified: int
) -> tuple[float, int]:
    """log|information| over the directions that have any, and how many of those belong to the variances."""
    problem, state, q = solution.objective.problem, solution.state, solution.objective.problem.q
    layout = problem.layout
    expected = solution.objective.with_terms(problem.expected_hessian(state.point), state.point)
    expected[layout.mean_block] = state.total.mean_hessian
    free = _free(state.total, model)
    if len(free) < len(expected):
        expected = expected[np.ix_(free, free)]
    log_det = None if unidentified else _log_det(expected / 2)
    if log_det is not None:
        return log_det + _change_of_coordinates(solution, model, None), len(free) - q
    values, vectors = np.linalg.eigh(expected[layout.cov_block])
    flat = int(np.sum(values < NO_INFORMATION * values[-1]))
    flat = unidentified if model.rank == problem.m and unidentified else flat
    informed = vectors[:, flat:]
    keep = np.zeros((len(free), len(free) - flat))
    keep[layout.mean_block], keep[layout.cov_block], keep[layout.noise_block] = np.eye(q), informed, 1
    for hessian in (observed, expected):
        if hessian is not None and (log_det := _log_det(keep.T @ hessian @ keep / 2)) is not None:
            return log_det + _change_of_coordinates(solution, model, informed), len(free) - q - flat
    return np.nan, len(free) - q


def _change_of_coordinates(solution: Solution, model: Model, informed: np.ndarray | None) -> float:
    """What log|information| gains from local coordinates to (β, vech Γ, σ²) on the standard scale.

    Subsets of vech Γ (a reduced rank, the `informed` directions) are measured by their volume in vech Γ.
    """
    problem, point = solution.objective.problem, solution.point
    if model.known_variances:
        return -2 * problem.mean.log_det
    levels = list(zip(problem.spaces, point.levels, strict=True))
    if informed is None and model.rank == problem.m:
        log_cov = sum(
            (space.basis.size + 1) * (space.log_det + np.linalg.slogdet(level.frame)[1])
            for space, level in levels
        )
    elif model.rank == problem.m and informed is not None:
        to_local = [congruence(np.linalg.inv(space.whiten @ level.frame)) for space, level in levels]
        log_cov = -log_volume(block_diagonal(to_local).T @ informed)
    else:
        tangents = congruence(problem.random.whiten @ point.frame)[:, : n_cov_params(problem.m, model.rank)]
        if informed is None:
            log_cov = log_volume(tangents)
        else:
            log_cov = -log_volume(np.linalg.solve(triangular_factor(tangents).T, informed))
    noise = point.noise_var if model.response.family is None else point.dispersion / problem.sample.scale**2
    return float(-2 * (problem.mean.log_det + log_cov + np.log(noise)))


def scores_of(problem: Problem, point: WhitenedPoint) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """`subject_scores` for every kind of problem."""
    if isinstance(problem, SiteProblem | NestedProblem):
        return problem.subject_scores(point)
    return subject_scores(problem, point)


def score_trace(solution: Solution, model: Model) -> float:
    """tr(R⁻¹ Q) of the GIC. It is taken in a factor of Γ, where a singular fit is a stationary point too."""
    problem, state = solution.objective.problem, solution.state
    moved, speeds = factor_coordinates(state.point, model.rank)
    hessian = in_factor(state.total, model.rank)[1]
    mean_score = state.deviance.gradient / problem.sample.n_subjects
    scatter = np.zeros_like(hessian)
    for _, scores in scores_of(problem, state.point):
        centred = (scores - mean_score)[:, moved] * speeds
        scatter += centred.T @ centred
    scatter, layout = problem.sample.cluster.sum(scatter), problem.layout
    if model.known_variances:
        return float(np.sum(symmetric_inverse(hessian[layout.mean_block]) * scatter[layout.mean_block])) / 2
    variances = hessian[layout.variance_block]
    variances += FLAT * variances.diagonal().max() * np.eye(len(variances))
    return float(np.sum(symmetric_inverse(hessian) * scatter)) / 2 + model.noise.dof
