"""A fit near its estimate: β in coordinates where its covariance is I, and how the variances move that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmixed.core.elimination import Elimination
from jaxmixed.core.linalg import block_diagonal, inverse_root, triangular_factor
from jaxmixed.core.trust_region import FLAT
from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.objective import Quadratic
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows

# Work arrays hold up to a q × q matrix a subject.
ENTRIES_PER_BATCH = 1 << 21


class WhitenedSubjects(NamedTuple):
    """Some subjects' rows, rotated and scaled so that under the model they are independent N(0, 1)."""

    codes: np.ndarray
    mean: np.ndarray  # (subjects, rows, d): the mean design, in a Linearized's coordinates
    residual: np.ndarray  # (subjects, rows)


def pseudo_inverse_root(information: np.ndarray) -> np.ndarray:
    """A factor of the inverse over the directions that hold information."""
    values, vectors = np.linalg.eigh(information)
    informed = values > FLAT * values.max(initial=0)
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
        """The fit at its own estimate. Under a penalty, the covariance is the posterior one."""
        solution = fit.solution(purpose)
        root = inverse_root(solution.state.total.mean_hessian / 2)
        return cls(solution, fit.weighted_model, fit.rows, solution.point.mean, root)

    @classmethod
    def unpenalized(cls, solution: Solution, model: Model, evidence: Rows) -> Linearized:
        """Generalized least squares at the solution's variances, over the directions that the data see."""
        deviance = solution.state.deviance
        factor = pseudo_inverse_root if model.mean_penalty or model.mean.aliases else inverse_root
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
        """The Jacobian of e's precision in (vech Γ', σ²), (d, d, r), and the Hessian of its trace."""
        return self.problem.precision_derivatives(self.solution.point, self.root)

    @cached_property
    def profile(self) -> Quadratic:
        """The objective in the free variance parameters, where a singular fit is a stationary point too."""
        return self.solution.objective.quadratic(self.solution.state.total)

    @cached_property
    def variance_root(self) -> np.ndarray:
        """A factor of the covariance of the estimates of (vech Γ', σ²), from the observed information."""
        errors = self.profile.errors(pseudo_inverse_root(self.profile.hessian / 2))
        return errors[self.solution.point.layout.variances]

    @cached_property
    def to_columns(self) -> np.ndarray:
        """Takes the further columns of `eliminations` to the mean's design for e, and the residuals."""
        return block_diagonal([self.coef_root, np.eye(1)])

    def eliminations(self) -> Iterator[tuple[int, np.ndarray, Elimination]]:
        """Some of this process's subjects at a time, eliminated in the solver's local frames.

        Each comes after the number of the point's part that holds their variances, and their codes.
        """
        params = units.to_user(self.problem, point := self.solution.point)
        estimates = Estimates(
            self.coef, params.factors, params.noise_var, self.coef_root, (), groups=params.groups
        )
        conditioner, frames = Conditioner(self.model, estimates), units.local_frames(self.problem, point)
        for group in conditioner.groups(self.evidence):
            part = conditioner.code(self.evidence, group) if params.groups else None
            yield part or 0, group.subjects, conditioner.eliminated(self.evidence, group, frames)

    def subjects(self) -> Iterator[WhitenedSubjects]:
        """This process's subjects in batches, with no more rows than columns."""
        for _, codes, subjects in self.eliminations():
            rows = subjects.white @ self.to_columns
            rows = triangular_factor(rows) if rows.shape[1] > rows.shape[2] else rows
            step = max(1, ENTRIES_PER_BATCH // rows.shape[2] ** 2)
            for at in (slice(start, start + step) for start in range(0, len(codes), step)):
                yield WhitenedSubjects(codes[at], rows[at, :, :-1], rows[at, :, -1])
