"""A weak prior that keeps curves finite where the likelihood has no maximum, as in a group without events."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.core.vech import vech_gradient
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.sites.problem import SiteProblem
from jaxmixed.estimation.solvers.start import level_counts
from jaxmixed.estimation.solvers.terms.term import Term

# A standard deviation on the scale of a logarithm or a logit; on another, in those of the values.
WIDTH = 5.0
# Events are rare only where the mean is this many of the subjects' standard deviations down, so it may be.
REACH = 3.0
NUMBERS_AT_ONCE = 1 << 21
SHAPES = 4  # a penalized curve, and the subjects' curves, count for at most this many coefficients


@dataclass(frozen=True, eq=False)
class WeakPrior(Term):
    """‖root @ (b, 1)‖² + the sum over the levels of weight × tr Γ, whitened.

    The first part is the mean's squared distance from the overall level, summed over the rows by their
    leverage. So each stretch of time or group that has a coefficient counts once, however it is coded.
    """

    squares: np.ndarray  # rootᵀ root, for a prior variance of 1
    variance: float
    at_a_row: np.ndarray  # each level's variance at a typical row, for each unit of its trace
    weights: np.ndarray  # of each level
    of_subjects: float = 0.0

    @classmethod
    def of(cls, problem: SiteProblem) -> WeakPrior:
        model, sample, q = problem.propagation.model, problem.sample, problem.q
        frame = units.mean_frame(problem)
        origin = units.mean_origin(problem) - sample.offset * model.mean.constant
        squares, weights = np.zeros((q + 1, q + 1)), sample.rows.weights
        n_rows = len(sample.rows.time)
        for at in np.array_split(np.arange(n_rows), 1 + n_rows * q // NUMBERS_AT_ONCE):
            rows = sample.rows.take(at)
            columns = model.mean(rows.time, rows.covariates) @ np.column_stack([frame, origin])
            leverage = np.sum(columns[:, :q] ** 2, axis=1) * (1.0 if weights is None else weights[at])
            squares += columns.T * (leverage / (sample.scale**2 * sample.n_subjects)) @ columns
        squares = sample.cluster.sum(squares)
        has_unit = model.response.family is not None and model.response.link.ratio is not None
        variance = (WIDTH * (1.0 if has_unit else sample.scale)) ** 2
        if model.mean_penalty is not None:
            squares *= min(1, SHAPES / model.mean.basis.size)
        at_a_row = sample.scale**2 * np.array(level_counts(problem)) / sample.n_obs
        shapes = [
            0 if level.covariance.prior else min(SHAPES, level.size) for level in model.levels * model.n_sets
        ]
        return cls(squares, variance, at_a_row, shapes * at_a_row / variance)

    def near(self, point: WhitenedPoint) -> WeakPrior:
        """The prior widened for curves that differ as much as they do at `point`."""
        return replace(self, of_subjects=float(self.at_a_row @ _traces(point)))

    @property
    def form(self) -> np.ndarray:
        """The first part's matrix in (b, 1), at the prior's width."""
        return self.squares / (self.variance + REACH**2 * self.of_subjects)

    @property
    def mean_hessian(self) -> np.ndarray:
        return 2 * self.form[:-1, :-1]

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, layout = so_far.point, so_far.point.layout
        at, hessian = np.append(point.mean, 1.0), np.zeros_like(so_far.hessian)
        gradient = np.zeros_like(so_far.gradient)
        gradient[layout.mean], hessian[layout.mean_block] = 2 * self.form[:-1] @ at, self.mean_hessian
        for j, (level, weight) in enumerate(zip(point.levels, self.weights, strict=True)):
            gradient[layout.covs[j]] = weight * vech_gradient(level.frame.T @ level.frame)
        value = at @ self.form @ at + self.weights @ _traces(point)
        return Expansion(point, float(value), gradient, hessian)


def _traces(point: WhitenedPoint) -> np.ndarray:
    return np.array([np.sum(level.factor**2) for level in point.levels])
