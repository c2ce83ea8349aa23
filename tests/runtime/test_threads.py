"""A fit neither depends on the process's settings nor leaves them changed."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmixed as jm
from jaxmixed.runtime.threads import serial_blas

SIZES = dict(mean_basis=5, random_basis=4)


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def limited(count):
    with threadpool_limits(count, "blas"):
        return blas_threads()


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=250)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_overlapping_callers_leave_blas_as_it_was():
    before, entered, may_leave = blas_threads(), threading.Event(), threading.Event()

    def later_caller():
        with serial_blas():
            entered.set()
            may_leave.wait()
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            job = pool.submit(later_caller)
            entered.wait()
        may_leave.set()
        assert job.result() <= {1}
        assert blas_threads() == before
        assert pool.submit(limited, 1).result() <= {1}
        assert limited(1) <= {1}


def test_the_users_own_limit_stays():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with serial_blas():
            assert blas_threads() <= {1}
        assert blas_threads() == before


@pytest.mark.parametrize(
    "options", [{}, {"method": "em", "max_steps": 3}, {"penalty": lambda p: 0.1 * (p.mean_coef**2).sum()}]
)
def test_fits_under_jax_checking_modes(options):
    data = jm.datasets.paper_simulation(n=30)
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
    ):
        checked = jm.fit(data, **SIZES, **options)
        results = checked.loglik, checked.gic
        checked.to_core()
        assert jax.config.jax_debug_nans
    plain = jm.fit(data, **SIZES, **options)
    assert results == pytest.approx((plain.loglik, plain.gic), rel=1e-12)


def test_all_work_is_on_the_chosen_device():
    code = """
        import jax, jaxmixed as jm
        from jaxmixed.estimation.problem import kernel

        seen = set()

        def watched(function):
            def call(*arguments):
                result = function(*arguments)
                seen.update(device.id for device in result.devices())
                return result
            return call

        compile = kernel._Kernel._compile
        kernel._Kernel._compile = lambda *arguments: watched(compile(*arguments))
        data, second = jm.datasets.paper_simulation(n=12), jax.devices()[1]
        with jax.default_device(second):
            jm.select(data, mean_basis=4, random_basis=[4, 5], criterion="gic")
        jm.fit(data, mean_basis=4, random_basis=4, devices=[second]).gic
        print(seen)
    """
    assert (
        run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2", JAX_PLATFORMS="cpu") == "{1}"
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
def test_a_fit_in_a_forked_worker_names_the_remedy():
    code = """
        import multiprocessing, jax, jaxmixed as jm

        def work():
            try:
                jm.fit(jm.datasets.paper_simulation(n=12), mean_basis=4, random_basis=4)
            except RuntimeError as error:
                return str(error)

        jax.devices()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(work).get(200))
    """
    assert 'get_context("spawn")' in run_python(code)


def test_the_core_maximizes_under_debug_nans():
    fit = jm.fit(jm.datasets.paper_simulation(n=12), mean_basis=4, random_basis=4)
    params, data = fit.to_core()
    with jax.enable_x64(True), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        best = jm.core.maximize(jm.core.log_likelihood, params, data)
    assert float(best.noise_var) == pytest.approx(fit.noise_var, rel=1e-5)
