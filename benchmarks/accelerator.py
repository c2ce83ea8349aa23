"""One fit under the accelerator plan, on JAX's default device, against the default plan on the CPU.

python benchmarks/accelerator.py [--subjects 100000] [--teams]

On a machine with a GPU the seconds are the GPU's. Without one, only the counts say anything about a GPU.
"""

import argparse
import os
import time
import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd
from cohort import cohort
from device_trace import tracing
from markdown_table import print_table

import jaxmixed as jm

SIZES = {"mean_basis": 5, "random_basis": 8}
RESULTS = ("loglik", "mean_coef", "random_cov", "noise_var", "fitted")
REPEATS = 3


def under(plan, call):
    device = jax.devices("cpu" if plan == "cpu" else None)[0]
    with mock.patch.dict(os.environ, JAXMIXED_PLAN=plan), jax.default_device(device):
        return call()


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def measure(plan, table):
    """The fit's results, its first and its best warm seconds, and the trace of a warm fit."""

    def fit():
        return under(plan, lambda: jm.fit(table, **SIZES))

    first, warm = seconds(fit), min(seconds(fit) for _ in range(REPEATS))
    with tracing() as trace:
        fitted = fit()
        traced = min((trace(fit)[1] for _ in range(REPEATS)), key=lambda found: found.seconds)
    return under(plan, lambda: [np.asarray(getattr(fitted, name)) for name in RESULTS]), first, warm, traced


def show(table):
    print_table(table, dict.fromkeys(table, ""))


def one_fit(subjects):
    table, columns = cohort(subjects), {}
    measured = {plan: measure(plan, table) for plan in ("cpu", "accelerator")}
    # Wide blocks are slow on a CPU, which flatters the share. So it is also given for the quicker kernel.
    quickest = min(trace.seconds - trace.host_seconds for *_, trace in measured.values())
    for plan, (results, first, warm, trace) in measured.items():
        pairs = zip(results, measured["cpu"][0], strict=True)
        difference = max(np.abs(own - default).max() / np.abs(default).max() for own, default in pairs)
        dynamic, host = trace.total("dynamic"), trace.host_seconds
        columns[f"{plan} plan"] = {
            "Round trips": trace.round_trips,
            "Loops run with a dynamic bound": dynamic,
            "Operations launched": f"{'over ' if dynamic else ''}{trace.total('operations'):,}",
            "Share of the time outside compiled code": f"{host / trace.seconds:.1%}",
            "The same, with the quicker plan's compiled time": f"{host / (host + quickest):.1%}",
            "Seconds outside compiled code": f"{host:.2f}",
            "Seconds, warm": f"{warm:.2f}",
            "Seconds, first": f"{first:.2f}",
            "Largest relative difference in the results": f"{difference:.0e}",
        }
    targets = ["40", "0", "20,000", "15%", "", "", "", "", "1e-08"]
    show(pd.DataFrame(columns).assign(**{"at most": targets}).rename_axis(f"{subjects:,} subjects"))
    programs = pd.DataFrame(measured["accelerator"][3].by_program()).T.rename_axis("program")
    print_table(programs, {"calls": ".0f", "operations": ",.0f", "seconds": ".3f"})


def teams():
    """What small fits save by sharing calls, against the same plan with one fit at a time."""
    table, rows = cohort(200), []
    fit = jm.fit(table, **SIZES)
    calls = {
        "`select`": lambda: jm.select(table),
        "40 bootstrap replicates": lambda: fit.bootstrap(lambda fit: fit.noise_var, n=40, seed=0),
    }
    with tracing() as trace:
        for name, call in calls.items():
            for how in ("one at a time", "in teams"):
                with mock.patch("jaxmixed.runtime.cluster.Cluster.threads", how == "in teams"):
                    under("accelerator", call)
                    found = under("accelerator", lambda call=call: trace(call)[1])
                rows.append((name, how, found.round_trips, f"{found.total('operations'):,}"))
    show(
        pd.DataFrame(rows, columns=["200 subjects", "fits", "round trips", "operations"]).set_index(
            "200 subjects"
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--teams", action="store_true", help="count for select and the bootstrap instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    print(f"The accelerator plan runs on: {jax.devices()[0].device_kind}; JAX {jax.__version__}\n")
    teams() if arguments.teams else one_fit(arguments.subjects)
