"""F tests that allow for estimated variances: Satterthwaite's, and Kenward and Roger's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmixed.core.theta import VARIANCES
from jaxmixed.core.vech import vech_positions
from jaxmixed.estimation.nested.problem import NestedProblem
from jaxmixed.estimation.solvers.quadratic import factor_coordinates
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
    """For the contrast along each unit column of `directions`. Infinite where the variances are known."""
    if linear.model.known_variances:
        return np.full(directions.shape[1], np.inf)
    slopes = np.einsum("al,lar->lr", directions, np.tensordot(directions, linear.derivatives[0], (0, 0)))
    # The observed information would take a fitted target of Γ for a known one.
    root = linear.variance_root if linear.model.noise_prior is None else _variance_root(linear)
    with np.errstate(divide="ignore"):
        return np.minimum(2 / np.sum((slopes @ root) ** 2, axis=1), _most_df(linear))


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
    """Of e, and its slopes in independent errors of the variances."""
    root = _variance_root(linear)
    slopes = np.moveaxis(linear.derivatives[0] @ root, -1, 0)
    excess = _second_order(linear, root @ root.T) - np.tensordot(slopes, slopes, ((0, 2), (0, 1)))
    return np.eye(len(excess)) + 2 * excess, slopes


def kenward_roger_errors(linear: Linearized, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the degrees of freedom of the contrast along each unit column."""
    adjusted, slopes = _adjusted_cov(linear)
    with np.errstate(divide="ignore"):
        df = 2 / np.sum(np.sum(directions * (slopes @ directions), axis=1) ** 2, axis=0)
    return np.sum(directions * (adjusted @ directions), axis=0), df


def kenward_roger(linear: Linearized, hypotheses: list[Hypothesis]) -> list[FTest]:
    """Kenward and Roger (1997). `linear` should be at REML estimates."""
    (adjusted, slopes), tests = _adjusted_cov(linear), []
    for directions, estimate in hypotheses:
        size, own = len(estimate), directions.T @ slopes @ directions
        scale, df = _match_moments(size, np.sum(np.trace(own, axis1=1, axis2=2) ** 2), np.sum(own**2))
        wald = estimate @ np.linalg.solve(directions.T @ adjusted @ directions, estimate)
        tests.append(FTest(float(scale * wald / size), size, min(df, _most_df(linear))))
    return tests


def _variance_root(linear: Linearized) -> np.ndarray:
    """A factor of the inverse of REML's expected information in (vech Γ', σ²)."""
    problem, point, layout = linear.problem, linear.solution.point, linear.problem.layout
    slopes, curvature = linear.derivatives
    flat = slopes.reshape(-1, slopes.shape[-1])
    expected = linear.solution.objective.with_terms(problem.expected_hessian(point), point)
    hessian = expected[layout.variance_block] - curvature + flat.T @ flat
    # A singular estimate stays on the boundary as the data vary. Counting the directions off it as free
    # would halve the test's level on sparse data.
    free = factor_coordinates(point, linear.model.rank, fitted=True)[0][layout.variances] - problem.q
    # A strong prior's curvature would make the other directions look flat.
    scale = np.maximum(hessian.diagonal()[free], problem.sample.n_subjects) ** -0.5
    of_free = scale[:, None] * pseudo_inverse_root(hessian[np.ix_(free, free)] * np.outer(scale, scale) / 2)
    root = np.zeros((len(hessian), of_free.shape[1]))
    root[free] = of_free
    return root


def _second_order(linear: Linearized, cov: np.ndarray) -> np.ndarray:
    """Σ cov_rs Fᵀ W⁻¹ W_r W⁻¹ W_s W⁻¹ F, where W_r is W's derivative in variance parameter r."""
    if isinstance(linear.problem, NestedProblem):
        return linear.problem.second_order(linear.solution.point, linear.root, cov)
    m, d = linear.problem.m, linear.root.shape[1]
    entry = vech_positions(m)
    within = cov[entry[None, :, :, None], entry[:, None, None, :]]
    within = within.transpose(2, 0, 1, 3).reshape(m * m, m * m)
    with_noise, total = cov[entry, VARIANCES.noise], np.zeros((d, d))
    for subjects in linear.subjects():
        random = subjects.random
        loadings = random.mT @ subjects.mean
        # The noise's share of a whitened covariance is what Γ leaves of the identity.
        by_noise = subjects.mean - (random * linear.solution.point.local_spread**2) @ loadings
        middle = ((random.mT @ random).reshape(-1, m * m) @ within).reshape(-1, m, m)
        right = middle @ loadings + 2 * with_noise @ (random.mT @ by_noise)
        total += loadings.reshape(-1, d).T @ right.reshape(-1, d)
        total += cov[VARIANCES.noise_block] * by_noise.reshape(-1, d).T @ by_noise.reshape(-1, d)
    return linear.problem.sample.cluster.sum((total + total.T) / 2)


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
