"""Coverage of the 95% intervals on data simulated from the model.

python benchmarks/coverage.py [--subjects 100 30] [--repetitions 500] [--designs irregular ...] [--full]
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import jaxmixed as jm

MEAN_COEF = np.array([-8.0, -2.0, 6.0, 5.0, 7.0])
GRID = np.linspace(0, 1, 201)
TIMES_TO_PREDICT = 5


class Design(NamedTuple):
    random_basis: int
    fewest_times: int
    most_times: int
    noise_sd: float
    rank: int | None = None


DESIGNS = {
    "irregular": Design(8, 5, 15, 0.5),
    "noisy": Design(8, 5, 15, 1.0),
    "sparse": Design(4, 2, 8, 0.5),
    "low-rank": Design(8, 5, 15, 0.5, rank=2),
}


def splines(times, size):
    return BSpline(np.arange(-3, size + 1) / (size - 3), np.eye(size), 3)(times)


def simulate(design, n, rng):
    """Measurements of 2n subjects, of whom the first n are to be fitted, and new rows for them all."""
    m = design.random_basis
    variances, axes = np.linalg.eigh(0.5 ** np.abs(np.subtract.outer(np.arange(m), np.arange(m))))
    axes = (axes * np.sqrt(variances))[:, -(design.rank or m) :]
    effects = rng.standard_normal((2 * n, axes.shape[1])) @ (axes * np.sign(axes[0])).T

    def table(counts):
        subject = np.repeat(np.arange(2 * n), counts)
        time = rng.random(len(subject))
        truth = splines(time, 5) @ MEAN_COEF + np.sum(splines(time, m) * effects[subject], axis=1)
        value = truth + design.noise_sd * rng.standard_normal(len(time))
        return pd.DataFrame({"subject": subject, "time": time, "value": value, "truth": truth})

    return table(rng.integers(design.fewest_times, design.most_times + 1, 2 * n)), table(TIMES_TO_PREDICT)


def covered(table, truth, prefix=""):
    return (table[f"{prefix}lower"] <= truth) & (truth <= table[f"{prefix}upper"])


def one_repetition(design, n, seed, methods, replicates):
    data, new = simulate(design, n, np.random.default_rng([2026, n, seed]))
    fit = jm.fit(data[data.subject < n], mean_basis=5, random_basis=design.random_basis, domain=(0, 1))
    history, known, mean = data[data.subject >= n], new.subject < n, splines(GRID, 5) @ MEAN_COEF
    for method in methods:
        options = {"uncertainty": method, "replicates": replicates, "seed": seed}
        curve = fit.mean_curve(GRID, **options)
        subjects = covered(fit.predict(new, history, **options), new.truth)
        measurements = fit.predict(new[known], interval="observation", **options)
        yield {
            "uncertainty": method,
            "mean": covered(curve, mean).mean(),
            "band": covered(curve, mean, "band_").all(),
            "subject": subjects[known].mean(),
            "from history": subjects[~known].mean(),
            "observation": covered(measurements, new.value[known]).mean(),
            "converged": fit.converged,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs="+", default=[100, 30])
    parser.add_argument("--repetitions", type=int, default=500)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--full", action="store_true", help="also uncertainty='full', which is slow")
    parser.add_argument("--replicates", type=int, default=39, help="of that bootstrap")
    args = parser.parse_args()
    methods = ["plugin", "corrected", *["full"] * args.full]
    warnings.simplefilter("once", jm.FitWarning)
    print("Percent covered ± Monte Carlo standard error\n")
    print("| design | n | uncertainty | mean | band | subject | from history | observation |")
    print("|---" * 8 + "|")
    for name in args.designs:
        for n in args.subjects:
            results = pd.DataFrame(
                row
                for seed in range(args.repetitions)
                for row in one_repetition(DESIGNS[name], n, seed, methods, args.replicates)
            )
            for method, rows in results.drop(columns="converged").groupby("uncertainty", sort=False):
                percent = 100 * rows.drop(columns="uncertainty").astype(float)
                cells = [f"{column.mean():.1f} ± {column.sem():.1f}" for _, column in percent.items()]
                print("|", " | ".join([name, str(n), method, *cells]), "|", flush=True)
            if not results.converged.all():
                print(f"{(~results.converged).sum() // len(methods)} of these fits did not converge.")


if __name__ == "__main__":
    main()
