"""Further starts for data on which the likelihood tends to have several maxima.

With skewed or heavy-tailed values, a few extreme subjects can be explained as noise or as a direction of Γ,
and each explanation is a maximum. The default start favours noise, so the others favour Γ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.problem.sample import Sample, is_large
from jaxmixed.problem.spaces import MeanSpace
from jaxmixed.solvers.newton import newton
from jaxmixed.solvers.solution import Solution
from jaxmixed.solvers.start import em_start, even_start

# The kurtosis (3 for normal values) above which to restart. A search already has its neighbours as second
# starts, and pays for every candidate, so it asks for more.
FOR_ONE_FIT, FOR_A_SEARCH = 4.0, 8.0
# Factors on the default start's standard deviations of Γ, and on its σ².
FURTHER_STARTS = ((10.0, 0.01), (30.0, 1.0))


def is_rugged(sample: Sample, mean: MeanSpace, kurtosis: float) -> bool:
    """Judged by the least-squares residuals. Never for a large sample or a common grid."""
    if np.isinf(kurtosis) or sample.is_common or is_large(sample):
        return False
    fourth_powers = 0.0
    for batch in sample.batches:
        residuals = mean.columns(batch, mean.design.size + 1)[..., -1]
        if batch.deviations is not None:
            residuals = batch.deviations + residuals / np.sqrt(len(batch.deviations))
        fourth_powers += np.sum(residuals**4)
    return bool(sample.cluster.sum(fourth_powers) > kurtosis * sample.n_obs * mean.residual_var**2)


def restarted(solution: Solution, *, default_too: bool = False) -> Solution:
    """The highest maximum among `solution` and those reached from the further starts."""
    objective, problem = solution.objective, solution.objective.problem
    even = even_start(problem)
    for spread, noise in ((1.0, 1.0),) * default_too + FURTHER_STARTS:
        start = replace(even, spread=spread * even.spread, noise_var=noise * even.noise_var)
        other = newton(objective, em_start(problem, start)[0], max_steps=100)
        if other.converged and other.state.total.value < solution.state.total.value - 1e-4:
            solution = replace(other, method=solution.method)
    return solution
