"""`smooth` in the paper's simulation: average mean squared error, and coverage."""

import numpy as np
import pandas as pd
from markdown_table import print_table

import jaxmixed as jm
from jaxmixed.model.basis import BSplineBasis

TIMES = np.linspace(0.01, 1, 50)
TRUE_MEAN = BSplineBasis(5, 0.01, 1)(TIMES) @ [-8, -2, 6, 5, 7]
SIZES = (30, 50, 100)


def scores(rows):
    fit = jm.smooth(rows)
    curves, mean = fit.predict(rows), fit.mean_curve(TIMES)
    return {
        "AMSE × 100": np.mean((curves.estimate - rows.truth) ** 2),
        "subjects' coverage, %": rows.truth.between(curves.lower, curves.upper).mean(),
        "mean's coverage, %": np.mean((mean.lower < TRUE_MEAN) & (mean.upper > TRUE_MEAN)),
        "band's coverage, %": float(np.all((mean.band_lower < TRUE_MEAN) & (mean.band_upper > TRUE_MEAN))),
    }


def summary(n, repetitions):
    found = 100 * pd.DataFrame(scores(jm.datasets.paper_simulation(n, seed)) for seed in range(repetitions))
    return {name: f"{column.mean():.2f} ± {column.sem():.2f}" for name, column in found.items()}


def print_paper(options):
    table = pd.DataFrame([summary(n, options.paper_repeats) for n in SIZES], pd.Index(SIZES, name="n"))
    print_table(table, dict.fromkeys(table, ""))
