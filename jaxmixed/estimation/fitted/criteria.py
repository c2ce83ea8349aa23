"""AIC, BIC, BIC_I and the GIC of a solution. docs/method.md derives them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.linalg import block_diagonal, log_volume, symmetric_inverse, triangular_factor
from jaxmixed.core.trust_region import FLAT
from jaxmixed.core.vech import congruence, vech_size
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.identification import NO_INFORMATION
from jaxmixed.estimation.problem.point import Expansion
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.coordinates import Coordinates
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.estimation.solvers.start import level_counts
from jaxmixed.estimation.solvers.terms.term import LOG_2PI, Prior
from jaxmixed.model.families.family import log_slopes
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
    """The criteria that need no further pass over the subjects.

    `residual_var` is s² of `bic_i_scaled`, on the standard scale, and `unidentified` counts directions of Γ.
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
    """The count for the mean and for all. A penalized parameter counts by its share of data."""
    objective, state = solution.objective, solution.state
    problem, block = objective.problem, state.point.layout.variance_block
    edf: float = problem.q
    variances: float = model.n_variance_params
    if objective.shrinks_mean:
        edf = float(np.sum(symmetric_inverse(state.total.mean_hessian) * state.deviance.mean_hessian))
    if objective.shrinks_cov:
        data = problem.expected_hessian(state.point)
        total = objective.with_terms(data, state.point)
        variances = float(np.sum(symmetric_inverse(total[block]) * data[block]))
    # A fitted target's are in the trace above, and in `tuning_dof` again.
    variances -= sum(prior.dof for prior in model.priors if prior.tangents is not None)
    trust = problem.sample.trust
    set_aside = 0 if trust is None else float(problem.sample.cluster.sum(np.sum(1 - trust)))
    return edf, edf + variances + model.tuning_dof + set_aside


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
    point, coordinates = state.point, solution.objective.coordinates(state.point)
    if point.family is not None:  # a probability is measured as itself, and not as its odds
        base -= 2 * np.log(log_slopes(model.response.family, point.family.tolist()) / point.family).sum()
    if not model.response.has_noise_var:
        # The values do not show the spread on the model's scale, so s² is the levels' plus a site's.
        traces = [np.sum(level.factor**2) for level in point.levels]
        residual_var = point.noise_var + np.dot(traces, level_counts(problem)) / sample.n_obs

    def in_units(log_det: float, n_variances: int, scale: float) -> float:
        flat_dimensions = 2 * (q - n_penalized_mean) + 4 * (n_variances - n_penalized_cov)
        return base + log_det - (q + n_variances) * LOG_2PI - flat_dimensions * np.log(scale)

    observed = None if expected_only else _observed(state.total, coordinates)
    log_det = None if observed is None else _log_det(observed / 2)
    if log_det is not None and not (unidentified and coordinates.complete):
        log_det += _change_of_coordinates(problem, coordinates, None)
        n_variances = model.n_variance_params
        of_weights = coordinates.layout.n_noise * np.log(sample.weight_scale)
        bic_i, note = in_units(log_det, n_variances, sample.scale) - 2 * of_weights, ""
    else:
        log_det, n_variances = _safe_log_det(solution, coordinates, observed, unidentified)
        cause = "entries of Γ have no information" if unidentified else "I(θ) is not positive definite"
        bic_i, note = np.nan, f"bic_i is undefined: {cause}"
    return bic_i, in_units(log_det, n_variances, residual_var**-0.5), note


def _observed(expansion: Expansion, coordinates: Coordinates) -> np.ndarray | None:
    """The Hessian along the estimated parameters' directions; None where a reduced rank is not attained."""
    if coordinates.complete:
        return expansion.hessian
    hessian = coordinates.restricted(expansion.hessian)
    for level, (chart, block) in enumerate(zip(coordinates.charts, coordinates.layout.covs, strict=True)):
        if (added := chart.curvature_along(expansion.cov_gradient(level))) is None:
            return None
        hessian[block, block] += added
    return hessian


