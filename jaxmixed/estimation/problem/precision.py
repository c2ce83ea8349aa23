"""`Problem.precision_derivatives` in one pass of the elimination, where a kernel takes one a column."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmixed.core.derivatives import first_order, hessian_sums, summed
from jaxmixed.core.elimination import on_right
from jaxmixed.estimation.problem.nests import Nest
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem, argument_jacobian
from jaxmixed.runtime.threads import parallel_map

MANY_UNITS = 1000


def precision_derivatives(
    problem: Problem, nests: Sequence[Nest], point: WhitenedPoint, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`nests` hold this process's subjects, with the mean's whitened columns and the residual as C."""
    to_columns, q = np.pad(root, ((0, 1), (0, 0))) / np.sqrt(point.noise_var), problem.q

    def of_nest(nest: Nest) -> tuple:
        own = problem.eliminated(nest, point, to_columns)
        solved, products = own.solved(), own.products + to_columns.T @ nest.leftover @ to_columns
        return products, first_order(solved, solved), hessian_sums(own, solved, 0, 2)

    many = sum(np.prod(nest.units) for nest in nests) > MANY_UNITS
    products, first, second = summed(parallel_map(of_nest, nests, threads=bool(many)))
    first = np.dstack([first, products])
    # A change in σ² alone is a factor on all of W, less what that does to the covariances.
    to_scale, edge = argument_jacobian(point)[:-q, q:], 2 * np.trace(first)
    to_scale[-1, -1] = 1
    second = to_scale.T @ np.block([[second, edge[:-1, None]], [edge]]) @ to_scale
    return -problem.sample.cluster.sum(on_right(first, to_scale)), problem.sample.cluster.sum(second)


def pooled(random: np.ndarray, mean: np.ndarray, rank: int) -> np.ndarray:
    """The rows [Z, F, 0] of fewer subjects who give the same derivatives. Both are (subjects, rows, columns).

    Among subjects with one Z only the sum of F ⊗ F matters. With covariates that do not change, their F span
    at most `rank` dimensions, so that many stand for them all.
    """
    flat = np.ascontiguousarray(random).reshape(len(random), random.shape[1] * random.shape[2])
    _, pattern, counts = np.unique(flat.view(f"V{flat.shape[1] * 8}")[:, 0], False, True, True)
    kept, mean = np.ones(len(mean), dtype=bool), mean.copy()
    for members in (np.flatnonzero(pattern == number) for number in np.flatnonzero(counts > rank + 1)):
        if (few := _few_rows(mean[members].reshape(len(members), -1), rank)) is not None:
            mean[members[: len(few)]], kept[members[len(few) :]] = few.reshape(-1, *mean.shape[1:]), False
    return np.concatenate([random[kept], mean[kept], np.zeros_like(mean[kept, :, :1])], axis=-1)


def _few_rows(rows: np.ndarray, most: int) -> np.ndarray | None:
    """At most so many rows with the same cross-products, by pivoted Gram-Schmidt; None if it takes more."""
    found: list[np.ndarray] = []
    negligible = 1e-26 * np.vdot(rows, rows)
    while (squares := np.einsum("ij,ij->j", rows, rows)).sum() > negligible:
        if len(found) == most:
            return None
        unit = rows[:, squares.argmax()] / np.sqrt(squares.max())
        found.append(unit @ rows)
        rows = rows - np.outer(unit, found[-1])
    return np.array(found).reshape(-1, rows.shape[1])
