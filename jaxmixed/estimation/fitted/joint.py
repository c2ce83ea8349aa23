"""The errors of β, Γ and σ² together. On a curved scale an average depends on all three."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.vech import congruence
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.solvers.quadratic import Quadratic, factor_coordinates
from jaxmixed.estimation.solvers.solution import Solution


def joint_root(solution: Solution) -> np.ndarray:
    """A factor of the covariance of the user's (β, vech Γ, log σ²), from the observed information.

    Its first q columns are the errors that β would have if the variances were known.
    """
    objective, state, point = solution.objective, solution.state, solution.point
    problem, layout = objective.problem, point.layout
    # A prior's own Hessian would take a target that was fitted to the data for a known one.
    hessian = objective.with_terms(state.deviance.hessian, point).copy()
    hessian[layout.mean_block] = state.total.mean_hessian
    model = Quadratic(replace(state.total, hessian=hessian), objective.rank)
    curvatures, directions = np.linalg.eigh(model.hessian / 2)
    # One imagined subject keeps the errors in entries without information to the size of Γ itself.
    in_factor = directions / np.sqrt(np.abs(curvatures) + 2)
    moved, speeds = factor_coordinates(point, objective.rank)
    local = np.zeros((len(hessian), len(in_factor)))
    local[moved] = speeds[:, None] * np.vstack([model.coupling @ in_factor, in_factor])
    local[layout.mean] = units.mean_frame(problem) @ local[layout.mean]
    local[layout.cov] = (
        block_diagonal(list(map(congruence, units.local_frames(problem, point)))) @ local[layout.cov]
    )
    given_variances = np.zeros((len(hessian), problem.q))
    given_variances[layout.mean] = units.mean_root(problem, state.total)
    return np.hstack([given_variances, local])
