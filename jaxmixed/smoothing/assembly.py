"""From tuned hyperparameters to a model in the user's units, with estimates to start its fit from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from jaxmixed.linalg import triangular_factor
from jaxmixed.model.model import CovariancePrior, MeanPenalty, Model, NoisePrior
from jaxmixed.model.noise import CONSTANT_NOISE, AnchoredNoise, ChangingNoise, Noise
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows
from jaxmixed.smoothing.guess import Guess
from jaxmixed.smoothing.hierarchy import CEILING, HEIGHT_ROOM, LEAST_NOISE
from jaxmixed.smoothing.layout import FAINT
from jaxmixed.smoothing.strengths import Doubt
from jaxmixed.smoothing.unseen import Gap, long_gaps, wandering

# In rows. It is about as weak as the prior that σ² was tuned under, but steep toward zero.
NOISE_STRENGTH = 2.0
TESTED_SHAPES = 6


def assemble(
    guess: Guess, doubt: Doubt, rows: Rows, weight_scale: float, reml: bool
) -> tuple[Model, Estimates]:
    """`rows` are all of this process's, and `weight_scale` the geometric mean of the user's weights."""
    layout, sweep, sketch = guess.layout, guess.sweep, guess.layout.sketch
    assert guess.free is not None
    unit = sketch.spread**2 * guess.scales.level  # of a variance, for a subject of scale 1
    noise, log_level, n_obs = _noise(guess, doubt, rows)
    noise_var = float(np.exp(log_level)) * unit * weight_scale
    floor = n_obs * LEAST_NOISE**2 * unit * weight_scale / NOISE_STRENGTH
    # Maximum likelihood takes what the mean uses up for an absence of noise, so the target makes up for that.
    used = 0.0 if reml else float(sketch.cluster.sum(sweep.used_by_mean.sum()))
    noise_target = max(noise_var * (1 + used / NOISE_STRENGTH), floor)
    target, tangents = (unit * (part + part.mT) / 2 for part in guess.target)
    gaps = long_gaps(layout, rows)
    factor = np.sqrt(unit) * sweep.cov_factor
    room = wandering(gaps, layout.random, factor, layout)
    target, factor = target + room @ room.T, triangular_factor(np.hstack([factor, room]).T).T
    to_user = sketch.coding.to_user(layout.mean)
    model = Model(
        layout.mean,
        layout.random,
        layout.random.size,
        reml,
        mean_penalty=_mean_penalty(guess, to_user, gaps),
        cov_prior=CovariancePrior(guess.free.strength, target, doubt.structure_dof, tangents, CEILING),
        noise=noise,
        noise_prior=NoisePrior(NOISE_STRENGTH, noise_target, doubt.noise),
        robustness=guess.scales.robustness,
        response=sketch.response,
    )
    mean_coef = sketch.spread * to_user @ sweep.mean_coef + sketch.offset * layout.mean.constant
    mean_root = sketch.spread * to_user @ sweep.mean_root
    start = Estimates(mean_coef, factor, noise_var, mean_root, model.rank)
    if guess.stand_ins is None or guess.stand_ins.has_noise:
        return model, start
    return replace(model, noise_prior=None), replace(
        start, noise_var=1.0, dispersion=guess.stand_ins.dispersion
    )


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


def _mean_penalty(guess: Guess, to_user: np.ndarray, gaps: list[Gap]) -> MeanPenalty:
    """Each curve's prior, but flat in its level and in its jump at an anchor."""
    design, sketch = guess.layout.mean, guess.layout.sketch
    flat = np.column_stack([design.basis.constant, *([design.onset] if design.onset else [])])
    contrasts = np.linalg.svd(flat)[0][:, flat.shape[1] :]
    blocks, strength = [], 0.0
    for group, (factor, _) in zip(guess.groups, guess.curve_priors, strict=True):
        fitted = np.column_stack([guess.sweep.mean_coef[design.curve(curve)] for curve in group])
        room = wandering(gaps, design.basis, fitted / np.sqrt(len(group)), guess.layout)
        factor = np.column_stack([factor, room])
        if group == (0,):
            factor = np.column_stack([factor, _height_room(guess)])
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


def _height_room(guess: Guess) -> np.ndarray:
    """The mean's shape, times a multiple of the standard deviation of the subjects' weights on it."""
    basis = guess.layout.mean.basis
    of_subjects = (
        guess.layout.random(np.clip(basis.centres(), basis.low, basis.high)) @ guess.sweep.cov_factor
    )
    coef = guess.sweep.mean_coef[: basis.size]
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
