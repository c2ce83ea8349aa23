"""Further starts for data on which the likelihood tends to have several maxima.

When a direction of Γ rests on a few subjects, because they are extreme or because there are only a few, they
can be explained by that direction or as noise, and each explanation is a maximum. The default start favours
noise, so most of the others favour Γ.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import LARGE, Sample, is_large
from jaxmixed.estimation.problem.spaces import MeanSpace
from jaxmixed.estimation.solvers.newton import newton
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.estimation.solvers.start import ecme_steps, even_start

# The kurtosis (3 for normal values) above which to restart. A search already has its neighbours as second
# starts, and pays for every candidate, so it asks for more.
FOR_ONE_FIT, FOR_A_SEARCH = 4.0, 8.0
FEW_SUBJECTS = 4  # for each random basis function
MAX_STEPS = 100  # from each further start
DISTINCT = 1e-4  # maxima whose deviances differ by less are one
RANDOM_STARTS = 4


def has_heavy_tails(sample: Sample, mean: MeanSpace, kurtosis: float) -> bool:
    """Whether the least-squares residuals exceed this kurtosis. Never for a large sample or a common grid."""
    if sample.is_common or is_large(sample):
        return False
    fourth_powers = 0.0
    for batch in sample.batches:
        residuals = mean.columns(batch, mean.design.size + 1)[..., -1]
        if batch.deviations is not None:
            residuals = batch.deviations + residuals / np.sqrt(len(batch.deviations))
        fourth_powers += np.sum((residuals**2) ** 2)  # NumPy has a fast path only for squares
    return bool(sample.cluster.sum(fourth_powers) > kurtosis * sample.n_obs * mean.residual_var**2)


def has_few_subjects(problem: Problem) -> bool:
    sample, fewest = problem.sample, min(part.sample.n_subjects for part in problem.parts)
    closed_form = sample.is_common and len(problem.parts) == 1
    return not closed_form and fewest <= FEW_SUBJECTS * problem.m and sample.n_curves < LARGE


def restarted(solution: Solution, max_steps: int | None, *, default_too: bool = False) -> Solution:
    """The highest maximum found. A second round of starts follows if the first finds several."""
    steps = MAX_STEPS if max_steps is None else min(max_steps, MAX_STEPS)
    if steps == 0:
        return solution
    best, several = _highest(solution, _first_round(solution, default_too), steps)
    return _highest(best, _second_round(best), steps)[0] if several else best


def _highest(solution: Solution, starts: Iterable[WhitenedPoint], steps: int) -> tuple[Solution, bool]:
    """The best of `solution` and the starts' maxima, and whether any of those was another maximum."""
    several = False
    for start in starts:
        other = newton(solution.objective, start, max_steps=steps)
        gain = solution.state.total.value - other.state.total.value
        several |= other.converged and abs(gain) > DISTINCT
        if other.converged and gain > DISTINCT:
            solution = replace(other, method=solution.method)
    return solution, several


def _first_round(solution: Solution, default_too: bool) -> Iterator[WhitenedPoint]:
    problem = solution.objective.problem
    if default_too:
        yield _scaled(problem, 1, 1)
    yield _scaled(problem, 10, 0.01)
    yield _scaled(problem, 1000, 0.001)
    yield from _other_ranks(problem, solution.point)


def _second_round(solution: Solution) -> Iterator[WhitenedPoint]:
    problem = solution.objective.problem
    yield _scaled(problem, 30, 1)
    yield _scaled(problem, 1000, 0.1)
    yield from _other_ranks(problem, solution.point)
    even, rng = even_start(problem), np.random.default_rng(0)
    for _ in range(RANDOM_STARTS):
        factors = [
            np.linalg.norm(factor, 2) * rng.standard_normal(factor.shape) * rng.lognormal(0, 1.5, len(factor))
            for factor in (level.factor for level in even.levels)
        ]
        yield even.with_factors(even.mean, factors, even.noise_var / 10)


def _scaled(problem: Problem, spread: float, noise: float) -> WhitenedPoint:
    """The default start, with these factors on its standard deviations of Γ and on its σ²."""
    return ecme_steps(problem, even_start(problem, spread, noise))[0]


def _other_ranks(problem: Problem, point: WhitenedPoint) -> Iterator[WhitenedPoint]:
    """Starts with every direction of Γ as strong as the strongest, and without the weakest."""
    even = point.each(lambda part: replace(part, spread=np.full(problem.m, part.spread[0])))
    yield ecme_steps(problem, even)[0]
    if point.fitted_rank > 1:
        yield point.each(lambda part: part.truncated(max(part.fitted_rank - 1, 1)))
