"""The penalty on the mean: its matrix Ω, and the search for its strength ζ."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.criteria import criteria_of, score_trace
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.solvers.driver import Method
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.model import MeanPenalty, Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.selection.study import Study


def penalty_root(study: Study, design: MeanDesign, matrix: Any) -> np.ndarray | None:
    """K with Kᵀ K = Ω for all of β. None for a constant or a line, which have no roughness."""
    basis = design.basis
    if matrix is None:
        root = basis.roughness_root()
    elif not isinstance(matrix, str):
        matrix = checks.float_array("penalty_matrix", matrix)
        if matrix.shape == (design.size, design.size):
            return checks.psd_root("penalty_matrix", matrix, design.size)
        root = checks.psd_root("penalty_matrix", matrix, basis.size)
    elif checks.choice("penalty_matrix", matrix, ("difference", "curvature")) == "difference":
        root = basis.difference_root()
    else:
        root = basis.curvature_root()
    if not len(root):
        if basis.size <= 2 and not isinstance(matrix, np.ndarray):
            return None
        raise DataError("penalty_matrix is zero for this basis. Use a larger mean_basis or a higher degree.")
    blocks = []
    for curve, scale in enumerate(_curve_scales(study, design)):
        blocks.append(np.zeros((len(root), design.size)))
        blocks[-1][:, design.curve(curve)] = scale * root
    return np.vstack(blocks)


def _curve_scales(study: Study, design: MeanDesign) -> np.ndarray:
    """1 for the mean, and each varying column's standard deviation, so that its units do not matter."""
    if study.rows.covariates is None:
        return np.ones(1)
    varying, n_obs = study.rows.covariates[:, : design.n_curves - 1], study.sample.n_obs
    centred = varying - study.cluster.sum(varying.sum(axis=0)) / n_obs
    deviations = np.sqrt(study.cluster.sum(np.sum(centred**2, axis=0)) / n_obs)
    return np.append(1.0, np.where(deviations > 0, deviations, 1.0))


def penalized(model: Model, root: np.ndarray, strength: float) -> Model:
    penalty = MeanPenalty(strength, np.sqrt(strength) * root) if strength and len(root) else None
    return replace(model, mean_penalty=penalty)


def reference_strength(study: Study, root: np.ndarray) -> float:
    """A ζ at which penalty and data are of one order, whatever the units."""
    return len(root) / (np.sum(root**2) * study.sample.scale**2)


def choose_strength(
    study: Study, model: Model, root: np.ndarray, criterion: str | None, start: FactoredParams | None = None
) -> tuple[Model, FactoredParams]:
    """The model with the ζ that minimizes `criterion` under maximum likelihood, and its parameters."""
    from scipy.optimize import minimize_scalar

    sample, plain = study.sample, replace(model, reml=False)
    tried: dict[float, tuple[float, FactoredParams]] = {}

    def score(log_strength: float) -> float:
        nearest = tried[min(tried, key=lambda known: abs(known - log_strength))][1] if tried else start
        candidate = penalized(plain, root, float(np.exp(log_strength)))
        solution, unidentified = estimate(
            sample, candidate, Method(), nearest and replace(nearest, mean_coef=None)
        )
        value = _score(study, solution, candidate, unidentified, criterion)
        params = units.to_user(solution.objective.problem, solution.point)
        tried[log_strength] = value if np.isfinite(value) else np.inf, params
        return tried[log_strength][0]

    # From no smoothing to the penalty's null space, a step of the grid is a factor of ten.
    reference = reference_strength(study, root)
    ratios = _penalty_to_data(estimate(sample, penalized(plain, root, reference), Method(), start)[0])
    low, high = np.log(reference * np.array([1e-2 / ratios.max(), 1e3 / ratios.min()]))
    grid = np.linspace(low, high, int(np.ceil((high - low) / np.log(10))) + 1)
    best = int(np.argmin([score(float(point)) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    minimize_scalar(score, bounds=bounds, method="bounded", options={"xatol": 0.01})
    chosen = min(tried, key=lambda known: tried[known][0])
    return penalized(model, root, float(np.exp(chosen))), tried[chosen][1]


def _penalty_to_data(solution: Solution) -> np.ndarray:
    """The penalty's curvature over the data's, along each penalized direction of β."""
    deviance, point = solution.state.deviance, solution.point
    data = deviance.mean_hessian.diagonal()
    terms = solution.objective.with_terms(np.zeros_like(deviance.hessian), point)
    penalty = terms.diagonal()[point.layout.mean]
    return (penalty / np.maximum(data, 1e-4 * np.median(data)))[penalty > 0]


def _score(study: Study, solution: Solution, model: Model, unidentified: int, criterion: str | None) -> float:
    if criterion == "gic":
        return solution.state.deviance.value + 2 * score_trace(solution, model)
    if criterion is None or criterion in ("bic_i", "bic_i_scaled"):
        # The two differ by a constant as ζ varies.
        return criteria_of(solution, model, 1.0, unidentified, expected_only=True).bic_i_scaled
    return study.make_record(solution, model, unidentified).score(criterion)
