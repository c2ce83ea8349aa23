"""What the priors borrow from a pilot estimate: the mean's shape, and the errors to expect in an effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.model.clock import Clock
from jaxmixed.model.robustness import Robustness
from jaxmixed.selection.smoothing.covariances import LevelCov, Process
from jaxmixed.selection.smoothing.layout import FAINT, Curve, Layout
from jaxmixed.selection.smoothing.logit_prior import subjects_prior
from jaxmixed.selection.smoothing.priors import (
    EFFECT,
    EFFECT_ERRORS,
    MEAN,
    NAMES,
    NOISE_CHANGE,
    SIZES,
    distances,
    noise_changes,
)
from jaxmixed.selection.smoothing.state import Scales, State
from jaxmixed.selection.smoothing.tuning_sites import first_tuning_sites


def first_state(layout: Layout, noise_may_change: bool, robustness: Robustness | None) -> State:
    """One level at the priors' means, with their shapes from the subsample's pilot mean."""
    subsample, zero, length = layout.subsample, np.zeros(len(NAMES)), NAMES.index("length")
    mean, prior, standard = subsample.mean, MEAN.copy(), zero.copy()
    prior[0, SIZES] += np.log(np.hypot(mean(layout.clock.times_at(np.linspace(0, 1, 50))).std(), FAINT))
    # A mean with fine detail would pass for noise from a smooth start.
    standard[length] = min(0, (np.log(_length_scale(mean, layout.clock)) - MEAN[0, length]) / MEAN[1, length])
    places, log_variance = layout.mean_places(mean), _log_variance(layout)
    shapes, change = noise_changes(log_variance, layout.noise.periodic), float(np.exp(NOISE_CHANGE[0]))
    halfway_to_proportional = np.linalg.pinv(change * shapes) @ log_variance / 2
    return State(
        layout,
        (LevelCov(Process(subjects_prior(subsample), zero, layout.subject_places(layout.bases[0], mean))),),
        (Process(prior, standard, places), *[Process(EFFECT, zero, places)] * len(subsample.coding.terms)),
        np.append(0.0, halfway_to_proportional * noise_may_change),
        change * noise_may_change,
        shapes,
        Scales(np.ones(subsample.rows.n_subjects), robustness),
        np.ones(len(subsample.rows.time)),
        first_tuning_sites(subsample),
    )


def _length_scale(mean: Curve, clock: Clock) -> float:
    """The share of the clock over which the curve changes by its own standard deviation; at most 1."""
    values = mean(clock.times_at(np.linspace(0, 1, 401)))
    return 1 / max(1.0, 400 * np.diff(values).std() / np.hypot(values.std(), 1.0))


def _log_variance(layout: Layout) -> np.ndarray:
    """The rough log variance of the values about the mean, as centred coefficients in the noise's basis."""
    subsample, design, size = layout.subsample, layout.noise_design, layout.noise.size
    logs = np.log((subsample.rows.value - subsample.mean(subsample.rows.time)) ** 2 + 1e-6)
    sums = subsample.cluster.sum(design.T * subsample.ordinary @ np.column_stack([design, logs]))
    changes = np.linalg.pinv(noise_changes(np.zeros(size), layout.noise.periodic))
    coef = np.linalg.solve(sums[:, :-1] + changes.T @ changes, sums[:, -1])
    return coef - coef.mean()


def with_pilot(state: State, pilot: State) -> State:
    """A state of one level with the priors' shapes taken anew from `pilot`, which may have another layout."""
    layout, before, mean = state.layout, pilot.layout, pilot.mean_curve
    basis, subsample = layout.mean.basis, layout.subsample
    places, centres = layout.mean_places(mean), np.clip(basis.centres(), basis.low, basis.high)
    # The covariance of an unpenalized effect's errors, if all subjects had all the visits.
    of_subjects = before.bases[0](centres) @ pilot.levels[0].factor
    noise_sd = np.exp(before.noise(centres) @ pilot.log_noise[0] / 2)
    if subsample.study.response.family is not None:
        noise_sd[:] = (subsample.cluster.sum(np.sum(1 / pilot.row_var)) / subsample.n_obs) ** -0.5
    in_visits = distances(places.reading, basis.periodic) * (np.clip(subsample.visits, 4, 16) - 1)
    errors = of_subjects @ of_subjects.T + np.outer(noise_sd, noise_sd) * np.exp(-(in_visits**2))
    added = EFFECT_ERRORS**2 * errors / subsample.study.sample.n_curves
    curves = (replace(each, places=places, added=added * bool(k)) for k, each in enumerate(state.curves))
    process = replace(state.levels[0].process, places=layout.subject_places(layout.bases[0], mean))
    return replace(state, levels=(LevelCov(process),), curves=tuple(curves))


def with_errors_of_subjects(state: State) -> State:
    """Two levels, whose effects may also leave their priors by the errors due to the subjects' own curves."""
    layout, basis, (mean, *effects) = state.layout, state.layout.mean.basis, state.curves
    own = layout.bases[0](np.clip(basis.centres(), basis.low, basis.high)) @ state.levels[0].factor
    added = EFFECT_ERRORS**2 * own @ own.T / layout.subsample.study.sample.n_subjects
    return replace(state, curves=(mean, *(replace(each, added=each.added + added) for each in effects)))
