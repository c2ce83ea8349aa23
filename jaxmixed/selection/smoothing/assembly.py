"""From tuned hyperparameters to a model in the user's units, with estimates to start its fit from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.model.covariance import CovariancePrior, Unstructured
from jaxmixed.model.model import Level, MeanPenalty, Model, NoisePrior
from jaxmixed.model.noise import CONSTANT_NOISE, AnchoredNoise, ChangingNoise, Noise
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows
from jaxmixed.selection.smoothing.guess import Guess
from jaxmixed.selection.smoothing.hierarchy import CEILING, HEIGHT_ROOM, LEAST_NOISE
from jaxmixed.selection.smoothing.layout import FAINT
from jaxmixed.selection.smoothing.mean_posterior import MeanPosterior
from jaxmixed.selection.smoothing.strengths import Doubt
from jaxmixed.selection.smoothing.unseen import Gap, long_gaps, wandering

# In rows. It is about as weak as the prior that σ² was tuned under, but steep toward zero.
NOISE_STRENGTH = 2.0
TESTED_SHAPES = 6


class Tuning(NamedTuple):
    levels: Sequence[Guess]  # with free covariances; the last has the noise, the scales and the mean's prior
    mean: MeanPosterior
    doubt: Doubt
    used_by_mean: float  # of this process's rows of noise
    noise_shift: float = 0.0


def assemble(tuning: Tuning, rows: Rows, weight_scale: float, reml: bool) -> tuple[Model, Estimates]:
    """`rows` are all of this process's, and `weight_scale` the geometric mean of the user's weights."""
    guess, doubt = tuning.levels[-1], tuning.doubt
    layout, sketch = guess.layout, guess.layout.sketch
    unit = sketch.spread**2 * guess.scales.level  # of a variance, for a subject of scale 1
    noise, log_level, n_obs = _noise(guess, doubt, rows)
    noise_var = float(np.exp(log_level + tuning.noise_shift)) * unit * weight_scale
    floor = n_obs * LEAST_NOISE**2 * unit * weight_scale / NOISE_STRENGTH
    # Maximum likelihood takes what the mean uses up for an absence of noise, so the target makes up for that.
    used = 0.0 if reml else float(sketch.cluster.sum(tuning.used_by_mean))
    noise_target = max(noise_var * (1 + used / NOISE_STRENGTH), floor)
    gaps, to_user = long_gaps(layout, rows), sketch.coding.to_user(layout.mean)
    priors, factors = zip(
        *(
            _cov_prior(level, unit if level is guess else sketch.spread**2, dof, gaps)
            for level, dof in zip(tuning.levels, doubt.structure_dofs, strict=True)
        ),
        strict=True,
    )
    model = Model(
        layout.mean,
        tuple(
            Level(level.layout.random, Unstructured(prior=prior))
            for level, prior in zip(tuning.levels, priors, strict=True)
        ),
        reml,
        mean_penalty=_mean_penalty(tuning, to_user, gaps),
        noise=noise,
        noise_prior=NoisePrior(NOISE_STRENGTH, noise_target, doubt.noise),
        robustness=guess.scales.robustness,
        response=sketch.response,
    )
    mean_coef = sketch.spread * to_user @ tuning.mean.coef + sketch.offset * layout.mean.constant
    mean_root = sketch.spread * to_user @ tuning.mean.root
    start = Estimates(mean_coef, factors, noise_var, mean_root, tuple(map(len, factors)))
    if guess.stand_ins is None or guess.stand_ins.has_noise:
        return model, start
    return replace(model, noise_prior=None), replace(
        start, noise_var=1.0, dispersion=guess.stand_ins.dispersion
    )


def _cov_prior(guess: Guess, unit: float, dof: float, gaps: list[Gap]) -> tuple[CovariancePrior, np.ndarray]:
    """And a factor to start from."""
    assert guess.free is not None
    target, tangents = (unit * (part + part.mT) / 2 for part in guess.target)
    factor = np.sqrt(unit) * guess.cov_factor
    room = wandering(gaps, guess.layout.random, factor, guess.layout)
    prior = CovariancePrior(guess.free.strength, target + room @ room.T, dof, tangents, CEILING)
    return prior, triangular_factor(np.hstack([factor, room]).T).T


def _noise(guess: Guess, doubt: Doubt, rows: Rows) -> tuple[Noise, float, float]:
    """The noise, the mean of its log variance over the rows, and their number."""
    layout, coef, sketch = guess.layout, guess.log_noise[0], guess.layout.sketch
    times = rows.time if sketch.anchor is None else rows.time[rows.time != sketch.anchor]
    pieces = np.split(times, range(ROWS_PER_BATCH, len(times), ROWS_PER_BATCH))
    total, n_obs = sketch.cluster.sum([sum(np.sum(layout.noise(at) @ coef) for at in pieces), len(times)])
    noise: Noise = CONSTANT_NOISE
    if guess.noise_change:
        noise = ChangingNoise(layout.noise, coef - total / n_obs, doubt.noise_dof)
    return noise if sketch.anchor is None else AnchoredNoise(noise, sketch.anchor), total / n_obs, n_obs


def _mean_penalty(tuning: Tuning, to_user: np.ndarray, gaps: list[Gap]) -> MeanPenalty:
    """Each curve's prior, but flat in its level and in its jump at an anchor."""
    guess = tuning.levels[-1]
    design, sketch = guess.layout.mean, guess.layout.sketch
    flat = np.column_stack([design.basis.constant, *([design.onset] if design.onset else [])])
    contrasts = np.linalg.svd(flat)[0][:, flat.shape[1] :]
    blocks, strength = [], 0.0
    for group, (factor, _) in zip(guess.groups, guess.curve_priors, strict=True):
        fitted = np.column_stack([tuning.mean.coef[design.curve(curve)] for curve in group])
        room = wandering(gaps, design.basis, fitted / np.sqrt(len(group)), guess.layout)
        factor = np.column_stack([factor, room])
        if group == (0,):
            factor = np.column_stack([factor, _height_room(tuning)])
        axes, sds, _ = np.linalg.svd(contrasts.T @ factor, full_matrices=False)
        sds *= sketch.spread * np.sqrt(sketch.n_subjects)
        if group == (0,) and len(sds):
            strength = float(1 / np.sum(sds**2))
        for curve in group:
            blocks.append(np.zeros((len(sds), design.size)))
            blocks[-1][:, design.curve(curve)] = (contrasts @ axes / sds).T
    root, curves = np.vstack(blocks), slice(design.basis.size * design.n_curves)
    root[:, curves] = root[:, curves] @ np.linalg.inv(to_user[curves, curves])
    return MeanPenalty(strength, root, _tested_shapes(guess) if design.n_curves > 1 else None)


