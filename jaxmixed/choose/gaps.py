"""Notices a mean curve that fits the rows but swings wildly between them."""

from __future__ import annotations

import numpy as np

from jaxmixed.fitted.record import Fitted
from jaxmixed.notes import Note
from jaxmixed.problem.sample import Sample

# A standard error of this many standard deviations of the values says less than the values' own range does.
USELESS = 3.0
POINTS = 201


def with_gap_note(fit: Fitted, sample: Sample, time_range: tuple[float, float]) -> Fitted:
    """The likelihood and the criteria see the curves only at the rows, so nothing else would tell."""
    grid = np.linspace(*time_range, POINTS)
    covariates = sample.rows.covariates
    if covariates is not None:
        covariates = np.tile(sample.cluster.sum(covariates.sum(axis=0)) / sample.n_obs, (POINTS, 1))
    design = fit.model.mean(grid, covariates)
    se = np.linalg.norm(design @ fit.estimates.mean_root, axis=1)
    if se.max() <= USELESS * sample.scale or fit.model.known_variances:
        return fit
    worst = fit.description.axis.show(grid[se.argmax()], digits=4)
    note = Note(
        "mean_undetermined",
        f"The data hardly determine the mean curve near {fit.description.columns.time} = "
        f"{worst}: its standard error there is "
        f"{se.max() / sample.scale:.0f} times the values' standard deviation, and the curves may swing "
        "wildly between the measured times. Use smooth, a smaller mean_basis or a mean_penalty.",
    )
    return fit.with_note(note)
