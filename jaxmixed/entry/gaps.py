"""Notices a mean curve that fits the rows but swings wildly between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.problem.sample import Sample
from jaxmixed.results.fit import Fit

GAP_NOTE = "The data hardly determine the mean curve"
# A standard error of this many standard deviations of the values says less than the values' own range does.
USELESS = 3.0
POINTS = 201


def with_gap_note(fit: Fit, sample: Sample, time_range: tuple[float, float]) -> Fit:
    """The likelihood and the criteria see the curves only at the rows, so nothing else would tell."""
    grid = np.linspace(*time_range, POINTS)
    covariates = sample.rows.covariates
    if covariates is not None:
        covariates = sample.cluster.sum(covariates.sum(axis=0))[None] / sample.n_obs
    design = fit._contrast_design([(1, covariates)], grid, 0)
    se = np.linalg.norm(design @ fit._estimates.mean_root, axis=1)
    if se.max() <= USELESS * sample.scale or fit._model.known_variances:
        return fit
    worst = fit._description.axis.decode(grid[[se.argmax()]])[0]
    note = (
        f"{GAP_NOTE} near {fit._description.columns.time} = "
        f"{f'{worst:.4g}' if isinstance(worst, float) else worst}: its standard error there is "
        f"{se.max() / sample.scale:.0f} times the values' standard deviation, and the curves may swing "
        "wildly between the measured times. Use smooth, a smaller mean_basis or a mean_penalty."
    )
    return replace(fit, notes=(*fit.notes, note))
