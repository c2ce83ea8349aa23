"""How the settled sites follow θ, and what that adds to the weighted model's Hessian.

The evidence is stationary in the sites, so they add nothing to its gradient. For the Hessian, let each row
have the statistics (x, x² / √2) of its standardized curve, with covariance C over all rows under the
posterior, and T within a row under its tilted distribution. If θ moves their means by b at fixed sites, the
sites' natural parameters move by (I − K C)⁻¹ K b, where K = I − T⁻¹.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.core.vech import vech_gradient, vech_indices, vech_multiplicity
from jaxmixed.estimation.sites.blocks import SiteBlocks


def added_hessian(blocks: SiteBlocks) -> np.ndarray:
    """What moving sites add to the log evidence's Hessian. In `layout.response` that is the whole."""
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

    across, bottom = found.skewness / 2**0.5, 1 + found.kurtosis / 2
    inverse = np.array([[bottom, -across], [-across, np.ones_like(across)]]) / (bottom - across**2)
    response = np.eye(2)[..., None, None] - inverse
    cross = np.array([found.score_by_mean, found.score_by_var])
    direct = np.einsum("absr,bsr->sar", inverse, cross)
    pushes = _times(response, moves)
    pushes[..., layout.response] = direct[..., None]

    standard = blocks.loadings / sd * blocks.real[..., None]
    short = 2 * length <= standard.shape[2] * (standard.shape[2] + 3) / 2
    changes, moved = (_of_short if short else _of_long)(standard, response, pushes)
    hessian = moves.reshape(-1, moves.shape[-1]).T @ changes.reshape(-1, moves.shape[-1])
    own = layout.response
    hessian[own] = hessian[:, own].T
    hessian[own, own] = found.score_slope.sum() + np.sum(direct * (moved - cross.swapaxes(0, 1)))
    return (hessian + hessian.T) / 2


def _times(response: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """K, which is (2, 2, subjects, length), times (subjects, 2, length, k)."""
    parts = [k[0][..., None] * columns[:, 0] + k[1][..., None] * columns[:, 1] for k in response]
    return np.stack(parts, axis=1)


def _of_short(standard: np.ndarray, response: np.ndarray, pushes: np.ndarray) -> tuple[np.ndarray, ...]:
    """(I − K C)⁻¹ pushes, and C times its last column."""
    (n, length, _), correlation = standard.shape, standard @ standard.mT
    cov = np.zeros((n, 2, length, 2 * length))
    cov[:, 0, :, :length], cov[:, 1, :, length:] = correlation, correlation**2
    system = np.eye(2 * length) - _times(response, cov).reshape(n, 2 * length, -1)
    changes = np.linalg.solve(system, pushes.reshape(n, 2 * length, -1))
    return changes, (cov @ changes[:, None, :, -1:])[..., 0]


def _of_long(standard: np.ndarray, response: np.ndarray, pushes: np.ndarray) -> tuple[np.ndarray, ...]:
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
    return pushes + answered @ inner, (factor @ inner[:, None, :, -1:])[..., 0]
