"""Sums over a nest that the derivatives in (vech Γ, vech Δ) are made of. All are linear in the inner curves.

W_r is the derivative of W in entry r. Tests compare what is built of these with JAX's derivatives of
`core.log_likelihood`, which take one pass for each parameter and a compilation for each shape.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxmixed.nested.elimination import Eliminated, Pulls, over_slots
from jaxmixed.vech import vech_indices, vech_multiplicity, vech_positions, vech_size

NUMBERS_AT_ONCE = 1 << 21


def summed(parts: Iterable[tuple]) -> list[Any]:
    """Over the nests, each of which gives a tuple."""
    total: list[Any] = []
    for part in parts:
        total = [a + b for a, b in zip(total, part, strict=True)] if total else list(part)
    return total


def _folded(array: np.ndarray) -> np.ndarray:
    """From derivatives in the entries of a matrix, on the first two axes, to those in its vech."""
    (rows, cols), half = vech_indices(len(array)), vech_multiplicity(len(array)) / 2
    return (array[rows, cols] + array[cols, rows]) * half.reshape(-1, *[1] * (array.ndim - 2))


def _pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ left[..., a, b] right[..., c, d], as [a, c, b, d]."""
    first, second = left.shape[-2:], right.shape[-2:]
    sums = left.reshape(-1, first[0] * first[1]).T @ right.reshape(-1, second[0] * second[1])
    return sums.reshape(*first, *second).swapaxes(1, 2)


def _form(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix of Σ tr(D left D' rightᵀ) in vech D and vech D'."""
    return _folded(_folded(_pairs(left, right)).transpose(1, 2, 0)).T


def gradients(nest: Eliminated, pulls: Pulls | None = None) -> np.ndarray:
    """(subjects, r): tr(W⁻¹ W_r), less Σ xᵀ W⁻¹ W_r W⁻¹ x over the columns x that `pulls` are of."""
    outer, explained = nest.of_random.outer, nest.shared
    if pulls is not None:
        outer, explained = outer - pulls.outer @ pulls.outer.mT, np.concatenate([explained, pulls.inner], -1)
    explained = explained.swapaxes(1, 2).reshape(len(outer), nest.k, -1)
    inner = nest.own.sum(axis=1) - explained @ explained.mT
    return np.vstack([_folded(each.transpose(1, 2, 0)) for each in (outer, inner)]).T


def slopes(left: Pulls, right: Pulls) -> np.ndarray:
    """(d, d', r): Xᵀ W⁻¹ W_r W⁻¹ Y."""
    return np.vstack([_folded(_pairs(*both)) for both in zip(left, right, strict=True)]).transpose(1, 2, 0)


def curvature(nest: Eliminated, pulls: Pulls, of_traces: float, of_pulls: float) -> np.ndarray:
    """(r, r): of_traces × tr(W⁻¹ W_r W⁻¹ W_s) + of_pulls × Σ xᵀ W⁻¹ W_r W⁻¹ W_s W⁻¹ x."""
    (outer, mixed), own, shared = nest.of_random, nest.own, nest.shared
    pulled = of_pulls * pulls.inner
    of_outer = _form(outer, of_traces * outer + of_pulls * pulls.outer @ pulls.outer.mT)
    of_mixed = _form(mixed, of_traces * mixed + (over_slots(pulled) @ pulls.outer.mT).reshape(mixed.shape))
    columns, signs = pulls.inner, np.full(pulled.shape[-1], -of_pulls, dtype=np.float64)
    if of_traces:
        columns, signs = np.concatenate([shared, columns], -1), np.r_[np.full(nest.m, of_traces), signs]
    twice = np.where(np.arange(len(signs)) < len(signs) - pulled.shape[-1], 2, 1)
    of_inner = _form(own, of_traces * own - columns * (twice * signs) @ columns.mT)
    of_inner += _between_curves(shared, columns, signs)
    whole = np.block([[of_outer, of_mixed.T], [of_mixed, of_inner]])
    return (whole + whole.T) / 2


def _between_curves(shared: np.ndarray, columns: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Σ tr(D E_j E_lᵀ D' X_l diag(signs) X_jᵀ) over all pairs of a subject's inner curves, unsymmetrized."""
    _, slots, k, m = shared.shape
    if 2 * slots * (slots + 1) < m * len(signs):  # the pairs themselves are then the fewer
        first, second = np.triu_indices(slots)
        twice = np.where(first == second, 1.0, 2.0)[:, None, None]
        left, right = (
            (over_slots(a) @ over_slots(b).mT)
            .reshape(-1, slots, k, slots, k)
            .swapaxes(2, 3)[:, first, second]
            for a, b in ((shared, shared), (columns * signs, columns))
        )
        return _form(left * twice, right)
    total = np.zeros((vech_size(k),) * 2)
    for moved in _moved(shared, columns):
        total += moved.reshape(len(total), -1) @ (moved * signs).reshape(len(total), -1).T
    return total


def _moved(shared: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
    """(vech size, subjects, m, d), for some subjects at a time: the slopes of Σ_j E_jᵀ D X_j in vech D."""
    (n, slots, k, m), d = shared.shape, columns.shape[-1]
    step = max(1, NUMBERS_AT_ONCE // (k * k * m * d))
    for start in range(0, n, step):
        left, right = (
            each[start : start + step].reshape(-1, slots, each[0, 0].size) for each in (shared, columns)
        )
        yield _folded((left.mT @ right).reshape(-1, k, m, k, d).transpose(1, 3, 0, 2, 4))


def second_order(nest: Eliminated, pulls: Pulls, cov: np.ndarray) -> np.ndarray:
    """(d, d): Σ cov_rs Xᵀ W⁻¹ W_r W⁻¹ W_s W⁻¹ X."""
    at_outer, at_inner = vech_positions(nest.m), vech_size(nest.m) + vech_positions(nest.k)

    def expected(first: np.ndarray, middle: np.ndarray, second: np.ndarray) -> np.ndarray:
        """D middle D', on average over errors D and D' at these places."""
        sandwich = cov[first[:, None, :, None], second[None, :, None, :]].reshape(
            middle[(0,) * (middle.ndim - 2)].size, -1
        )
        return (middle.reshape(-1, len(sandwich)) @ sandwich).reshape(middle.shape)

    (outer, mixed), d = nest.of_random, pulls.outer.shape[-1]
    on_outer = expected(at_outer, outer, at_outer) @ pulls.outer
    on_inner = expected(at_inner, nest.own, at_inner) @ pulls.inner
    on_inner += 2 * expected(at_inner, mixed, at_outer) @ pulls.outer[:, None]
    total = pulls.outer.reshape(-1, d).T @ on_outer.reshape(-1, d)
    total += pulls.inner.reshape(-1, d).T @ on_inner.reshape(-1, d)
    of_inner = cov[at_inner.min() :, at_inner.min() :]
    for moved in _moved(nest.shared, pulls.inner):
        total -= moved.reshape(-1, d).T @ (of_inner @ moved.reshape(len(of_inner), -1)).reshape(-1, d)
    return (total + total.T) / 2


def with_scale(block: np.ndarray, edge: np.ndarray, corner: float) -> np.ndarray:
    """A symmetric matrix in (vech Γ, vech Δ), with a last row for τ: the change that multiplies all of W."""
    return np.block([[block, edge[:, None]], [edge, corner]])
