"""Between the solvers' whitened coordinates and the user's units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmixed.core.linalg import inverse_root, triangular_factor
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.model.params import FactoredParams, Variances


def mean_origin(problem: Problem) -> np.ndarray:
    """The user's β is mean_origin + mean_frame @ b."""
    sample, mean = problem.sample, problem.mean
    return sample.offset * mean.design.constant + sample.scale * mean.centre


def mean_frame(problem: Problem) -> np.ndarray:
    return problem.sample.scale * problem.mean.whiten


def cov_frame(problem: Problem, level: int = 0) -> np.ndarray:
    """The user's Γ is cov_frame @ point.cov @ cov_frameᵀ."""
    return problem.sample.scale * problem.spaces[level].whiten


def local_frames(problem: Problem, point: WhitenedPoint) -> list[np.ndarray]:
    """For each level, the user's covariance is frame @ the local one @ frameᵀ."""
    return [cov_frame(problem, j) @ level.frame for j, level in enumerate(point.levels)]


def noise_unit(problem: Problem) -> float:
    return problem.sample.scale**2 * problem.sample.weight_scale


def subject_counts(problem: Problem) -> np.ndarray:
    return np.array([part.sample.n_subjects for part in problem.parts])


def to_user(problem: Problem, point: WhitenedPoint) -> FactoredParams:
    groups = tuple(
        Variances(
            tuple(cov_frame(problem, j) @ level.factor for j, level in enumerate(part.levels)),
            part.noise_var * noise_unit(problem),
        )
        for part in point.parts
    )
    overall = groups[0] if len(groups) == 1 else Variances.averaged(groups, subject_counts(problem))
    return FactoredParams(
        mean_origin(problem) + mean_frame(problem) @ point.mean,
        *overall,
        groups=groups if len(groups) > 1 else (),
        family=() if point.family is None else tuple(point.family.tolist()),
    )


def from_user(problem: Problem, params: FactoredParams) -> WhitenedPoint:
    """The solver's point for these parameters. Without a `mean_coef` it has the least-squares mean."""
    mean = np.zeros(problem.q)
    if params.mean_coef is not None:
        mean = np.linalg.solve(mean_frame(problem), params.mean_coef - mean_origin(problem))

    def whitened(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.linalg.solve(cov_frame(problem, j), factor) for j, factor in enumerate(factors)]

    point = problem.point(mean, whitened(params.factors), params.noise_var / noise_unit(problem))
    if len(params.groups) == len(point.parts):
        factors = [factor for group in params.groups for factor in whitened(group.factors)]
        noise_vars = np.array([group.noise_var for group in params.groups]) / noise_unit(problem)
        point = point.moved(mean, factors, noise_vars).with_family(point.family)
    given = params.family and point.layout.n_family  # the weighted model of a family's sites has none
    return point.with_family(np.array(params.family)) if given else point


def mean_root(problem: Problem, total: Expansion) -> np.ndarray:
    """A lower triangular factor of the covariance of the user's β; the posterior one under a penalty."""
    return triangular_factor((mean_frame(problem) @ inverse_root(total.mean_hessian / 2)).T).T


def log_likelihood(problem: Problem, deviance: float | np.ndarray) -> float | np.ndarray:
    """The user's log-likelihood for a deviance on the standard scale."""
    return -(deviance + problem.sample.constant) / 2 - problem.sample.n_obs * np.log(problem.sample.scale)
