"""Sites for the tuning rows of a family or of censored values. Tuning alternates with their updates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.estimation.sites.moments import tilted
from jaxmixed.estimation.sites.propagation import blended, matching_sites, measured
from jaxmixed.model.rows import Sites
from jaxmixed.selection.smoothing.ascent import ascend
from jaxmixed.selection.smoothing.guess import Guess
from jaxmixed.selection.smoothing.sketch import Sketch
from jaxmixed.selection.smoothing.sweep import StandIns

DAMPING = 0.7
MAX_ROUNDS, UPDATES_A_ROUND = 40, 2
SETTLED = 0.1  # the squared change of all sites together, in their standard deviations


def first_stand_ins(sketch: Sketch) -> StandIns | None:
    if sketch.measured is None:
        return None
    rows, family = sketch.rows, sketch.response.family
    if family is None:
        return StandIns(rows.value, np.zeros(len(rows.value)), True, 1.0)
    assert sketch.first_variance is not None
    return StandIns(rows.value, sketch.first_variance, False, family.dispersion or 1.0)


def with_settled_sites(guess: Guess, tol: float) -> Guess:
    """At settled sites the weighted model has the slopes of the evidence, so its steps lead the right way."""
    if guess.stand_ins is None:
        return guess
    for _ in range(MAX_ROUNDS):
        moved = 0.0
        for _ in range(UPDATES_A_ROUND):
            guess, change = _renewed(guess)
            moved += change
        cost, guess = guess.cost, ascend(guess, tol, 2)
        if moved < SETTLED * tol and cost - guess.cost < tol / 10:
            break
    return guess


def _renewed(guess: Guess) -> tuple[Guess, float]:
    """One update of all sites and of the dispersion, given the mean; and how much that changed."""
    sketch, sweep, old = guess.layout.sketch, guess.sweep, guess.stand_ins
    assert old is not None and sketch.measured is not None
    at, variance = guess.layout.padded.of_rows, sweep.row_var
    errors, free = (
        sweep.row_terms.errors[at, -1] * np.sqrt(variance),
        np.clip(sweep.row_terms.free[at], 1e-12, 1),
    )
    # On the model's scale, where a family's density is.
    offset, spread, family = sketch.offset, sketch.spread, sketch.response.family
    sites = Sites(offset + spread * old.value, 1 / (spread**2 * variance))
    cavity = sites.value - spread * errors / free, (1 / free - 1) / sites.precision
    rows, unit = measured(sketch.response, sketch.measured), spread**2
    if family is None:
        rows = rows._replace(size=1 / (spread**2 * sweep.noise_var))
    found = tilted(
        family, rows, cavity, (sites.value - spread * errors, sites.precision), old.dispersion, unit
    )
    new = blended(sites, matching_sites(cavity[0], found, unit), DAMPING)

    extra, dispersion = 1 / (spread**2 * new.precision), old.dispersion
    pulls = [each.precision * (each.value - sites.value + spread * errors) for each in (sites, new)]
    change = np.sum((pulls[1] - pulls[0]) ** 2 / (new.precision + 1 / unit))
    if family is None:
        extra = np.where(rows.side == 0, 0.0, np.maximum(extra - sweep.noise_var, 0))
    elif family.dispersion is not None:
        information = max(-found.score_slope.sum(), found.score @ found.score, 1.0)
        step = DAMPING * np.clip(found.score.sum() / information, -1, 1)
        dispersion, change = dispersion * np.exp(step), change + information * step**2
    renewed = StandIns((new.value - offset) / spread, extra, old.has_noise, float(dispersion))
    return replace(guess, stand_ins=renewed), float(change)
