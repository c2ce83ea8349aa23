"""A fit near its estimate: β in coordinates where its covariance is I, and how the variances move that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmixed.linalg import inverse_root, triangular_factor
from jaxmixed.model.model import Model
from jaxmixed.problem import units
from jaxmixed.problem.batches import make_batch
from jaxmixed.problem.problem import Problem
from jaxmixed.results.conditioning import Evidence
from jaxmixed.solvers.quadratic import FLAT, Quadratic, factor_coordinates
from jaxmixed.solvers.solution import Solution
from jaxmixed.solvers.terms import precision_derivatives

# Work arrays hold up to a q × q matrix a subject.
ENTRIES_PER_BATCH = 1 << 21


class Subjects(NamedTuple):
    """Some subjects' rows, rotated and scaled so that under the model they are independent N(0, 1)."""

    codes: np.ndarray
    mean: np.ndarray  # (subjects, rows, d): the mean design, in a Linearized's coordinates
    random: np.ndarray  # (subjects, rows, m): the random design, in the solver's local frame
    residual: np.ndarray  # (subjects, rows)
    noise: np.ndarray  # (subjects, rows, rows): a factor of the noise's share of the covariance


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
    evidence: Evidence
    centre: np.ndarray
    root: np.ndarray  # (q, d)

    @classmethod
    def as_fitted(cls, solution: Solution, model: Model, evidence: Evidence) -> Linearized:
        """Under a penalty, the covariance is the posterior one."""
        q = solution.objective.problem.q
        root = inverse_root(solution.state.total.hessian[:q, :q] / 2)
        return cls(solution, model, evidence, solution.point.mean, root)

    @classmethod
    def unpenalized(cls, solution: Solution, model: Model, evidence: Evidence) -> Linearized:
        """Generalized least squares at the solution's variances, over the directions that the data see."""
        q, deviance = solution.objective.problem.q, solution.state.deviance
        factor = pseudo_inverse_root if model.mean_penalty else inverse_root
        root = factor(deviance.hessian[:q, :q] / 2)
        centre = solution.point.mean - root @ (deviance.gradient[:q] @ root) / 2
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
        return precision_derivatives(self.problem, self.solution.point, self.root)

    @cached_property
    def profile(self) -> Quadratic:
        """The objective in a factor of Γ and log σ², where a singular fit is a stationary point too."""
        return Quadratic(self.solution.state.total, self.model.rank)

    @cached_property
    def variance_root(self) -> np.ndarray:
        """A factor of the covariance of the estimates of (vech Γ', σ²), from the observed information."""
        q, n_variances = self.problem.q, len(self.solution.state.total.gradient) - self.problem.q
        if self.model.known_variances:
            return np.zeros((n_variances, 0))
        moved, speeds = factor_coordinates(self.solution.point, self.model.rank)
        in_factor = pseudo_inverse_root(self.profile.hessian / 2)
        root = np.zeros((n_variances, in_factor.shape[1]))
        root[moved[q:] - q] = speeds[q:, None] * in_factor
        return root

    def subjects(self) -> Iterator[Subjects]:
        """This process's subjects, in batches."""
        index = self.evidence.index
        step = max(1, ENTRIES_PER_BATCH // (self.problem.q + self.problem.m) ** 2)
        for codes, length in index.similar_lengths(np.flatnonzero(index.sizes)):
            for start in range(0, len(codes), step):
                yield self._whiten(codes[start : start + step], length)

    def _whiten(self, codes: np.ndarray, length: int) -> Subjects:
        model, point, m = self.model, self.solution.point, self.problem.m
        batch = make_batch(self.evidence.rows, self.evidence.index, codes, length)
        design = model.mean(batch.time, batch.covariates)
        random = model.random(batch.time) @ (units.cov_frame(self.problem) @ point.frame)
        residual = batch.value - design @ self.coef
        columns = np.concatenate([random, design @ self.coef_root, residual[..., None]], axis=-1)
        shape = 1.0 if model.noise_shape is None else model.noise_shape(batch.time)
        columns *= (batch.root / np.sqrt(point.noise_var * units.noise_unit(self.problem) * shape))[..., None]
        # The rotation leaves a long subject no more rows than columns, and Γ acts on its first m rows only.
        columns = triangular_factor(columns)
        axes, spread, _ = np.linalg.svd(columns[:, :m, :m] * point.local_spread, full_matrices=False)
        noise = np.tile(np.eye(columns.shape[1]), (len(codes), 1, 1))
        noise[:, :m, :m] = axes.mT / np.hypot(1, spread)[..., None]
        columns = noise @ columns
        return Subjects(codes, columns[..., m:-1], columns[..., :m], columns[..., -1], noise)
