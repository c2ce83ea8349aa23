"""The accelerator plan, run on the CPU, gives the default plan's results. Nothing here runs on a GPU."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from designs import assert_close, irregular

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted import conditioning
from jaxmixed.estimation.problem import sample
from jaxmixed.runtime import lockstep, plan
from jaxmixed.runtime.programs import Program

SIZES = {"mean_basis": 5, "random_basis": 4}


def study(**options):
    table, rng = irregular(**{"n": 150} | options), np.random.default_rng(1)
    group = table.subject % 2
    weight, age = rng.uniform(1, 3, len(table)), rng.normal(size=len(table))
    return table.assign(value=table.value + group * table.time, group=group, weight=weight, age=age)


@pytest.fixture
def device(monkeypatch):
    """Makes a call under the plan, however few its rows, and records its programs and round trips."""
    seen, launch, round_trip = (
        SimpleNamespace(calls=[], round_trips=0),
        Program.__call__,
        lockstep._round_trip,
    )

    def recorded(program, where, *arrays, **static):
        seen.calls.append((program.function, arrays, static))
        return launch(program, where, *arrays, **static)

    def counted(arrays):
        seen.round_trips += 1
        return round_trip(arrays)

    def run(call):
        with monkeypatch.context() as patch:
            patch.setenv("JAXMIXED_PLAN", "accelerator")
            patch.setattr(conditioning, "FEWEST_ROWS_FOR_A_DEVICE", 0)
            patch.setattr(lockstep, "PATIENCE", 200)
            patch.setattr(lockstep, "_round_trip", counted)
            patch.setattr(Program, "__call__", recorded)
            return call()

    monkeypatch.setenv("JAXMIXED_PLAN", "cpu")
    seen.run = run
    return seen


def numbers(fit):
    return [fit.loglik, fit.mean_coef, fit.random_cov, fit.noise_var, fit.fitted, fit.random_coef]


def assert_same(device, call):
    for found, expected in zip(device.run(call), call(), strict=True):
        assert_close(np.asarray(found), expected, 1e-8)
    assert device.calls


def assert_lowers_for_cuda(device, *names):
    """Every program that ran, `names` among them, with static loops and no LAPACK, cuSOLVER or callback."""
    programs = {function: (arrays, static) for function, arrays, static in device.calls}
    assert set(names) <= {function.__name__ for function in programs}
    for function, (arrays, static) in programs.items():
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), np.asarray(a).dtype), arrays)
        with jax.enable_x64(True):
            jitted = jax.jit(function, static_argnames=tuple(static))
            exported = jax.export.export(jitted, platforms=["cuda"])(*shapes, **static)
            assert "while[" not in str(jitted.trace(*shapes, **static).jaxpr)
        assert "custom_call" not in exported.mlir_module() and "f32" not in exported.mlir_module()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rank": 2, "mean_penalty": 0.01},
        {"knots": "visits"},
        {"covariates": "age", "varying": "group", "weights": "weight", "reml": True},
        {"basis": "fourier", "period": 0.8, "random_basis": 3},
    ],
    ids=lambda options: "-".join(options) or "plain",
)
def test_fits(device, options):
    table = study().sample(frac=1, random_state=0)
    assert_same(device, lambda: numbers(jm.fit(table, **SIZES | options)))


def test_predictions_and_scores(device):
    table = study()
    new = pd.DataFrame({"subject": [3, 140, -1, -2, 3], "time": [0.1, 0.5, 0.2, 0.7, 1.0]})
    history = table[table.subject == 5].assign(subject=-1)

    def call():
        fit = jm.fit(table, **SIZES)
        tables = [fit.predict(new, history=history, derivative=order) for order in (0, 1)]
        return [fit.gic, fit.caic, *(found[["estimate", "se", "upper"]] for found in tables)]

    assert_same(device, call)
    assert_lowers_for_cuda(device, "_factor_tile", "_compress_tile", "_solve", "_predict")


def test_shared_designs_beside_a_very_long_subject(device):
    grid = jm.datasets.paper_simulation(n=40, seed=0)
    grid = grid.assign(subject=1000 + pd.factorize(grid.subject)[0], time=grid.time / grid.time.max())
    table = pd.concat([study(), grid, study(n=1, rows=(5000, 5000)).assign(subject=-1)])

    def call():
        fit = jm.fit(table, **SIZES)
        return [fit.loglik, fit.mean_coef, fit.random_cov, fit.noise_var]

    assert_same(device, call)
    assert_lowers_for_cuda(device, "_widen", "_insert")
    tiles = [(arrays[1], static["length"]) for _, arrays, static in device.calls if "rows" in static]
    assert {(length, len(lanes.sizes)) for lanes, length in tiles} == {(8192, 1), (16, 256)}


def test_smooth_with_scales_and_distrusted_rows(device):
    table = study()
    table.loc[::97, "value"] += 30
    table.loc[table.subject < 10, "value"] *= 4

    def call():
        fit = jm.smooth(table, covariates="age", varying="group", mean_basis=5, random_basis=5)
        weighing = record_of(fit).robust.weighing
        assert weighing.trust.min() < 0.1 and np.ptp(weighing.scales) > 0.1
        return [*numbers(fit), weighing.trust, weighing.scales]

    assert_same(device, call)


def test_little_memory_gives_more_blocks_and_one_round_trip_a_pass(device, monkeypatch):
    monkeypatch.setattr(plan, "_memory", lambda device: 32 << 20)
    monkeypatch.setattr(sample, "LARGE", 512)  # so that the start is thinned
    table = study(n=1100)
    assert_same(device, lambda: numbers(jm.fit(table, **SIZES)))
    assert device.round_trips <= 40
    solution = device.run(lambda: record_of(jm.fit(table, **SIZES)).solution("the test"))
    problem, before = solution.objective.problem, device.round_trips
    device.run(lambda: problem.expand(solution.point))
    assert (len(problem.chunks), problem.shape.width, device.round_trips - before) == (5, 256, 1)
    assert problem.thinned is not None
    assert_lowers_for_cuda(device, "deviance_expansion", "_add")


@pytest.mark.parametrize("work", ["select", "bootstrap"])
def test_teams_save_round_trips(device, work):
    table = study()
    fit = jm.fit(table, **SIZES)

    def call():
        if work == "select":
            return [jm.select(table, mean_basis=[5], random_basis=[4, 5, 6, 7]).table["loglik"]]
        return [fit.bootstrap(lambda fit: fit.mean_coef, n=10, seed=0).samples]

    assert_same(device, call)
    passes = [arrays[0] for function, arrays, _ in device.calls if function.__name__ == "_expand_team"]
    assert sum(len(np.unique(packed, axis=0)) for packed in passes) > 1.5 * device.round_trips
    if work == "select":
        assert_lowers_for_cuda(device, "_expand_team")


def test_an_aliased_covariate_is_refused_by_name(device):
    table = study().assign(age=lambda rows: rows.time)
    with pytest.raises(jm.DataError, match="age is aliased"):
        device.run(lambda: jm.fit(table, **SIZES, covariates="age", varying="group", weights="weight"))


def test_the_platform_chooses_the_plan_unless_the_switch_does(monkeypatch):
    cpu, gpu = [SimpleNamespace(platform="cpu")], [SimpleNamespace(platform="gpu")]
    monkeypatch.delenv("JAXMIXED_PLAN", raising=False)
    assert plan.is_accelerated(gpu) and not plan.is_accelerated(cpu)
    monkeypatch.setenv("JAXMIXED_PLAN", "cpu")
    assert not plan.is_accelerated(gpu)
    monkeypatch.setenv("JAXMIXED_PLAN", "gpu")
    with pytest.raises(jm.DataError, match="JAXMIXED_PLAN must be one of auto, cpu, accelerator"):
        jm.fit(study(), **SIZES)
