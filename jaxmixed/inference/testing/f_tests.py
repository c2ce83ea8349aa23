"""F tests that allow for estimated variances: Satterthwaite's, and Kenward and Roger's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmixed.core.derivatives import first_order, second_order
from jaxmixed.inference.testing.linearized import Linearized, pseudo_inverse_root


class Hypothesis(NamedTuple):
    """Contrasts that are zero under the null, scaled to be independent N(0, 1) at the fitted variances."""

    directions: np.ndarray  # (d, l) orthonormal, in a Linearized's coordinates
    estimate: np.ndarray  # (l,)


class FTest(NamedTuple):
    statistic: float
    df_num: int
    df_den: float


def satterthwaite_df(linear: Linearized, directions: np.ndarray) -> np.ndarray:
    """The degrees of freedom of the contrast along each unit column; infinite for known variances."""
    if linear.model.known_variances:
        return np.full(directions.shape[1], np.inf)
    derivatives = np.einsum("al,lar->lr", directions, np.tensordot(directions, linear.derivatives[0], (0, 0)))
    # The observed information would take a fitted target of Γ for a known one.
    root = linear.variance_root if linear.model.noise_prior is None else _variance_root(linear)
    with np.errstate(divide="ignore"):
        return np.minimum(2 / np.sum((derivatives @ root) ** 2, axis=1), _most_df(linear))


def satterthwaite_errors(linear: Linearized, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance, which is 1, and the degrees of freedom of the contrast along each unit column."""
    return np.ones(directions.shape[1]), satterthwaite_df(linear, directions)


def _most_df(linear: Linearized) -> float:
    """Where a prior holds most of a variance, the formulas take its certainty for that of many more rows."""
    return np.inf if linear.model.noise_prior is None else linear.problem.sample.n_obs - 1


def satterthwaite(linear: Linearized, hypothesis: Hypothesis) -> FTest:
    """Fai and Cornelius's rule, as in lmerTest: match the mean of a sum of squared t variables."""
    each, size = satterthwaite_df(linear, hypothesis.directions), len(hypothesis.estimate)
    if size == 1 or np.isinf(each).all():
        df = each[0]
    else:
        df = 2.0 if each.min() <= 2 else 2 + size / np.sum(1 / (each - 2))
    return FTest(float(np.mean(hypothesis.estimate**2)), size, float(df))


def _adjusted_cov(linear: Linearized) -> tuple[np.ndarray, np.ndarray]:
    """Kenward and Roger's covariance of e, and its derivatives along independent errors of the variances."""
    # For an MMRM this follows mmrm and SAS, which take the observed information; otherwise pbkrtest.
    root = linear.variance_root if linear.model.noise_is_in_cov else _variance_root(linear)
    point = linear.solution.point
    moved, identity = linear.derivatives[0] @ root, np.eye(linear.root.shape[1])
    # In each group W changes by Σ Z D Zᵀ + τ W. A factor on all of W leaves β as it is, so the first
    # group's τ is taken off every group's.
    errors = [root[places[len(point.mean) :] - len(point.mean)] for places in point.places]
    common, covariances = errors[0][-1], []
    for part, own in zip(point.parts, errors, strict=True):
        in_covs, scale = own[:-1] - np.outer(part.local_theta[part.layout.cov], own[-1]), own[-1] - common
        covariances.append((in_covs @ in_covs.T, in_covs @ scale, scale @ scale))
    excess, to_mean = np.zeros_like(identity), linear.to_columns[:, :-1]
    for number, _, subjects in linear.eliminations():
        (of_covs, between, of_scale), solved = covariances[number], subjects.solved(to_mean)
        excess += second_order(subjects, solved, of_covs)
        if of_scale:
            excess += (
                2 * first_order(solved, solved) @ between + of_scale * to_mean.T @ subjects.products @ to_mean
            )
    relative = moved + identity[..., None] * common
    excess = linear.problem.sample.cluster.sum(excess) - np.tensordot(relative, relative, ((1, 2), (1, 2)))
    return identity + 2 * excess, np.moveaxis(moved, -1, 0)


def kenward_roger_errors(linear: Linearized, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the degrees of freedom of the contrast along each unit column."""
    adjusted, derivatives = _adjusted_cov(linear)
    with np.errstate(divide="ignore"):
        df = 2 / np.sum(np.sum(directions * (derivatives @ directions), axis=1) ** 2, axis=0)
    return np.sum(directions * (adjusted @ directions), axis=0), df


def kenward_roger(linear: Linearized, hypotheses: list[Hypothesis]) -> list[FTest]:
    """Kenward and Roger (1997). `linear` should be at REML estimates."""
    (adjusted, derivatives), tests = _adjusted_cov(linear), []
    for directions, estimate in hypotheses:
        size, own = len(estimate), directions.T @ derivatives @ directions
        scale, df = _match_moments(size, np.sum(np.trace(own, axis1=1, axis2=2) ** 2), np.sum(own**2))
        wald = estimate @ np.linalg.solve(directions.T @ adjusted @ directions, estimate)
        tests.append(FTest(float(scale * wald / size), size, min(df, _most_df(linear))))
    return tests


def _variance_root(linear: Linearized) -> np.ndarray:
    """A factor of the inverse of REML's expected information in (vech Γ', σ²)."""
    problem, point, objective = linear.problem, linear.solution.point, linear.solution.objective
    (first, second), variances = linear.derivatives, point.layout.variances
    flat = first.reshape(-1, first.shape[-1])
    hessian = objective.with_terms(problem.expected_hessian(point), point)[variances, variances]
    # A singular estimate stays on the boundary as the data vary. Counting the directions off it as free
    # would halve the test's level on sparse data.
    free = objective.coordinates(point, fitted=True).along(np.eye(point.size))[variances, problem.q :]
    hessian = free.T @ (hessian - second + flat.T @ flat) @ free
    # A strong prior's curvature would make the other directions look flat.
    scale = np.maximum(hessian.diagonal(), problem.sample.n_subjects) ** -0.5
    return free * scale @ pseudo_inverse_root(hessian * np.outer(scale, scale) / 2)


def _match_moments(size: int, a1: np.floating, a2: np.floating) -> tuple[float, float]:
    """The statistic's scale and the denominator's degrees of freedom, in the notation of their section 4."""
    with np.errstate(divide="ignore", invalid="ignore"):
        b, g = (a1 + 6 * a2) / (2 * size), ((size + 1) * a1 - (size + 4) * a2) / ((size + 2) * a2)
        c1, c2, c3 = np.array([g, size - g, size + 2 - g]) / (3 * size + 2 * (1 - g))
        inverse_mean = 1 - a2 / size
        rho = inverse_mean**2 * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (size + 2) / (rho - 1)
        scale = inverse_mean * df / (df - 2)
        if size > 1 and 0 < df < np.inf and 0 < scale < np.inf:
            return float(scale), float(df)
        # Exact for one contrast; for more, a cautious stand-in where too few subjects leave no moments.
        return 1.0, float(2 * size / a2)
