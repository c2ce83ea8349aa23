"""The objective's quadratic model with the mean eliminated: Newton's step, and the test for a maximum."""

from __future__ import annotations

import numpy as np

from jaxmixed.core.linalg import symmetric_inverse
from jaxmixed.core.trust_region import QuadraticModel
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.solvers.coordinates import Coordinates

LARGEST_LOG_STEP = 4.0  # in σ² or a family's parameter


class Quadratic(QuadraticModel):
    """Its gradient, Hessian and steps are in the parameters besides b, and `value` is that at the best b."""

    def __init__(self, expansion: Expansion, coordinates: Coordinates) -> None:
        self.coordinates, (gradient, hessian) = coordinates, coordinates.derivatives(expansion)
        mean, variances = coordinates.layout.mean, coordinates.layout.variances
        response = -symmetric_inverse(hessian[mean, mean])
        self.mean_step, self.coupling = response @ gradient[mean], response @ hessian[mean, variances]
        self.mean_gain = -float(gradient[mean] @ self.mean_step) / 2
        self.value = expansion.value - self.mean_gain
        super().__init__(
            gradient[variances] + gradient[mean] @ self.coupling,
            hessian[variances, variances] + hessian[variances, mean] @ self.coupling,
        )

    @property
    def gain(self) -> float:
        """An estimate of the log-likelihood still to be gained."""
        return (self.mean_gain + self.decrement) / 2

    def step(self, radius: float) -> np.ndarray:
        step = super().step(radius)
        in_logs = step[self.coordinates.layout.without_mean.response].tolist()
        return step * (LARGEST_LOG_STEP / max([LARGEST_LOG_STEP, *map(abs, in_logs)]))

    def expected(self, step: np.ndarray, share: float) -> float:
        """What `moved(step, share)` should take off the objective."""
        return self.decrease(step) + self.mean_gain * share * (2 - share)

    def moved(self, step: np.ndarray, share: float = 1.0) -> WhitenedPoint:
        """The point after `step`. The mean follows it, and takes this share of its own step."""
        mean = self.coordinates.point.mean + share * self.mean_step + self.coupling @ step
        return self.coordinates.moved(mean, step)

    def errors(self, root: np.ndarray) -> np.ndarray:
        """The changes in an Expansion's coordinates for the steps in the columns of `root`."""
        return self.coordinates.jacobian @ np.vstack([self.coupling @ root, root])
