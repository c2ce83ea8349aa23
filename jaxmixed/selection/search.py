"""Fits a grid of candidate models, sharing all the work that they have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from jaxmixed.core.vech import n_cov_params, vech_size
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.spaces import MeanSpace, Unsupported
from jaxmixed.estimation.solvers.approximate import CANDIDATE_ERROR
from jaxmixed.estimation.solvers.driver import Method, descend_ranks, solve
from jaxmixed.estimation.solvers.estimate import (
    estimate,
    objective_on,
    penalized_space,
    problems_for,
    refuse_unbounded,
    unidentified_in,
)
from jaxmixed.estimation.solvers.restarts import FOR_A_SEARCH, has_few_subjects, has_heavy_tails, restarted
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.estimation.solvers.terms.ridge import Ridge
from jaxmixed.model.covariance import Unstructured
from jaxmixed.model.model import Level, Model
from jaxmixed.model.params import start_parameters
from jaxmixed.runtime.lockstep import lockstep_map
from jaxmixed.runtime.threads import parallel_map
from jaxmixed.selection.candidates import DEFAULT_CRITERION, Candidate
from jaxmixed.selection.gaps import Gaps, gaps_of, with_swing_note
from jaxmixed.selection.mean_penalty import choose_strength, penalized, penalty_root, reference_strength
from jaxmixed.selection.study import Study

# With more rows, threads work inside one candidate instead, and only one is held in memory.
ROWS_FOR_PARALLEL_CANDIDATES = 100_000

Sizes = tuple[int, int | None]  # of the subjects' basis, and of the inner curves'


@dataclass(frozen=True, eq=False)
class Mean:
    """A mean model that the data support."""

    model: Model  # each column of the search gives it its levels
    root: np.ndarray | None
    space: MeanSpace
    ridge: Ridge | None
    heavy_tails: bool  # of its residuals


@dataclass(frozen=True, eq=False)
class Search:
    study: Study
    grid: dict[int, Sequence[int]]  # the ranks for each random size
    mean_sizes: Sequence[int]
    method: Method
    given_criterion: str | None
    mean_penalty: float | str
    penalty_matrix: Any
    start: Any
    within_sizes: Sequence[int] = ()

    @property
    def criterion(self) -> str:
        """The default is BIC among ranks or under a family: BIC_I charges too little for weak directions."""
        weak = not self.study.response.has_noise_var or any(len(ranks) > 1 for ranks in self.grid.values())
        return self.given_criterion or ("bic" if weak else DEFAULT_CRITERION)

    @cached_property
    def gaps(self) -> Gaps:
        return gaps_of(self.study, max(*self.mean_sizes, *self.grid, *self.within_sizes))

    def run(self, advance: Callable[[int], object]) -> tuple[tuple[Candidate, ...], float]:
        """All candidates in order of size, and the s² of `bic_i_scaled`, on the standard scale."""
        means, candidates, gaps = [], [], self.gaps
        inner: list[int | None] = [*self.within_sizes[::-1]] or [None]
        columns = list(product(sorted(self.grid, reverse=True), inner))
        for size in sorted(self.mean_sizes, reverse=True):
            try:
                means.append(self._mean(size))
            except Unsupported as error:
                candidates += [c for sizes in columns for c in self._refused(size, sizes, error)]
        advance(len(candidates))
        residual_var = means[0].space.residual_var if means else float("nan")

        def column(sizes: Sizes) -> list[Candidate]:
            found = []
            for candidate in self._column(means, sizes, residual_var, gaps):
                found.append(candidate)
                advance(1)
            return found

        for found in self._map(column, columns if means else []):
            candidates += found
        candidates.sort(key=lambda c: (c.mean_basis, c.random_basis, c.within_basis, c.rank))
        return tuple(candidates), residual_var

    def _map(
        self, column: Callable[[Sizes], list[Candidate]], sizes: list[Sizes]
    ) -> Iterator[list[Candidate]]:
        sample = self.study.sample
        together = self.study.cluster.threads and sample.n_obs < ROWS_FOR_PARALLEL_CANDIDATES
        if self.within_sizes:
            return parallel_map(column, sizes, threads=together)
        # Other methods run their loops on the device, and have few round trips to share.
        if together and sample.placed is not None and self.method.is_newton and len(sizes) > 1:
            return lockstep_map(column, sizes)
        # On a common grid the time goes to Python, where threads only wait for each other.
        threads = together and not (sample.is_common and self.method.is_exact)
        return parallel_map(column, sizes, threads=threads)

    def _mean(self, size: int) -> Mean:
        design = self.study.design(size)
        root = penalty_root(self.study, design, self.penalty_matrix) if self.mean_penalty else None
        model = Model(design, (), response=self.study.response, spread=self.study.spread)
        if root is not None:
            given = self.mean_penalty
            strength = reference_strength(self.study, root) if isinstance(given, str) else given
            model = penalized(model, root, strength)
        space, ridge = penalized_space(self.study.sample, design, model.mean_penalty)
        return Mean(model, root, space, ridge, has_heavy_tails(self.study.sample, space, FOR_A_SEARCH))

    def _refused(
        self, mean_size: int, sizes: Sizes, error: Unsupported, ranks: Sequence[int] = ()
    ) -> list[Candidate]:
        (m, inner), error = sizes, error.with_traceback(None)
        n_sets = self.study.spread.size if self.study.spread else 1
        others = self.study.design(mean_size).size + n_sets * vech_size(inner or 0)
        others += n_sets * self.study.response.has_noise_var + self.study.response.n_family_params
        return [
            Candidate(mean_size, m, k, others + n_sets * n_cov_params(m, k), None, error, within_basis=inner)
            for k in ranks or self.grid[m]
        ]

    def _column(
        self, means: list[Mean], sizes: Sizes, residual_var: float, gaps: Gaps
    ) -> Iterator[Candidate]:
        """The candidates with these random bases. Each starts from the one before it."""
        study, (m, k), spaces = self.study, sizes, [mean.space for mean in means]
        levels = (Level(study.basis(m)), *([] if k is None else [Level(study.inner_basis(k))]))
        means = [replace(mean, model=replace(mean.model, levels=levels)) for mean in means]
        try:
            problems = problems_for(study.sample, means[0].model, spaces)
            first = [next(problems)]
            unidentified = unidentified_in(first[0], means[0].model)
        except Unsupported as error:
            yield from (c for mean in means for c in self._refused(mean.model.mean.basis.size, sizes, error))
            return
        neighbour = None
        for mean in means:
            size = mean.model.mean.basis.size
            solutions = self._solve(first.pop() if first else next(problems), mean, neighbour)
            neighbour = solutions[0].point if solutions[0].converged else None
            while solutions:
                solution = solutions.pop()
                rank = solution.objective.rank
                model = mean.model.with_covariance(Unstructured.of_rank(rank, m))
                if rank not in self.grid[m]:
                    continue
                try:
                    refuse_unbounded(solution)
                    if self.mean_penalty == "auto" and mean.root is not None:
                        near = units.to_user(solution.objective.problem, solution.point)
                        model, near = choose_strength(study, model, mean.root, self.given_criterion, near)
                        solution = estimate(study.sample, model, self.method, near)[0]
                    fit = replace(study.make_record(solution, model, unidentified, residual_var), sites=None)
                    swing = gaps.swing(fit)
                    fit = with_swing_note(fit, swing, study)
                    yield Candidate(size, m, rank, fit.criteria.n_params, fit, swing=swing, within_basis=k)
                except Unsupported as error:
                    yield from self._refused(size, sizes, error, [rank])
            del solution  # it holds the compressed data, which may be large

    def _solve(self, problem: Problem, mean: Mean, neighbour: WhitenedPoint | None) -> list[Solution]:
        """Solutions at full rank, then down to the lowest rank in the grid."""
        model = mean.model
        objective, start = objective_on(problem, model, mean.ridge), None
        if (given := start_parameters(self.start, model)) is not None:
            start = units.from_user(problem, given)
        elif neighbour is not None and self.method.is_exact and problem.common is None:
            start = replace(neighbour, mean=np.zeros(problem.q))
        method = replace(self.method, error=CANDIDATE_ERROR)
        full = solve(objective, method, start, restarts=False)
        may_restart = given is None and method.is_newton and not model.response.approximate
        if may_restart and (mean.heavy_tails or has_few_subjects(problem)):
            full = restarted(full, method.max_steps, default_too=start is not None)
        return descend_ranks(objective.with_rank(min(self.grid[problem.m])), method, full)
