"""Which of the variance parameters the design can tell apart."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.spaces import Unsupported

# Information below this share of the largest, in whitened coordinates, counts as none.
NO_INFORMATION = 1e-11


def count_unidentified(problem: Problem, known_noise: bool = False) -> int:
    """The number of directions in Γ that change no subject's covariance. Refuses if σ² is in one."""
    if problem.thinned is not None:
        with suppress(Unsupported):
            if count_unidentified(problem.thinned, known_noise) == 0:
                return 0  # more subjects can only add information
    if problem.common is not None and not known_noise:
        separable, unidentified = problem.sample.longest > problem.m, 0
    else:
        # Whether a direction has information does not depend on the point, so take the best conditioned.
        zeros = [np.zeros_like(space.whiten) for space in problem.spaces]
        origin = problem.point(np.zeros(problem.q), zeros, 1.0)
        information = problem.expected_hessian(origin)
        cov, noise = origin.layout.cov, origin.layout.noise.start
        values, vectors = np.linalg.eigh(information[cov, cov])
        seen = values > NO_INFORMATION * values[-1]
        explained = np.sum((information[noise, cov] @ vectors[:, seen]) ** 2 / values[seen])
        separable, unidentified = explained < (1 - 1e-9) * information[noise, noise], int(np.sum(~seen))
    if not (separable or known_noise) and len(problem.spaces) > 1:
        raise Unsupported(
            f"with within_basis={problem.spaces[1].basis.size} σ² is not separable from Δ: the inner curves "
            "can pass through all their rows, so noise cannot be told from signal",
            "within_basis",
        )
    if not (separable or known_noise):
        raise Unsupported(
            f"with random_basis={problem.m} σ² is not separable from Γ: the subjects' curves can pass "
            "through all their rows, so noise cannot be told from signal",
            "random_basis",
        )
    return unidentified
