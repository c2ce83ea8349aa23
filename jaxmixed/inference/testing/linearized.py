"""A fit near its estimate: β in coordinates where its covariance is I, and how the variances move that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import inverse_root
from jaxmixed.estimation.fitted.conditioning import condition
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.nested.problem import NestedProblem
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.quadratic import FLAT, Quadratic, factor_coordinates
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.model import Model
from jaxmixed.model.rows import Rows

# Work arrays hold up to a q × q matrix a subject.
ENTRIES_PER_BATCH = 1 << 21


class WhitenedSubjects(NamedTuple):
    """Some subjects' rows, rotated and scaled so that under the model they are independent N(0, 1)."""

    codes: np.ndarray
    mean: np.ndarray  # (subjects, rows, d): the mean design, in a Linearized's coordinates
    random: np.ndarray  # (subjects, rows, m): the random design, in the solver's local frame
    residual: np.ndarray  # (subjects, rows)


def pseudo_inverse_root(information: np.ndarray) -> np.ndarray:
    """A factor of the inverse over the directions that hold information."""
    values, vectors = np.linalg.eigh(information)
    informed = values > FLAT * values[-1]
    return vectors[:, informed] / np.sqrt(values[informed])


@dataclass(frozen=True, eq=False)
class Linearized:
    """The solver's b is `centre` + `root` e, where e has covariance I."""

    solution: Solution
    model: Model
    evidence: Rows
    centre: np.ndarray
    root: np.ndarray  # (q, d)

    @classmethod
    def as_fitted(cls, fit: Fitted, purpose: str) -> Linearized:
        """Under a penalty, the covariance is the posterior one."""
        solution = fit.solution(purpose)
        root = inverse_root(solution.state.total.mean_hessian / 2)
        return cls(solution, fit.weighted_model, fit.rows, solution.point.mean, root)

    @classmethod
    def unpenalized(cls, solution: Solution, model: Model, evidence: Rows) -> Linearized:
        """Generalized least squares at the solution's variances, over the directions that the data see."""
        deviance = solution.state.deviance
        factor = pseudo_inverse_root if model.mean_penalty else inverse_root
        root = factor(deviance.mean_hessian / 2)
        centre = solution.point.mean - root @ (deviance.mean_gradient @ root) / 2
        return cls(solution, model, evidence, centre, root)

    @property
    def problem(self) -> Problem:
        return self.solution.objective.problem

    @cached_property
    def coef(self) -> np.ndarray:
        """β in the user's units."""
        return units.mean_origin(self.problem) + units.mean_frame(self.problem) @ self.centre

    @cached_property
    def coef_root(self) -> np.ndarray:
        return units.mean_frame(self.problem) @ self.root

    @cached_property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """In (vech Γ', σ²): the first derivatives of e's precision, (d, d, r), and its trace's second."""
        return self.problem.precision_derivatives(self.solution.point, self.root)

    @cached_property
    def profile(self) -> Quadratic:
        """The objective in a factor of Γ and log σ², where a singular fit is a stationary point too."""
        return Quadratic(self.solution.state.total, self.model.rank)

    @cached_property
    def variance_root(self) -> np.ndarray:
        """A factor of the covariance of the estimates of (vech Γ', σ²), from the observed information."""
        variances, n_variances = self.problem.layout.variances, self.solution.point.size - self.problem.q
        if self.model.known_variances:
            return np.zeros((n_variances, 0))
        moved, speeds = factor_coordinates(self.solution.point, self.model.rank)
        in_factor = pseudo_inverse_root(self.profile.hessian / 2)
        root = np.zeros((n_variances, in_factor.shape[1]))
        root[moved[variances] - variances.start] = speeds[variances, None] * in_factor
        return root

    def subjects(self) -> Iterator[WhitenedSubjects]:
        """This process's subjects, in batches."""
        if isinstance(self.problem, NestedProblem):
            yield from self._nested(self.problem)
            return
        index = self.evidence.index
        step = max(1, ENTRIES_PER_BATCH // (self.problem.q + self.problem.m) ** 2)
        for codes, length in index.similar_lengths(np.flatnonzero(index.sizes)):
            for start in range(0, len(codes), step):
                yield self._whiten(codes[start : start + step], length)

    def _nested(self, problem: NestedProblem) -> Iterator[WhitenedSubjects]:
        """Any rows with a subject's cross-products will do. Nothing asks these for the random design."""
        to_columns = np.column_stack([np.pad(self.root, ((0, 1), (0, 0))), np.append(-self.centre, 1.0)])
        for nest in problem.each_subject(self.solution.point, to_columns):
            values, vectors = np.linalg.eigh(nest.products)
            rows = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT
            yield WhitenedSubjects(nest.group.subjects, rows[..., :-1], rows[..., :0], rows[..., -1])

    def _whiten(self, codes: np.ndarray, length: int) -> WhitenedSubjects:
        model, point, m = self.model, self.solution.point, self.problem.m

        def columns(batch: Batch, random: np.ndarray) -> list[np.ndarray]:
            design, frame = (
                model.mean(batch.time, batch.covariates),
                units.cov_frame(self.problem) @ point.frame,
            )
            residual = (batch.value - design @ self.coef)[..., None]
            return [random @ frame, *map(batch.unscaled, (design @ self.coef_root, residual))]

        rows = condition(
            model, units.to_user(self.problem, point), self.evidence, (codes, length), columns
        ).whitened
        return WhitenedSubjects(codes, rows[..., m:-1], rows[..., :m], rows[..., -1])
