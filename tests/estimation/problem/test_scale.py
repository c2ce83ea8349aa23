"""What the cost depends on, by counting work instead of timing it."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from designs import assert_close, irregular
from faulty_data import study

import jaxmixed as jm
from jaxmixed.api.fit import record_of

SIZES = {"mean_basis": 5, "random_basis": 8}


def kernel_entries(table):
    problem = record_of(jm.fit(table, **SIZES)).solution("the test").objective.problem
    return problem.shape.width * problem.shape.rows * sum(int(chunk.used[0]) for chunk in problem.chunks)


def test_new_data_of_a_similar_size_compiles_nothing():
    events = []

    def listen(name, seconds, **details):
        events.append(name)

    jm.select(irregular(n=200, rows=(5, 15)))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jm.select(irregular(n=330, rows=(3, 18), seed=1))
        jm.fit(irregular(n=700, seed=2), **SIZES).predict({"subject": [0], "time": [0.5]})
        assert not any("backend_compile" in name for name in events)
        jax.jit(lambda x: x + 1)(1.0)  # the listener does hear a compilation
        assert any("backend_compile" in name for name in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_on_a_common_grid_the_kernels_work_does_not_depend_on_n():
    few, many = (
        kernel_entries(jm.datasets.paper_simulation(n).sample(frac=1, random_state=0)) for n in (20, 3000)
    )
    assert few == many


def test_one_very_long_subject_is_one_entry():
    short = irregular(n=100, m_r=8)
    long = irregular(n=1, m_r=8, rows=(100_000, 100_000)).assign(subject=-1)
    assert kernel_entries(pd.concat([short, long])) == kernel_entries(short)


def test_many_chunks_give_the_result_of_one():
    """Copies of a study, each with its times nudged so that none share a design, have its estimates."""
    table = irregular(n=150, m_r=4, rows=(3, 9))
    copies = pd.concat(
        table.assign(subject=table.subject + 150 * k, time=table.time + 1e-13 * k) for k in range(30)
    )
    one, many = (jm.fit(t, mean_basis=5, random_basis=4) for t in (table, copies))
    assert many.loglik == pytest.approx(30 * one.loglik, rel=1e-10)
    assert_close(many.information(), one.information(), 1e-7)
    assert_close(many.fitted, np.tile(one.fitted, 30), 1e-7)


def test_fitting_imports_nothing_heavy():
    program = """
import sys, jaxmixed as jm
assert "jax" not in sys.modules
jm.select(jm.datasets.paper_simulation(20), mean_basis=5).summary()
print([name for name in ("matplotlib", "optax", "formulaic", "sklearn") if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


def test_the_shortcuts_for_many_subjects_end_at_the_same_maximum():
    table = irregular(n=4500, m_r=4, rows=(2, 7), rank=3)
    quick, plain = (jm.fit(table, mean_basis=5, random_basis=4, tol=tol) for tol in (1e-9, 2e-9))
    # Only the default tolerance, or a finer one, takes the shortcuts.
    assert quick.converged and quick.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert quick.convergence.steps < plain.convergence.steps
    assert_close(quick.random_cov, plain.random_cov, 1e-5)


def test_a_large_study_whose_thinned_start_misses_a_group_is_fitted():
    data = study(4800, 4).assign(odd=lambda rows: rows.subject % 2)
    options = {"mean_basis": 5, "random_basis": 4, "varying": "odd"}
    fit, unthinned = jm.fit(data, **options), jm.fit(data, **options, method="newton")
    assert fit.converged and fit.loglik == pytest.approx(unthinned.loglik, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "optax"])
def test_subjects_beyond_the_memory_budget_are_compressed_anew(monkeypatch, method):
    monkeypatch.setattr("jaxmixed.model.rows.CHEAP_PADDING", 0)  # several batches, though they are small
    table = irregular(n=60, rows=(2, 14))
    options = dict(mean_basis=5, random_basis=4, method=method)
    held = jm.fit(table, **options)
    monkeypatch.setattr("jaxmixed.estimation.problem.one_level.HELD_BYTES", 20_000)
    fit = jm.fit(table, **options)
    assert len(record_of(fit).solution("the test").objective.problem.unheld) > 1
    assert fit.loglik == pytest.approx(held.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.mean_cov, held.mean_cov, rtol=1e-3)
