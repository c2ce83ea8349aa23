"""What the priors borrow from an earlier estimate: the mean's shape, and the errors to expect in a curve."""

from __future__ import annotations

import numpy as np

from jaxmixed.selection.smoothing.guess import Guess, Setting
from jaxmixed.selection.smoothing.hierarchy import EFFECT_ROOM, MEAN, SIZES, distances, noise_changes
from jaxmixed.selection.smoothing.layout import FAINT, Layout


def first_setting(layout: Layout) -> Setting:
    mean, prior = layout.sketch.mean, MEAN.copy()
    prior[0, SIZES] += np.log(np.hypot(mean(layout.clock.times_at(np.linspace(0, 1, 50))).std(), FAINT))
    curves, room = layout.mean_places(mean), np.zeros((layout.mean.basis.size,) * 2)
    changes = noise_changes(log_variance(layout), layout.noise.periodic)
    return Setting(layout.subject_places(mean), curves, prior, room, changes)


def log_variance(layout: Layout) -> np.ndarray:
    """Roughly, of the values about the mean: centred coefficients in the noise's basis."""
    sketch, design, size = layout.sketch, layout.noise_design, layout.noise.size
    logs = np.log((sketch.rows.value - sketch.mean(sketch.rows.time)) ** 2 + 1e-6)
    sums = sketch.cluster.sum(design.T @ np.column_stack([design, logs]))
    changes = np.linalg.pinv(noise_changes(np.zeros(size), layout.noise.periodic))
    coef = np.linalg.solve(sums[:, :-1] + changes.T @ changes, sums[:, -1])
    return coef - coef.mean()


def renewed_setting(layout: Layout, earlier: Guess) -> Setting:
    """`earlier` may be on another layout."""
    before, basis, sketch = earlier.layout, layout.mean.basis, layout.sketch

    mean = earlier.mean_curve
    curves, centres = layout.mean_places(mean), np.clip(basis.centres(), basis.low, basis.high)
    of_subjects = before.random(centres) @ earlier.cov_factor
    # The covariance of an unpenalized effect's errors, if all subjects had all the visits.
    noise_sd = np.exp(before.noise(centres) @ earlier.log_noise[0] / 2)
    if sketch.response.family is not None:
        noise_sd = np.full(len(centres), np.mean(1 / earlier.sweep.row_var) ** -0.5)
    in_visits = distances(curves.reading, basis.periodic) * (np.clip(sketch.visits, 4, 16) - 1)
    errors = of_subjects @ of_subjects.T + np.outer(noise_sd, noise_sd) * np.exp(-(in_visits**2))
    room = EFFECT_ROOM**2 * errors / sketch.n_subjects
    return earlier.setting._replace(subjects=layout.subject_places(mean), curves=curves, effect_room=room)
