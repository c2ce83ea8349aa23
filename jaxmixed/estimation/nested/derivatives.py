"""Sums over a nest that the derivatives in (vech Γ, vech Δ) are made of. All are linear in the inner curves.

W_r is the derivative of W in entry r. Tests compare what is built of these with JAX's derivatives of
`core.log_likelihood`, which take one pass for each parameter and a compilation for each shape.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions, vech_size
from jaxmixed.estimation.nested.elimination import Eliminated, Pulls, on_right, over_slots

NUMBERS_AT_ONCE = 1 << 19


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
    flat = left.reshape(-1, first[0] * first[1])
    sums = flat.T @ (flat if right is left else right.reshape(-1, second[0] * second[1]))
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
    if not of_traces:
        of_inner = _form(own, pulled @ pulls.inner.mT)
    else:
        of_inner = _form(own, of_traces * (own - 2 * shared @ shared.mT) + pulled @ pulls.inner.mT)
        of_inner += of_traces * _between_curves(shared, shared)
    if of_pulls:
        of_inner -= of_pulls * _between_curves(shared, pulls.inner)
    whole = np.block([[of_outer, of_mixed.T], [of_mixed, of_inner]])
    return (whole + whole.T) / 2


def _between_curves(shared: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Σ tr(D E_j E_lᵀ D' X_l X_jᵀ) over all pairs of a subject's inner curves, but for its symmetry."""
    (_, slots, k, m), symmetric = shared.shape, columns is shared
    if (
        2 * slots * (slots + 1) * (1 + symmetric) < m * columns.shape[-1]
    ):  # the pairs themselves are the fewer
        first, second = np.triu_indices(slots)
        root = np.where(first == second, 1.0, np.sqrt(2))[:, None, None]

        def pairs(array: np.ndarray) -> np.ndarray:
            both = (over_slots(array) @ over_slots(array).mT).reshape(-1, slots, k, slots, k)
            return both.swapaxes(2, 3)[:, first, second] * root

        left = pairs(shared)
        return _form(left, left if symmetric else pairs(columns))
    total = np.zeros((vech_size(k),) * 2)
    for moved in _moved(shared, columns):
        flat = moved.reshape(-1, len(total))
        total += flat.T @ flat
    return total


def _moved(shared: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
    """For some subjects at a time, the slopes of Σ_j E_jᵀ D X_j in vech D: (subjects, m × d, vech size).

    If X is E, that sum is symmetric. Only its vech is then given, scaled to the same length.
    """
    (n, slots, k, m), d = shared.shape, columns.shape[-1]
    (straight, crossed, weights), step = (
        _places(k, m, d, columns is shared),
        max(1, NUMBERS_AT_ONCE // (k * k * m * d)),
    )
    for start in range(0, n, step):
        left, right = (
            each[start : start + step].reshape(-1, slots, each[0, 0].size) for each in (shared, columns)
        )
        products = (left.mT @ right).reshape(len(left), -1)
        moved = products.take(straight, axis=1)
        moved += products.take(crossed, axis=1)
        yield np.multiply(moved, weights, out=moved)


@lru_cache(maxsize=16)
def _places(k: int, m: int, d: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the two products that make up each of those slopes lie, and what they count for."""
    (rows, cols), (first, second) = (
        vech_indices(k),
        vech_indices(m) if symmetric else np.divmod(np.arange(m * d), d),
    )
    at, weights = (
        np.arange(k * m * k * d).reshape(k, m, k, d),
        np.sqrt(vech_multiplicity(m)) if symmetric else 1.0,
    )
    straight, crossed = (at[a, first[:, None], b, second[:, None]] for a, b in ((rows, cols), (cols, rows)))
    return straight, crossed, np.outer(weights, vech_multiplicity(k) / 2)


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
        moved = moved.reshape(-1, d, len(of_inner))
        total -= np.tensordot(moved, on_right(moved, of_inner), ((0, 2), (0, 2)))
    return (total + total.T) / 2


def with_scale(block: np.ndarray, edge: np.ndarray, corner: float) -> np.ndarray:
    """A symmetric matrix in (vech Γ, vech Δ), with a last row for τ: the change that multiplies all of W."""
    return np.block([[block, edge[:, None]], [edge, corner]])
