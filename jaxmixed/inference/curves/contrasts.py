"""Mean curves and their comparisons as linear functions of the parameters' errors: the delta method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmixed.core.vech import form_slopes
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.scales import View, chain_rule
from jaxmixed.model.links import IDENTITY, Link
from jaxmixed.model.rows import Schedule


class Linear(NamedTuple):
    """At some times."""

    estimate: np.ndarray
    design: np.ndarray  # its slopes in β
    in_variances: np.ndarray | None = None  # and in (vech Γ, log σ²)


@dataclass(frozen=True, eq=False)
class Contrast:
    """A sum of mean curves, each with a factor and one row of encoded covariates."""

    fit: Fitted
    terms: list[tuple[float, np.ndarray | None]]
    derivative: int
    view: View
    # From the scale on which the curves are added to the user's. With the identity they are added there.
    back: Link

    def at(self, times: np.ndarray) -> Linear:
        parts = [(factor, self._curve(row, times)) for factor, row in self.terms]
        return Linear(
            *(
                None if columns[0] is None else sum(f * c for (f, _), c in zip(parts, columns, strict=True))  # type: ignore[arg-type]
                for columns in zip(*(curve for _, curve in parts), strict=True)
            )
        )

    def error_roots(self, linear: Linear) -> np.ndarray:
        """Its errors are these times a standard normal vector."""
        estimates = self.fit.estimates
        if linear.in_variances is None or estimates.joint_root is None:
            return linear.design @ estimates.mean_root
        return np.hstack([linear.design, linear.in_variances]) @ estimates.joint_root

    def _curve(self, row: np.ndarray | None, times: np.ndarray) -> Linear:
        covariates = None if row is None else np.broadcast_to(row, (len(times), row.shape[1]))
        mean, coef, link = self.fit.model.mean, self.fit.estimates.mean_coef, self.view.link
        if self.view.mean:
            return self._average(mean(times, covariates), times)
        if link == IDENTITY or self.back != IDENTITY:
            design = mean(times, covariates, self.derivative)
            return Linear(design @ coef, design)
        designs = np.array([mean(times, covariates, order) for order in range(self.derivative + 1)])
        estimate, slopes = chain_rule(link, list(designs @ coef))
        return Linear(estimate, np.einsum("rd,drq->rq", slopes, designs))

    def _average(self, design: np.ndarray, times: np.ndarray) -> Linear:
        """Over subjects, and under a transform over the noise too."""
        fit, link = self.fit, self.view.link
        noise = np.zeros(len(times))
        if fit.model.response.family is None:
            noise += fit.noise_variance(Schedule.at(times))
        eta = design @ fit.estimates.mean_coef
        variance = np.sum(fit.estimates.loadings(fit.model, times) ** 2, axis=1) + noise
        estimate, slope, bend = (link.average(eta, variance, order) for order in range(3))
        if self.back != IDENTITY:
            estimate = link.forward(estimate)
            steepness = np.maximum(link.inverse(estimate, 1), 1e-300)
            slope, bend = slope / steepness, bend / steepness
        of_variance = np.column_stack([*(form_slopes(basis(times)) for basis in fit.model.bases), noise])
        return Linear(estimate, slope[:, None] * design, bend[:, None] / 2 * of_variance)
