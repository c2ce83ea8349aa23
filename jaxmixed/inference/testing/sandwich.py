"""Cluster-robust covariances from per-subject scores, with Bell and McCaffrey's correction (CR2).

The degrees of freedom are those of Tipton and Pustejovsky's approximate Hotelling test, which for a single
contrast are Satterthwaite's. Both are computed on rows whitened by the fitted covariance.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.errors import DataError, warn_user
from jaxmixed.inference.curves.empirical import Leverage
from jaxmixed.inference.testing.f_tests import FTest, Hypothesis
from jaxmixed.inference.testing.linearized import Linearized

# A leverage this close to 1 means that the subject alone determines a direction of β.
ALONE = 1e-8


def variance_inflation(share: np.ndarray) -> np.ndarray:
    """1 / (1 − share) for a subject's leverage, and 0 where that is 1."""
    return np.where(share < 1 - ALONE, 1 / np.maximum(1 - share, ALONE), 0.0)


def sandwich(linear: Linearized, contrasts: np.ndarray, warn: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The covariances (h, l, l) and Wishart df (h,) of h sets of l orthonormal contrasts, (h, d, l)."""
    if linear.problem.sample.cluster.distributed:
        raise DataError("robust=True needs all subjects in one process. Use robust=False.")
    n_sets, d, size = contrasts.shape
    meat, seen, alone = np.zeros((3, d, d))
    variance, couplings = np.zeros(n_sets), np.zeros((n_sets, 0, d * size))
    for subjects in linear.subjects():
        share, design, residual = Leverage.of(np.dstack([subjects.mean, subjects.residual]))
        inflation = np.sqrt(variance_inflation(share))
        scores, flat = np.einsum("sk,skd->sd", inflation * residual, design), design.reshape(-1, d)
        meat += scores.T @ scores
        seen += flat.T @ flat
        alone += flat.T @ (flat * (inflation == 0).reshape(-1, 1))
        along = design @ contrasts[:, None]
        coupling, own = (
            design.mT @ (along * inflation[..., None]),
            along.mT @ (along * (inflation > 0)[..., None]),
        )
        # The sum over pairs below includes each subject with itself, which `own` replaces.
        variance += _wishart_terms(own) - _wishart_terms(coupling.mT @ coupling)
        couplings = np.concatenate([couplings, coupling.reshape(n_sets, -1, d * size)], axis=1)
        if couplings.shape[1] > d * size:
            couplings = triangular_factor(couplings)  # keeps the cross-products, which are all that matters
    stacked = couplings.reshape(n_sets, -1, d, size)
    for row in range(stacked.shape[1]):
        variance += _wishart_terms(stacked[:, row, None].mT @ stacked)
    if warn and np.max(np.diagonal(contrasts.mT @ alone @ contrasts, axis1=1, axis2=2)) > 0.05:
        warn_user(
            "One subject alone determines part of the mean model, so no residual shows that part's error. "
            "The robust errors use the model's variance for it."
        )
    # What a penalty contributes in place of data keeps its posterior variance too.
    cov = contrasts.mT @ (meat + alone + np.eye(d) - seen) @ contrasts
    return cov, size * (size + 1) / np.maximum(variance, 1e-300)


def robust_errors(linear: Linearized, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the degrees of freedom of the contrast along each unit column."""
    variance, df = sandwich(linear, directions.T[..., None])
    return variance.ravel(), df


def _wishart_terms(blocks: np.ndarray) -> np.ndarray:
    """Σ tr(M M) + tr(M)² over the second axis."""
    return np.einsum("hsab,hsba->h", blocks, blocks) + np.sum(np.einsum("hsaa->hs", blocks) ** 2, axis=1)


def hotelling(hypothesis: Hypothesis, cov: np.ndarray, df: float, name: str) -> FTest:
    size = len(hypothesis.estimate)
    spectrum = np.linalg.eigvalsh(cov)
    if df <= size - 1 or spectrum[0] < 1e-12 * spectrum[-1]:
        raise DataError(
            f"There are too few subjects for a robust test of the {size} coefficients of {name!r}. "
            "Use robust=False or a smaller mean_basis."
        )
    wald = hypothesis.estimate @ np.linalg.solve(cov, hypothesis.estimate)
    return FTest(float(wald * (df - size + 1) / (df * size)), size, float(df - size + 1))


def anova_type(hypothesis: Hypothesis, cov: np.ndarray, df: float, held: float = np.inf) -> FTest:
    """The model's Wald statistic over its mean under `cov`, with Huynh and Feldt's degrees of freedom.

    It inverts no covariance, so it holds with fewer subjects than coefficients. For one, it is a t test.

    The model's covariance was fitted to the same subjects, and `held` by the weight of so many more. To that
    extent the statistic is Hotelling's, and is scaled as his is.
    """
    size, total = len(hypothesis.estimate), max(float(cov.trace()), 1e-150)
    equal = total**2 / max(
        float(np.sum(cov**2)), 1e-300
    )  # the number of equal variances that would act alike
    equal = float(np.clip(((df + 1) * equal - 2) / max(df - equal, 1e-6), 1, size))
    scale = 1 / (1 + (size - 1) / (df + held))
    return FTest(float(scale * hypothesis.estimate @ hypothesis.estimate / total), equal, equal * df)  # type: ignore[arg-type]
