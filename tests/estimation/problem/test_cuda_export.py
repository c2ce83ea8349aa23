"""The kernels lower for CUDA. This shows that they use nothing CPU-only; it runs nothing on a GPU."""

import jax
import numpy as np
import pytest

import jaxmixed as jm
from jaxmixed import core
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.problem.kernel import deviance_expansion
from jaxmixed.estimation.solvers.traced import padded_params, whitened_data


@pytest.mark.parametrize("name", ["likelihood", "hessian kernel", "em step"])
def test_lowers_for_cuda(name):
    fit = jm.fit(jm.datasets.paper_simulation(n=20, seed=0), mean_basis=5, random_basis=4)
    solution = record_of(fit).solution("test")
    problem, point = solution.objective.problem, solution.point
    frame, theta = problem.padded(point)
    packed = np.concatenate([frame.ravel(), problem.leftover.ravel(), [problem.sample.n_obs, 1.0], theta])
    with jax.enable_x64(True):
        whitened = padded_params(problem, point), whitened_data(problem)
        function, arguments = {
            "likelihood": (core.log_likelihood, whitened),
            "hessian kernel": (deviance_expansion, (packed, problem.chunks[0])),
            "em step": (core.em_step, whitened),
        }[name]
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert all(result.dtype == np.float64 for result in exported.out_avals)
    assert "custom_call" not in exported.mlir_module()  # no LAPACK, cuSOLVER or host callback
