"""Mean curves and their differences as `Curve`s. On a curved scale they are linearized: the delta method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.vech import form_slopes, vech_indices
from jaxmixed.estimation.fitted.parts import single_if_large
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.curve import Curve
from jaxmixed.inference.curves.scales import View, chain_rule
from jaxmixed.model.links import IDENTITY, Link
from jaxmixed.model.model import Model
from jaxmixed.model.rows import Schedule


@dataclass(frozen=True, eq=False)
class Contrast:
    """The mean curve at one row of encoded covariates, or its difference between two."""

    fit: Fitted
    rows: list[np.ndarray | None]
    derivative: int
    view: View
    # From the scale on which the curves are subtracted to the user's. With the identity they are one scale.
    back: Link

    def at(self, times: np.ndarray) -> Curve:
        first, *second = (self._curve(row, times) for row in self.rows)
        return first - second[0] if second else first

    def _curve(self, row: np.ndarray | None, times: np.ndarray) -> Curve:
        covariates = None if row is None else np.broadcast_to(row, (len(times), row.shape[1]))
        mean, estimates, link = self.fit.model.mean, self.fit.estimates, self.view.link
        if self.view.mean:
            return self._average(mean(times, covariates), times)
        if link == IDENTITY or self.back != IDENTITY:
            jacobian = mean(times, covariates, self.derivative)
            estimate = jacobian @ estimates.mean_coef
        else:
            designs = np.array([mean(times, covariates, order) for order in range(self.derivative + 1)])
            estimate, gradient = chain_rule(link, list(designs @ estimates.mean_coef))
            jacobian = np.einsum("rd,drq->rq", gradient, designs)
        return Curve(estimate, jacobian @ estimates.mean_root, jacobian)

    def _average(self, design: np.ndarray, times: np.ndarray) -> Curve:
        """The average over subjects, and under a transform over the noise too."""
        fit, estimates, link = self.fit, self.fit.estimates, self.view.link
        noise = np.zeros(len(times)) + fit.model.response.has_noise_var * fit.noise_variance(
            Schedule.at(times)
        )
        variance = np.sum(estimates.loadings(fit.model, times) ** 2, axis=1) + noise
        estimate, first, second = (link.average(design @ estimates.mean_coef, variance, k) for k in range(3))
        if self.back != IDENTITY:
            estimate = link.forward(estimate)
            steepness = np.maximum(link.inverse(estimate, 1), 1e-300)
            first, second = first / steepness, second / steepness
        jacobian = first[:, None] * design
        if (root := root_for_averages(fit)) is None:
            return Curve(estimate, jacobian @ estimates.mean_root, jacobian)
        of_variance = np.column_stack([*(form_slopes(basis(times)) for basis in fit.model.bases), noise])
        in_theta = np.hstack([jacobian, second[:, None] / 2 * of_variance])
        return Curve(estimate, in_theta @ root, jacobian)


def used_by_averages(model: Model) -> np.ndarray:
    """Which entries of θ an average depends on: of a covariance, only those whose basis functions overlap."""
    supports = [np.abs(basis(basis.quadrature()[0])) for basis in model.bases]
    overlaps = [(support.T @ support)[vech_indices(support.shape[1])] > 0 for support in supports]
    return np.concatenate([np.ones(model.mean.size, dtype=bool), *overlaps, [True]])


@remembered
def root_for_averages(fit: Fitted) -> np.ndarray | None:
    """`joint_root` with zeros in the rows that no average uses, and with no more columns than it needs."""
    if (root := fit.estimates.joint_root) is None:
        return None
    used, q = used_by_averages(fit.model), fit.model.mean.size
    triangle = single_if_large(triangular_factor(root[used, q:].T).T)
    compact = np.zeros((len(root), q + triangle.shape[1]))
    compact[:, :q], compact[used, q:] = root[:, :q], triangle
    return compact