def _log_det(matrix: np.ndarray) -> float | None:
    """None unless the matrix is positive definite by more than rounding."""
    try:
        pivots = np.linalg.cholesky(matrix).diagonal() ** 2
    except np.linalg.LinAlgError:
        return None
    return float(np.log(pivots).sum()) if np.all(pivots > 1e-13 * matrix.diagonal()) else None


def _safe_log_det(
    solution: Solution, coordinates: Coordinates, observed: np.ndarray | None, unidentified: int
) -> tuple[float, int]:
    """log|information| over the directions that have any, and how many of those belong to the variances."""
    problem, state, layout = solution.objective.problem, solution.state, coordinates.layout
    expected = solution.objective.with_terms(problem.expected_hessian(state.point), state.point)
    expected[layout.mean_block] = state.total.mean_hessian
    expected, n_variances = coordinates.restricted(expected), layout.without_mean.size
    log_det = None if unidentified else _log_det(expected / 2)
    if log_det is not None:
        return log_det + _change_of_coordinates(problem, coordinates, None), n_variances
    values, vectors = np.linalg.eigh(expected[layout.cov, layout.cov])
    flat = int(np.sum(values < NO_INFORMATION * values.max(initial=0)))
    flat = unidentified if coordinates.complete and unidentified else flat
    informed = vectors[:, flat:]
    keep = block_diagonal([np.eye(problem.q), informed, np.eye(layout.n_noise + layout.n_family)])
    for hessian in (observed, expected):
        if hessian is not None and (log_det := _log_det(keep.T @ hessian @ keep / 2)) is not None:
            return log_det + _change_of_coordinates(problem, coordinates, informed), n_variances - flat
    return np.nan, n_variances


def _change_of_coordinates(problem: Problem, coordinates: Coordinates, informed: np.ndarray | None) -> float:
    """What log|information| gains from local coordinates to (β, vech Γ, σ²) on the standard scale.

    Subsets of vech Γ (a reduced rank, a structure, the `informed` directions) are measured by their volume.
    """
    point, log_cov, to_local = coordinates.point, 0.0, []
    for space, level, chart in zip(problem.spaces, point.levels, coordinates.charts, strict=True):
        m = space.basis.size
        if chart.directions is not None or 0 < chart.reach < vech_size(m):
            tangents = congruence(space.whiten @ level.frame)[:, : chart.reach]
            tangents = tangents if chart.directions is None else tangents @ chart.directions
            if informed is None:
                log_cov += log_volume(tangents)
            else:
                to_local.append(np.linalg.pinv(triangular_factor(tangents), 0))
        elif chart.reach and informed is None:
            log_cov += (m + 1) * (space.log_det + np.linalg.slogdet(level.frame)[1])
        elif chart.reach:
            to_local.append(congruence(np.linalg.inv(space.whiten @ level.frame)))
    if to_local:
        log_cov = -log_volume(block_diagonal(to_local).T @ informed)
    log_response = coordinates.layout.n_noise * np.log(point.noise_var)
    if point.family is not None:
        log_response += np.log(point.family / problem.sample.scale**2).sum()
    return float(-2 * (problem.mean.log_det + log_cov + log_response))


def score_trace(solution: Solution, model: Model) -> float:
    """tr(R⁻¹ Q) of the GIC. It is taken in a factor of Γ, where a singular fit is a stationary point too."""
    problem, state = solution.objective.problem, solution.state
    coordinates = solution.objective.coordinates(state.point)
    hessian = coordinates.derivatives(state.total)[1]
    mean_score = state.deviance.gradient / problem.sample.n_subjects
    scatter = np.zeros_like(hessian)
    for _, scores in problem.subject_scores(state.point):
        centred = coordinates.pull(scores - mean_score)
        scatter += centred.T @ centred
    scatter, variances = problem.sample.cluster.sum(scatter), hessian[coordinates.layout.variance_block]
    variances += FLAT * variances.diagonal().max(initial=0) * np.eye(len(variances))
    return float(np.sum(symmetric_inverse(hessian) * scatter)) / 2 + model.noise.dof
