"""The paper's EM algorithm, run in compiled stretches of steps."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.em import em_step
from jaxmixed.core.likelihood import log_likelihood
from jaxmixed.core.params import Array, Params
from jaxmixed.estimation.problem.one_level import on_kernel
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.solvers.objective import Objective
from jaxmixed.estimation.solvers.solution import Solution, has_no_noise, judge
from jaxmixed.estimation.solvers.traced import padded_params, unpadded_point, whitened_data
from jaxmixed.runtime.threads import own_jax

MAX_STEPS = 10_000
# The test for a maximum needs a Hessian, so it is made only this often.
STRETCH = 50


@jax.jit
def _run(params: Params, data: Compressed, steps: Array) -> tuple[Params, Array]:
    def step(index: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
        params, trace = carry
        params = em_step(params, data)
        return params, trace.at[index].set(-2 * log_likelihood(params, data))

    return jax.lax.fori_loop(0, steps, step, (params, jnp.zeros(STRETCH)))


def em(objective: Objective, start: WhitenedPoint, *, tol: float, max_steps: int = MAX_STEPS) -> Solution:
    problem = on_kernel(objective.problem)
    trace = [problem.expand(start).value]
    solution = None
    with own_jax(problem.sample.cluster.devices):
        data, params = whitened_data(problem), padded_params(problem, start)
        while len(trace) <= max_steps:
            steps = min(STRETCH, max_steps + 1 - len(trace))
            params, values = _run(params, data, steps)
            if not np.isfinite(values := np.asarray(values)[:steps]).all():
                break
            trace += values.tolist()
            solution = judge(objective, unpadded_point(problem, params), "em", trace)
            if solution.gain <= tol or has_no_noise(solution.point):
                break
    return solution or judge(objective, start, "em", trace)
