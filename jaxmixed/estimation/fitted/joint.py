"""The errors of β, Γ and σ² together. On a curved scale an average depends on all three."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.core.vech import congruence
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.solvers.solution import Solution


def joint_root(solution: Solution) -> np.ndarray:
    """A factor of the covariance of the user's θ, from the observed information.

    σ² or a family's dispersion is on the scale of its logarithm. The first q columns are
    the errors that β would have if the variances were known.
    """
    objective, state, point = solution.objective, solution.state, solution.point
    problem, layout = objective.problem, point.layout
    # A prior's own Hessian would take a target that was fitted to the data for a known one.
    hessian = objective.with_terms(state.deviance.hessian, point).copy()
    hessian[layout.mean_block] = state.total.mean_hessian
    model = objective.quadratic(replace(state.total, hessian=hessian))
    curvatures, directions = np.linalg.eigh(model.hessian / 2)
    # One imagined subject keeps the errors in entries without information to the size of Γ itself.
    local = model.errors(directions / np.sqrt(np.abs(curvatures) + 2))
    local[layout.mean] = units.mean_frame(problem) @ local[layout.mean]
    for block, frame in zip(layout.covs, units.local_frames(problem, point), strict=True):
        local[block] = congruence(frame) @ local[block]
    given_variances = np.zeros((len(hessian), problem.q))
    given_variances[layout.mean] = units.mean_root(problem, state.total)
    return np.hstack([given_variances, local])