def _height_room(tuning: Tuning) -> np.ndarray:
    """The mean's shape, times a multiple of the standard deviation of the subjects' weights on it."""
    basis = tuning.levels[0].layout.mean.basis
    centres = np.clip(basis.centres(), basis.low, basis.high)
    of_subjects = np.hstack([level.layout.random(centres) @ level.cov_factor for level in tuning.levels])
    coef = tuning.mean.coef[: basis.size]
    coef = coef - coef.mean()
    weights = coef @ of_subjects / (coef @ coef + FAINT**2 * basis.size)
    return HEIGHT_ROOM * np.linalg.norm(weights) * coef


def _tested_shapes(guess: Guess) -> np.ndarray:
    """The smoothest curves on the clock. They are fixed, so that tuning cannot affect a test's level."""
    layout, reading = guess.layout, guess.setting.curves.reading
    if layout.mean.basis.periodic:
        order = np.arange(min(TESTED_SHAPES + 1, len(reading)))
        return np.cos(2 * np.pi * np.outer(reading, (order + 1) // 2) - np.pi / 2 * (order % 2))
    shapes = legendre.legvander(
        2 * reading - 1, min(TESTED_SHAPES, len(reading) - bool(layout.mean.onset)) - 1
    )
    return shapes - np.outer(
        1 - layout.onset(layout.mean.basis), layout.at_anchor(layout.mean.basis) @ shapes
    )
