"""From a term of a formula to the contrasts that say it is zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.estimation.problem import units
from jaxmixed.inference.testing.f_tests import Hypothesis
from jaxmixed.inference.testing.linearized import Linearized

# A penalized curve is tested in at least this many of its smoothest shapes. Under the null the chosen
# smoothness rarely asks for more, so the choice hardly affects the test's level.
FEWEST_SHAPES = 6


def all_zero(linear: Linearized, contrasts: np.ndarray) -> Hypothesis:
    """These contrasts of β are taken along the eigenvectors of their covariance, as in lmerTest."""
    left, values, right = np.linalg.svd(contrasts @ linear.coef_root, full_matrices=False)
    return Hypothesis(right.T, contrasts @ linear.coef @ left / values)


def smooth_part_zero(
    linear: Linearized, positions: np.ndarray, contrasts: np.ndarray, name: str
) -> tuple[Hypothesis, Linearized]:
    """The hypothesis that a penalized term's smoothest shapes add nothing to all other columns.

    It compares column spaces, since without the penalty some coefficients may have no estimate. The second
    result is the model without the term's rougher shapes, whose last coordinates are the tested ones. Its
    residuals show far more of a small group's errors.
    """
    to_local = np.linalg.inv(units.mean_frame(linear.problem))
    to_data = linear.root.T @ linear.solution.state.deviance.mean_hessian / 2
    floor = 1e-6 * np.linalg.norm(to_data, 2)

    def span(columns: np.ndarray) -> np.ndarray:
        left, values, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, values > floor]

    # The null model has the β whose `contrasts` are zero. Usually those are the other coefficients.
    own = np.zeros((len(to_local), len(contrasts)))
    own[positions] = np.linalg.pinv(contrasts[:, positions])
    others = np.delete(np.eye(len(own)) - own @ contrasts, positions, axis=1)
    untested = np.linalg.svd(contrasts[:, positions])[2][len(contrasts) :]
    others = np.hstack([to_local @ others, to_local[:, positions] @ untested.T])
    shapes, sizes, _ = np.linalg.svd(contrasts @ _smoothest(linear, positions), full_matrices=False)
    shapes = shapes[:, sizes > 1e-9 * sizes[0]]
    orthonormal = np.linalg.qr(np.hstack([others, to_local @ own @ shapes]))[0]
    null, added = np.split(to_data @ orthonormal, [others.shape[1]], axis=1)
    null = span(null)
    directions = span(added - null @ (null.T @ added))
    if not directions.shape[1]:
        raise DataError(f"Only the penalty separates {name!r} from the other terms, so it cannot be tested.")
    effect, kept = to_data @ to_local @ own @ (contrasts @ linear.coef), np.hstack([null, directions])
    centre = linear.centre - linear.root @ (effect - kept @ (kept.T @ effect))
    return Hypothesis(directions, directions.T @ effect), replace(
        linear, centre=centre, root=linear.root @ kept
    )


def _smoothest(linear: Linearized, positions: np.ndarray) -> np.ndarray:
    """The coefficients (q, l) of a term's constant columns, and of each of its curves' smoothest shapes."""
    design, penalty = linear.model.mean, linear.model.mean_penalty
    assert penalty is not None
    q, state, frame = design.size, linear.solution.state, units.mean_frame(linear.problem)
    curves = [design.curve(j) for j in range(design.n_curves) if design.curve(j).start in positions]
    identity = np.eye(q)
    blocks = [identity[:, positions[positions >= design.basis.size * design.n_curves]]]
    if penalty.shapes is not None:
        return np.hstack([*blocks, *(identity[:, curve] @ penalty.shapes for curve in curves)])
    shrinkage = np.linalg.solve(state.total.mean_hessian, state.deviance.mean_hessian)
    edf = np.einsum("ab,ba->a", frame @ shrinkage, np.linalg.inv(frame))
    count = max([FEWEST_SHAPES, *(int(np.ceil(edf[curve].sum() - 1e-6)) for curve in curves)])
    orthonormal = np.linalg.inv(np.linalg.cholesky(design.basis.gram())).T
    for curve in curves:
        by_roughness = np.linalg.svd(penalty.root[:, curve] @ orthonormal)[2][::-1]
        blocks.append(identity[:, curve] @ orthonormal @ by_roughness[:count].T)
    return np.hstack(blocks)
