"""`smooth` at two levels under a family and under censoring, on studies with known curves."""

import numpy as np
import pandas as pd
import pytest
from nested_cases import days

import jaxmixed as jm


def counts(table, rng):
    table = table.assign(truth=table["truth"] / 2, person=table["person"] / 2)
    return table.assign(value=rng.poisson(np.exp(table["truth"]))), {"family": "poisson"}


def floored(table, _):
    below = table["value"] < 1
    return table.assign(value=table["value"].clip(1)), {"censored": -1 * below}


@pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")
@pytest.mark.parametrize("response", [counts, floored])
def test_intervals_cover_the_curves_of_both_levels(response):
    covered = []
    for seed in range(4):
        table, options = response(days(25, seed, 4, 12, 2, 6), np.random.default_rng(seed))
        fit = jm.smooth(table, within="day", random_basis=8, within_basis=8, **options)
        assert fit.converged
        own, whole = (fit.predict(table, scale="model", within=inner) for inner in (True, False))
        inside = table["truth"].between(own["lower"], own["upper"])
        covered.append(
            {"days": inside.mean(), "people": table["person"].between(whole["lower"], whole["upper"]).mean()}
        )
    assert pd.DataFrame(covered).mean().between(0.91, 0.98).all()
