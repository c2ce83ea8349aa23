"""Run by test_devices.py, as `device_worker.py FOLDER` or `device_worker.py FOLDER PROCESS`."""

import json
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
from device_cases import FIRST_SHARE, SIZES, diary, of_fit, registry, results

import jaxmixed as jm
from jaxmixed.estimation.problem.problem import Problem

ADDRESS = "127.0.0.1:29431"  # free, since the network namespace is new
SHARDED = ["reml", "select", "penalized", "common grid", "smooth", "within", "within smooth"]
ACCELERATED = ["reml", "common grid", "empty"]


def launch(folder):
    processes = [subprocess.Popen([sys.executable, __file__, folder, str(number)]) for number in (0, 1)]
    try:
        dead = processes[1].wait(timeout=700)
        codes = [processes[0].wait(timeout=90), dead]
    finally:
        for process in processes:
            process.kill()
    Path(folder, "exits.json").write_text(json.dumps(codes))


def outcome(call):
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jm.FitWarning)
            return f"{call().n_subjects} subjects. " + " ".join(str(warning.message) for warning in caught)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def outcomes(number, own):
    def fit(data=own, entry=jm.fit, **options):
        return outcome(lambda: entry(data, **SIZES | {"devices": jax.devices()} | options))

    def in_second(**columns):
        return own.assign(**columns) if number else own

    late_zero = np.where(np.arange(len(own)) == len(own) - 1, 0.0, own["weight"])
    return {
        "text in one": fit(in_second(value="high")),
        "bad row in one": fit(in_second(weight=late_zero), covariates="log(weight)"),
        "bug in one": fit(BrokenTable() if number else own),
        "shared subject": fit(in_second(subject=(own["subject"] - 1).astype(str))),
        "days apart": fit(diary().query(f"day % 2 == {number}"), within="day"),
        "one day each": fit(diary().query(f"day == 0 and subject % 2 == {number}"), within="day"),
        "family": fit(family="poisson"),
        "kinds of time": fit(in_second(time=own["date"])),
        "category order": fit(
            in_second(ranked=pd.Categorical(own["site"], ["b", "a", "c"])), covariates="ranked"
        ),
        "no rows": fit(own[:0]),
        "degree": fit(degree=2 + number),
        "size": fit(mean_basis=5 + number),
        "strength": fit(mean_penalty=0.01 + number),
        "step limit": fit(max_steps=2 + number),
        "left out": fit(devices=jax.devices()[:1]),
        "default": fit(devices=None),
        "afterwards": fit(),
    }


class BrokenTable(dict):
    def items(self):
        raise OSError("the disk is gone")

    keys = values = __iter__ = items


def work(folder, number):
    jax.config.update("jax_num_cpu_devices", 1 if number else 4)
    jax.distributed.initialize(
        ADDRESS, 2, number, coordinator_bind_address=ADDRESS, cluster_detection_method="deactivate",
        initialization_timeout=120, heartbeat_timeout_seconds=30, shutdown_timeout_seconds=2,
    )  # fmt: skip
    warnings.simplefilter("ignore", jm.FitWarning)

    def share(frame, first):
        return frame[(frame["subject"] >= first) == bool(number)]

    def report(name, content):
        Path(folder, f"{name}{number}.json").write_text(json.dumps(content))

    own = share(registry(), FIRST_SHARE)
    report("processes", results(share, jax.devices(), without=["counts"]))
    with mock.patch.dict(os.environ, JAXMIXED_PLAN="accelerator"):
        # Two of the first process's devices, since each compiles for itself.
        report("accelerated", results(share, jax.devices()[2:], ACCELERATED))
    report("outcomes", outcomes(number, own))
    fit = jm.fit(own, **SIZES, devices=jax.devices())
    empty = jm.fit(share(registry(), 0), **SIZES, devices=jax.devices())
    report("own", of_fit(fit) | {"fitted": fit.fitted.tolist(), "rows": len(empty.fitted)})
    if number:
        Problem.expected_hessian = lambda *_: os._exit(9)  # dies in the middle of the next fit
    else:
        report("sharded", results(lambda frame, _: frame, jax.local_devices(), [*SHARDED, "counts"]))
    jm.fit(own, **SIZES, devices=jax.devices())


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This runs only in a network namespace that has nothing but loopback.")
    launch(sys.argv[1]) if len(sys.argv) == 2 else work(sys.argv[1], int(sys.argv[2]))
