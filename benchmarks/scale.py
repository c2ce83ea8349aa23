"""Growth of time and memory with the number of subjects, and the kernel's distance from the machine's limits.

python benchmarks/scale.py
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cohort import cohort
from processes import measure

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.model.basis import BSplineBasis
from jaxmixed.runtime.threads import n_cores

SIZES = {"mean_basis": 5, "random_basis": 8}


def seconds(work, repeats=1):
    """The median."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def resident_megabytes():
    line = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmRSS")
    )
    return int(line.split()[1]) / 1024


def one_size(n):
    """Prints the memory with the input in place, then the seconds to fit with I(θ) and to predict all."""
    jm.fit(cohort(10_000, seed=1), **SIZES)
    table, fits = cohort(n), []
    print(resident_megabytes())
    print(seconds(lambda: (fits.append(jm.fit(table, **SIZES)), fits[0].information())))
    print(seconds(lambda: fits[0].predict(table)))
    assert fits[0].converged


def growth():
    totals = []
    for n in (100_000, 1_000_000):
        run = measure([sys.executable, __file__, n])
        before, fitting, predicting = map(float, run.output.split())
        totals.append(fitting + predicting)
        print(
            f"{n:>9,} subjects: fit {fitting:.2f} s, predict {predicting:.2f} s, "
            f"{run.megabytes - before:,.0f} MB beyond the input"
        )
    print(f"ten times the subjects take {totals[1] / totals[0]:.1f} times as long")


def special_designs():
    short = cohort(10_000)
    times = np.random.default_rng(0).random(100_000)
    noise = 0.7 * np.random.default_rng(1).standard_normal(len(times))
    typical = BSplineBasis(5, 0, 1)(times) @ [-8.0, -2.0, 6.0, 5.0, 7.0] + np.sin(3 * times) / 2

    def with_long(curve):
        return pd.concat([short, pd.DataFrame({"subject": -1, "time": times, "value": curve + noise})])

    tables = {
        "10,000 short subjects": short,
        "those and a typical one of 100,000 rows": with_long(typical),
        "those and an outlying one of 100,000 rows": with_long(np.sin(3 * times)),
        "20,000 short subjects": cohort(20_000),
    }
    for name, table in tables.items():
        print(f"{name}: {seconds(lambda table=table: jm.fit(table, **SIZES), 5):.3f} s")
    for n in (100, 100_000):
        solution = record_of(jm.fit(jm.datasets.paper_simulation(n), **SIZES)).solution("the benchmark")
        print(
            f"common grid, n = {n:,}: {1e6 * seconds(lambda s=solution: s.objective.at(s.point), 200):.0f} "
            "µs an iteration"
        )


def kernel_flops(m, k):
    """Multiplications and additions for one subject in core/subject_sum.py, with m rows and k columns."""
    columns, pairs = 1 + m + k, m * (m + 1) // 2
    factor = 2 * m**3 + pairs * (2 * m - 1)  # the frame and Λ Rᵀ; the triangle of M and its elimination
    products = m * k + m * m * columns + m * columns * (columns + 1) // 2  # the residual, W, half of Wᵀ W
    return 2 * (factor + products + pairs**2 + m * m * k)


def roofline():
    n, m, k = 100_000, SIZES["random_basis"], SIZES["mean_basis"] + 1
    solution = record_of(jm.fit(cohort(n), **SIZES)).solution("the benchmark")
    each = seconds(lambda: solution.objective.at(solution.point), 7) / n
    matrix, vector = np.ones((3000, 3000)), np.ones(100_000_000)
    peak = 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix, 3)
    bandwidth = vector.nbytes / seconds(lambda: vector @ vector, 3)
    flops, traffic = kernel_flops(m, k) / each, 8 * m * (m + k) / each
    print(f"kernel on {n_cores()} cores: {1e6 * each:.2f} µs a subject for the value, gradient and Hessian")
    print(f"  {flops / 1e9:.1f} GFLOP/s, {flops / peak:.0%} of a large matrix product's {peak / 1e9:.0f}")
    print(
        f"  {traffic / 1e9:.1f} GB/s, {traffic / bandwidth:.0%} of a long dot product's {bandwidth / 1e9:.0f}"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        one_size(int(sys.argv[1]))
    else:
        growth()
        special_designs()
        roofline()
