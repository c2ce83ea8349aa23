"""What a fit's sites missed of its likelihood, in the user's units, so that it outlives the solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.vech import vech_gradient
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.sites.problem import SiteProblem


@dataclass(frozen=True, eq=False)
class SampledCorrection:
    """The exact log-likelihood less that of the sites, to first order at the estimates."""

    value: float
    gradient: np.ndarray  # in β, each vech of θ, and the logarithms of σ² or of the family's parameters
    prior_width: float = 0.0  # `WeakPrior.of_subjects`, if that prior holds the fit

    @classmethod
    def of(cls, problem: SiteProblem, point: WhitenedPoint, prior_width: float) -> SampledCorrection:
        if (found := problem.correction_at(point)) is None:  # the sites did not settle
            return cls(0.0, np.zeros(point.size), prior_width)
        inverses = map(np.linalg.inv, units.local_frames(problem, point))
        gradient = point.layout.join(
            np.linalg.solve(units.mean_frame(problem).T, found.mean_gradient),
            np.concatenate([vech_gradient(k.T @ found.cov_gradient(j) @ k) for j, k in enumerate(inverses)]),
            found.gradient[point.layout.response],
        )
        return cls(-found.value / 2, -gradient / 2, prior_width)
