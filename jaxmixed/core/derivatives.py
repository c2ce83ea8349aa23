"""The sums that the likelihood's derivatives in the covariances are made of, for NumPy or JAX arrays.

The parameters r are the vech of each level's Γ in turn, and W_r is the derivative of W in one of them. The
work is linear in the number of units. An argument `solved` is `Elimination.solved` of some columns X.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from jaxmixed.core.elimination import Elimination, namespace, on_right
from jaxmixed.core.params import Array
from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions, vech_size

NUMBERS_AT_ONCE = 1 << 19  # on the host; compiled code is given few subjects at a time


def summed(parts: Iterable[Sequence[Any]]) -> list[Any]:
    """The totals of the first, second and further entries of several tuples."""
    total: list[Any] = []
    for part in parts:
        total = [a + b for a, b in zip(total, part, strict=True)] if total else list(part)
    return total


def deviance_sums(order: int, subjects: Elimination, w: Array) -> tuple[Array, ...]:
    """φ = Σ log|W| + (C w)ᵀ W⁻¹ (C w), and up to that order its gradient and Hessian in (r, w)."""
    xp, residual = namespace(subjects.white), subjects.white @ w
    value = subjects.log_det + xp.sum(residual**2)
    if order == 0:
        return (value,)
    solved = subjects.solved(w[:, None])
    in_w = 2 * residual.reshape(-1) @ subjects.white.reshape(-1, len(w))
    gradient = xp.concatenate([gradient_sums(subjects, solved), in_w])
    if order == 1:
        return value, gradient
    across = -2 * first_order(solved, subjects.solved())[0]
    in_covs = hessian_sums(subjects, solved, -1, 2)
    return value, gradient, xp.block([[in_covs, across.T], [across, 2 * subjects.products]])


def gradient_sums(subjects: Elimination, solved: Sequence[Array] = (), *, each: bool = False) -> Array:
    """(r,): tr(W⁻¹ W_r) − tr(Xᵀ W⁻¹ W_r W⁻¹ X) over all subjects; with `each`, (subjects, r)."""
    xp, n, found = namespace(subjects.white), len(subjects.white) if each else 1, []
    for level, (own, k) in enumerate(zip(subjects.precisions, subjects.sizes, strict=True)):
        total = own.along[level].reshape(n, -1, k, k).sum(axis=1)
        for pair in [*own.shared, *([(solved[level],) * 2] if solved else [])]:
            left, right = (part.mT.reshape(n, -1, k) for part in pair)
            total = total - left.mT @ right
        found.append(_folded(total.transpose(1, 2, 0)))
    return xp.concatenate(found).T if each else xp.concatenate(found)[:, 0]


def first_order(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """(d, d', r): Xᵀ W⁻¹ W_r W⁻¹ Y, which is minus the derivative of Xᵀ W⁻¹ Y."""
    parts = [_folded(_pairs(*both)) for both in zip(left, right, strict=True)]
    return namespace(parts[0]).concatenate(parts).transpose(1, 2, 0)


def hessian_sums(subjects: Elimination, solved: Sequence[Array], traces: float, forms: float) -> Array:
    """(r, r): traces × tr(W⁻¹ W_r W⁻¹ W_s) + forms × tr(Xᵀ W⁻¹ W_r W⁻¹ W_s W⁻¹ X).

    The deviance's Hessian has the factors −1 and 2, with X the residuals; its expectation has 1 and 0.
    """
    levels, blocks = subjects.precisions, {}
    for inner, outer in _level_pairs(subjects):
        u, v, along = levels[inner], levels[outer], levels[inner].along[outer]
        right, shared = traces * along, list(enumerate(zip(u.shared, v.shared, strict=False)))
        if forms:
            right = right + on_right(forms * solved[inner], solved[outer].mT)
        for _, ((x, _), (_, y)) in shared if traces else ():
            right = right - on_right(2 * traces * x, y.mT)
        block = _symmetric_form(along, right) if inner == outer else _form(along, right)
        for a, ((x, _), (_, y)) in shared if forms else ():
            block = block - forms * _between_units(a, (x, solved[inner]), (y, solved[outer]))
        for (a, (of_u, of_v)), (b, (also_u, also_v)) in product(shared, shared) if traces else ():
            block = block + traces * _between_units(max(a, b), (of_u[0], also_u[0]), (of_v[1], also_v[1]))
        blocks[outer, inner], blocks[inner, outer] = block.T, block
    order = range(len(levels))
    return namespace(subjects.white).block([[blocks[i, j] for j in order] for i in order])


def second_order(subjects: Elimination, solved: Sequence[Array], cov: np.ndarray) -> np.ndarray:
    """(d, d): Σ cov_rs Xᵀ W⁻¹ W_r W⁻¹ W_s W⁻¹ X, which Kenward and Roger's adjustment is made of."""
    ends, d = np.cumsum([0, *map(vech_size, subjects.sizes)]), solved[0].shape[-1]
    levels, total = subjects.precisions, np.zeros((d, d))
    for inner, outer in _level_pairs(subjects):
        u, v, along = levels[inner], levels[outer], levels[inner].along[outer]
        own = cov[ends[inner] : ends[inner + 1], ends[outer] : ends[outer + 1]]
        moved = on_right(expected_sandwich(along, own), solved[outer])
        part = solved[inner].reshape(-1, d).T @ moved.reshape(-1, d)
        for a, ((x, _), (_, y)) in enumerate(zip(u.shared, v.shared, strict=False)):
            for left, right in _unit_sums(a, (x, solved[inner]), (y, solved[outer])):
                left, right = (each.reshape(-1, d, each.shape[-1]) for each in (left, right))
                part -= np.tensordot(on_right(left, own), right, ((0, 2), (0, 2)))
        total += (part + part.T) / (2 if inner == outer else 1)
    return total


def expected_sandwich(middle: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The mean of D middle D', for symmetric D and D' whose vechs have mean zero and the covariance `cov`."""
    first, second = map(vech_positions, middle.shape[-2:])
    sandwich = cov[first[:, None, :, None], second[None, :, None, :]].reshape(len(first) * len(second), -1)
    return (middle.reshape(-1, len(sandwich)) @ sandwich).reshape(middle.shape)


def with_scale(block: np.ndarray, edge: np.ndarray, corner: float) -> np.ndarray:
    """A symmetric matrix in r, with a last row and column for a factor on all of W."""
    return np.block([[block, edge[:, None]], [edge, corner]])


def form_of_products(products: Array, k: int) -> Array:
    """The matrix of Σ tr(D P D' Q) in vech D and vech D', from Σ vech P vech Qᵀ of symmetric (k, k) P, Q."""
    (same, crossed, weights), both = _form_places(k), (products + products.T).reshape(-1)
    return (both[same] + both[crossed]) * weights


@lru_cache(maxsize=16)
def _form_places(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (rows, cols), at, half = vech_indices(k), vech_positions(k).astype(np.intp), vech_multiplicity(k) / 2
    same, crossed = at[np.ix_(rows, rows)] * len(rows) + at[np.ix_(cols, cols)], at[np.ix_(rows, cols)]
    return same, crossed * len(rows) + crossed.T, np.outer(half, half)


def _level_pairs(subjects: Elimination) -> list[tuple[int, int]]:
    return [(inner, outer) for inner in range(len(subjects.steps)) for outer in range(inner + 1)]


def _folded(array: Array) -> Array:
    """Derivatives in the vech of a matrix, from those in its entries, which are on the first two axes."""
    (rows, cols), half = vech_indices(len(array)), vech_multiplicity(len(array)) / 2
    return (array[rows, cols] + array[cols, rows]) * half.reshape(-1, *[1] * (array.ndim - 2))


def _pairs(left: Array, right: Array) -> Array:
    """Σ left[..., a, b] right[..., c, d], as [a, c, b, d]."""
    first, second = left.shape[-2:], right.shape[-2:]
    flat = left.reshape(-1, first[0] * first[1])
    sums = flat.T @ (flat if right is left else right.reshape(-1, second[0] * second[1]))
    return sums.reshape(*first, *second).swapaxes(1, 2)


def _form(left: Array, right: Array) -> Array:
    """The matrix of Σ tr(D left D' rightᵀ) in vech D and vech D'."""
    return _folded(_folded(_pairs(left, right)).transpose(1, 2, 0)).T


def _symmetric_form(left: Array, right: Array) -> Array:
    """`_form` of symmetric matrices, in a quarter of the operations."""
    (rows, cols), k = vech_indices(left.shape[-1]), left.shape[-1]
    first, second = (each.reshape(-1, k * k).take(rows * k + cols, axis=1) for each in (left, right))
    return form_of_products(first.T @ second, k)


def _between_units(level: int, first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """The matrix of Σ tr(D A_u A'_vᵀ D' B'_v B_uᵀ) over all u and v that share a unit of `level`.

    `first` is A and B of the units u, and `second` is A' and B' of the units v.
    """
    slots = [math.prod(pair[0].shape[level + 1 : -2]) for pair in (first, second)]
    symmetric = first[0] is first[1] and second[0] is second[1]
    if 3 * slots[0] * slots[1] * (1 + symmetric) >= first[0].shape[-1] * first[1].shape[-1]:
        return sum(left.T @ right for left, right in _unit_sums(level, first, second, symmetric))

    def of_pairs(u: Array, v: Array) -> Array:  # the pairs themselves are the fewer
        left, right = (
            x.reshape(-1, n * x.shape[-2], x.shape[-1]) for x, n in zip((u, v), slots, strict=True)
        )
        return (left @ right.mT).reshape(-1, slots[0], u.shape[-2], slots[1], v.shape[-2]).swapaxes(2, 3)

    left = of_pairs(first[0], second[0])
    return _form(left, left if symmetric else of_pairs(first[1], second[1]))


def _unit_sums(
    level: int, first: tuple[Array, Array], second: tuple[Array, Array], symmetric: bool = False
) -> Iterator[tuple[Array, Array]]:
    """For each pair (A, B), the Jacobian in vech D of every Σ A_uᵀ D B_u over a unit of `level`, stacked.

    They come for some units at a time. Of a symmetric sum only the vech is given, at the same length.
    """
    n, (k, m), d = math.prod(first[0].shape[: level + 1]), first[0].shape[-2:], first[1].shape[-1]
    step = max(1, NUMBERS_AT_ONCE // (k * k * m * d)) if namespace(first[0]) is np else n

    def jacobian(pair: tuple[Array, Array], at: slice) -> Array:
        left, right = (each.reshape(n, -1, each.shape[-2] * each.shape[-1])[at] for each in pair)
        straight, crossed, weights = _jacobian_places(pair[0].shape[-2], m, d, symmetric)
        products = (left.mT @ right).reshape(len(left), -1)
        moved = products.take(straight, axis=1)
        moved += products.take(crossed, axis=1)
        moved *= weights
        return moved.reshape(-1, weights.shape[-1])

    for start in range(0, n, step):
        left, same = jacobian(first, at := slice(start, start + step)), first[0] is second[0]
        yield left, left if same and first[1] is second[1] else jacobian(second, at)


@lru_cache(maxsize=16)
def _jacobian_places(k: int, m: int, d: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the two products that make up each entry of that Jacobian lie, and what they count for."""
    (rows, cols), at = vech_indices(k), np.arange(k * m * k * d).reshape(k, m, k, d)
    first, second = vech_indices(m) if symmetric else np.divmod(np.arange(m * d), d)
    straight, crossed = (at[a, first[:, None], b, second[:, None]] for a, b in ((rows, cols), (cols, rows)))
    lengths = np.sqrt(vech_multiplicity(m)) if symmetric else 1.0
    return straight, crossed, np.outer(lengths, vech_multiplicity(k) / 2)
