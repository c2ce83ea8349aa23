"""Reruns the simulation study of Matsui's section 5 and sets it beside the published tables.

python benchmarks/paper_study.py [--repetitions 100] [--figure paper_study.png]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import jaxmixed as jm

SUBJECTS = (30, 50, 100)
CRITERIA = ("aic", "bic", "bic_i")
SIZES = range(4, 11)
ESTIMATORS = {
    "exact maximum": {},
    "30 EM steps": {"method": "em", "max_steps": 30, "start": {"random_cov": 1.0, "noise_var": 1.0}},
}
# The paper's Table 1, and its Table 2: how often each size from 4 to 10 was chosen in 100 repetitions.
PUBLISHED_AMSE = {30: (5.87, 5.96, 5.83), 50: (5.53, 5.73, 5.47), 100: (5.23, 5.44, 5.20)}
PUBLISHED_CHOICES = {
    ("mean_basis", 30): ((4, 69, 17, 2, 4, 3, 1), (10, 81, 8, 1, 0, 0, 0), (36, 60, 4, 0, 0, 0, 0)),
    ("mean_basis", 50): ((0, 62, 18, 7, 4, 5, 4), (2, 82, 13, 3, 0, 0, 0), (3, 77, 11, 2, 2, 4, 1)),
    ("mean_basis", 100): ((0, 69, 15, 6, 3, 3, 4), (0, 91, 8, 1, 0, 0, 0), (0, 72, 15, 4, 3, 2, 4)),
    ("random_basis", 30): ((1, 62, 33, 4, 0, 0, 0), (4, 86, 10, 0, 0, 0, 0), (0, 28, 31, 24, 13, 1, 3)),
    ("random_basis", 50): ((0, 27, 65, 7, 1, 0, 0), (5, 80, 15, 0, 0, 0, 0), (0, 2, 21, 15, 42, 12, 8)),
    ("random_basis", 100): ((0, 9, 51, 24, 16, 0, 0), (0, 58, 41, 1, 0, 0, 0), (0, 0, 0, 4, 34, 17, 45)),
}


def run(estimator, repetitions):
    """A row for each n, repetition and criterion: the chosen sizes and the curves' squared error × 100."""
    rows = []
    for n in SUBJECTS:
        for seed in range(repetitions):
            data = jm.datasets.paper_simulation(n, seed)
            with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
                selection = jm.select(data, progress=False, **ESTIMATORS[estimator])
            for criterion in (*CRITERIA, "bic_i_scaled"):
                fit = selection.best_by(criterion)
                error = 100 * np.mean((fit.fitted - data.truth.to_numpy()) ** 2)
                rows.append((estimator, n, criterion, fit.mean_basis, fit.random_basis, error))
    return pd.DataFrame(rows, columns=["estimator", "n", "criterion", "mean_basis", "random_basis", "error"])


def table_1(results):
    """AMSE × 100 with its Monte Carlo standard error, beside the published value."""
    errors = results.groupby(["n", "criterion", "estimator"], sort=False).error
    cells = errors.mean().map("{:.2f}".format) + errors.sem().map(" ± {:.2f}".format)
    table = cells.unstack("estimator", sort=False).rename_axis(columns=None)
    published = {
        (n, c): f"{v:.2f}" for n, row in PUBLISHED_AMSE.items() for c, v in zip(CRITERIA, row, strict=True)
    }
    table.insert(0, "published", [published.get(key, "") for key in table.index])
    return table


def table_2(results):
    """The percentage of repetitions that chose each size, and the largest Monte Carlo error in its row."""
    rows = {}
    for (size, n), published in PUBLISHED_CHOICES.items():
        for criterion, counts in zip(CRITERIA, published, strict=True):
            rows[size, n, criterion, "published"] = _percentages(np.array(counts))
            chosen = results[(results.n == n) & (results.criterion == criterion)]
            for estimator, part in chosen.groupby("estimator", sort=False):
                rows[size, n, criterion, estimator] = _percentages(np.bincount(part[size], minlength=11)[4:])
    index = pd.MultiIndex.from_tuples(rows, names=["size", "n", "criterion", "source"])
    return pd.DataFrame(rows.values(), index=index, columns=[*SIZES, "±"]).round().astype(int)


def _percentages(counts):
    shares = counts / counts.sum()
    return 100 * np.append(shares, np.sqrt(shares * (1 - shares) / counts.sum()).max())


def figure():
    """The paper's Figure 1: ten subjects of one repetition."""
    import matplotlib.pyplot as plt

    data = jm.datasets.paper_simulation(30, seed=0)
    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        fit = jm.select(data, criterion="bic_i").best
    ten = data.assign(fitted=fit.fitted).query("subject <= 10").pivot(index="time", columns="subject")
    picture, axes = plt.subplots(2, 2, figsize=(8, 6), sharex=True, sharey=True, layout="constrained")
    (truth, observed), (estimated, single) = axes
    truth.plot(ten.truth, linewidth=1)
    observed.plot(ten.value, ".", markersize=3)
    estimated.plot(ten.fitted, linewidth=1)
    estimated.plot(ten.index, fit.mean_curve(ten.index).estimate, "k", linewidth=3, label="mean")
    single.plot(ten.value[1], "k.", markersize=4, label="observed")
    single.plot(ten.truth[1], "C0", label="true")
    single.plot(ten.fitted[1], "C1--", label="estimated")
    for ax, title in zip(
        axes.flat, ("True curves", "Observations", "Estimated curves", "One subject"), strict=True
    ):
        ax.set(title=title, xlabel="time", ylabel="value")
        ax.label_outer()
    estimated.legend()
    single.legend()
    return picture


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repetitions", type=int, default=100)
    parser.add_argument("--figure", default="paper_study.png")
    arguments = parser.parse_args()
    parts = []
    for estimator in ESTIMATORS:
        started = time.perf_counter()
        parts.append(run(estimator, arguments.repetitions))
        fits = len(SUBJECTS) * arguments.repetitions * len(SIZES) ** 2
        print(
            f"{estimator}: {fits:,} fits in {time.perf_counter() - started:.0f} s, compilation included",
            flush=True,
        )
    results = pd.concat(parts)
    print("\nTable 1: AMSE × 100", table_1(results).to_string(), sep="\n")
    print("\nTable 2: percentage of repetitions choosing each size", table_2(results).to_string(), sep="\n")
    figure().savefig(arguments.figure, dpi=90)
    print(f"\nFigure: {arguments.figure}")


if __name__ == "__main__":
    main()
