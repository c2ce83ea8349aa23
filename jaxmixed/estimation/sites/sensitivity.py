"""How the settled sites follow θ, and what that adds to the weighted model's Hessian.

The evidence is stationary in the sites, so they add nothing to its gradient. For the Hessian, let each row
have the statistics (x, x² / √2) of its standardized curve, with covariance C over all rows under the
posterior, and T within a row under its tilted distribution. If θ moves their means by b at fixed sites, the
sites' natural parameters move by (I − K C)⁻¹ K b, where K = I − T⁻¹.

Where a likelihood is not log-concave, as at a zero that may be an extra one, the tilted distribution can be
wider than any site of positive precision makes it. Such a site follows only the mean, and the variance that
it misses adds to the gradient as well.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.core.vech import vech_gradient, vech_indices, vech_multiplicity
from jaxmixed.estimation.sites.blocks import SiteBlocks


def added_derivatives(blocks: SiteBlocks) -> tuple[np.ndarray, np.ndarray]:
    """What moving sites add to the log evidence's gradient and Hessian; in `layout.response`, its Hessian."""
    found, (n, length), layout = blocks.tilted, blocks.real.shape, blocks.layout
    var = found.cavity_var / (1 + blocks.sites.precision * found.cavity_var)
    sd, moves = np.sqrt(np.where(blocks.real, var, 1.0))[..., None], np.zeros((n, 2, length, layout.size))
    moves[:, 0, :, layout.mean] = blocks.of_mean / sd
    for at, jacobian, scores in zip(layout.covs, blocks.of_levels, blocks.scores, strict=True):
        jacobian = jacobian / sd[..., None]
        moves[:, 0, :, at] = vech_gradient(
            (jacobian.mT.reshape(n, -1, scores.shape[1]) @ scores).reshape(n, length, -1, scores.shape[2])
        )
        moves[:, 1, :, at] = vech_gradient(np.einsum("sruj,sruk->srjk", jacobian, jacobian)) / 2**0.5

    wider, own = blocks.too_wide, layout.response
    ratio = np.ones_like(var)  # of the tilted variance to the posterior's
    ratio[wider] = 1 / (var[wider] * (1 / found.cavity_var[wider] + found.precision[wider]))
    top, across, bottom = ratio, ratio**1.5 * found.skewness / 2**0.5, ratio**2 * (1 + found.kurtosis / 2)
    cross = np.stack(
        [found.score_by_mean * np.sqrt(ratio)[..., None], found.score_by_var * ratio[..., None]], 1
    )
    matched = np.array([[bottom, -across], [-across, top]]) / (top * bottom - across**2)
    inverse = np.where(wider, [[1 / top, -across / top], [0 * top, 1 + 0 * top]], matched)
    response = np.eye(2)[..., None, None] - inverse
    pushes = _times(response, moves)
    inverse[:, 1, wider] = 0
    pushes[..., own] = _times(inverse, cross)

    standard = blocks.loadings / sd * blocks.real[..., None]
    short = 2 * length <= standard.shape[2] * (standard.shape[2] + 3) / 2
    needed = slice(None) if wider.any() else own
    changes, moved = (_of_short if short else _of_long)(standard, response, pushes, needed)
    changes = changes.reshape(moves.shape)
    of_cavity = moves[..., needed] + moved - changes[..., needed]  # its natural parameters
    gradient, hessian = np.zeros(layout.size), _summed(moves, changes)
    if wider.any():
        first, second = of_cavity[:, 0][wider], of_cavity[:, 1][wider]
        missed = across[wider, None] * first + (bottom[wider, None] - 1) * second
        missed[:, own] += cross[:, 1][wider]
        gradient, hessian = (ratio[wider] - 1) / 2**0.5 @ second, hessian + second.T @ missed
        of_cavity = of_cavity[..., own]
    hessian[own] = hessian[:, own].T
    hessian[own, own] += found.score_slope.sum(axis=(0, 1)) + _summed(cross, of_cavity)
    return gradient, (hessian + hessian.T) / 2


def _summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The products of two arrays' columns, summed over all subjects, statistics and rows."""
    n = np.prod(first.shape[:3])
    return first.reshape(n, first.shape[3]).T @ second.reshape(n, second.shape[3])


def _times(response: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """K, which is (2, 2, subjects, length), times (subjects, 2, length, k)."""
    parts = [k[0][..., None] * columns[:, 0] + k[1][..., None] * columns[:, 1] for k in response]
    return np.stack(parts, axis=1)


def _of_short(
    standard: np.ndarray, response: np.ndarray, pushes: np.ndarray, own: slice
) -> tuple[np.ndarray, ...]:
    """(I − K C)⁻¹ pushes, and C times the columns `own` of that."""
    (n, length, _), correlation = standard.shape, standard @ standard.mT
    cov = np.zeros((n, 2, length, 2 * length))
    cov[:, 0, :, :length], cov[:, 1, :, length:] = correlation, correlation**2
    system = np.eye(2 * length) - _times(response, cov).reshape(n, 2 * length, -1)
    changes = np.linalg.solve(system, pushes.reshape(n, 2 * length, -1))
    return changes, cov @ changes[:, None, :, own]


def _of_long(
    standard: np.ndarray, response: np.ndarray, pushes: np.ndarray, own: slice
) -> tuple[np.ndarray, ...]:
    """What `_of_short` gives, by Woodbury's identity, for C = U Uᵀ with fewer columns than rows."""
    n, length, k = standard.shape
    rows, cols = vech_indices(k)
    factor = np.zeros((n, 2, length, k + len(rows)))
    factor[:, 0, :, :k] = standard
    factor[:, 1, :, k:] = standard[..., rows] * standard[..., cols] * np.sqrt(vech_multiplicity(k))
    answered, flat, pushes = (
        a.reshape(n, 2 * length, -1) for a in (_times(response, factor), factor, pushes)
    )
    inner = np.linalg.solve(np.eye(flat.shape[2]) - flat.mT @ answered, flat.mT @ pushes)
    return pushes + answered @ inner, factor @ inner[:, None, :, own]
