"""From tuned hyperparameters to a model in the user's units, with estimates to start its fit from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.model.covariance import CovariancePrior, Unstructured
from jaxmixed.model.model import Level, MeanPenalty, Model, NoisePrior
from jaxmixed.model.noise import CONSTANT_NOISE, BaselineNoise, ChangingNoise, Noise
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import ROWS_PER_BATCH
from jaxmixed.selection.smoothing.gaps import Gap, gap_factor, long_gaps
from jaxmixed.selection.smoothing.layout import FAINT
from jaxmixed.selection.smoothing.priors import CEILING, HEIGHT_SDS, LEAST_NOISE
from jaxmixed.selection.smoothing.state import State
from jaxmixed.selection.smoothing.strengths import Uncertainty

# In rows. It is about as weak as the prior that σ² was tuned under, but steep toward zero.
NOISE_STRENGTH = 2.0
TESTED_SHAPES = 6


def assemble(state: State, uncertainty: Uncertainty, reml: bool) -> tuple[Model, Estimates]:
    """The model of a state whose covariances are free, and that state as its estimates."""
    layout, subsample, evidence = state.layout, state.layout.subsample, state.evidence
    # Of a variance at each level. The innermost one and the noise are those of a curve of scale 1.
    units = subsample.spread**2 * np.append(np.ones(len(state.levels) - 1), state.scales.level)
    noise, log_level, n_obs = _noise(state, uncertainty.noise_dof)
    weight_scale = subsample.study.sample.weight_scale
    noise_var = float(np.exp(log_level) * units[-1] * weight_scale)
    floor = float(n_obs * LEAST_NOISE**2 * units[-1] * weight_scale / NOISE_STRENGTH)
    # Maximum likelihood takes what the mean uses up for an absence of noise, so the target makes up for that.
    used = 0.0 if reml else float(subsample.cluster.sum(evidence.row_terms.mean_leverage.sum()))
    noise_target = max(noise_var * (1 + used / NOISE_STRENGTH), floor)
    gaps, to_user = long_gaps(layout), subsample.coding.to_user(layout.mean)
    levels, factors = [], []
    for level, basis, unit, dof in zip(
        state.levels, layout.bases, units, uncertainty.structure_dofs, strict=True
    ):
        target, jacobian = (unit * (part + part.mT) / 2 for part in level.process.cov_and_jacobian)
        factor = np.sqrt(unit) * level.factor
        in_gaps = gap_factor(gaps, basis, factor, layout)
        prior = CovariancePrior(level.strength, target + in_gaps @ in_gaps.T, dof, jacobian, CEILING)
        levels.append(Level(basis, Unstructured(prior=prior)))
        factors.append(triangular_factor(np.hstack([factor, in_gaps]).T).T)
    model = Model(
        layout.mean,
        tuple(levels),
        reml,
        mean_penalty=_mean_penalty(state, to_user, gaps),
        noise=noise,
        noise_prior=NoisePrior(NOISE_STRENGTH, noise_target, uncertainty.log_noise_var),
        robustness=state.scales.robustness,
        response=subsample.study.response,
    )
    mean_coef = subsample.spread * to_user @ evidence.coef + subsample.offset * layout.mean.constant
    mean_root = subsample.spread * to_user @ evidence.root
    start = Estimates(mean_coef, tuple(factors), noise_var, mean_root, tuple(map(len, factors)))
    if state.sites is None or state.sites.has_noise:
        return model, start
    return replace(model, noise_prior=None), replace(start, noise_var=1.0, family=state.sites.family)


def _noise(state: State, dof: float) -> tuple[Noise, float, float]:
    """The noise, the mean of its log variance over the rows, and their number."""
    layout, coef, subsample = state.layout, state.log_noise[0], state.layout.subsample
    times, baseline, sums = subsample.study.rows.time, subsample.baseline, np.zeros(2)
    for at in np.split(times, range(ROWS_PER_BATCH, len(times), ROWS_PER_BATCH)):
        shares = np.ones(len(at)) if baseline is None else 1 - baseline.share(at)
        sums += shares @ layout.noise(at) @ coef, shares.sum()
    total, n_obs = subsample.cluster.sum(sums)
    noise: Noise = CONSTANT_NOISE
    if state.noise_change:
        noise = ChangingNoise(layout.noise, coef - total / n_obs, dof)
    if baseline is not None:
        time = np.array(baseline.visit.time)
        left, added = baseline.noise(time)
        ratio = left + added / subsample.spread**2 / np.exp(layout.noise(time) @ coef)
        noise = BaselineNoise(noise, baseline.visit, float(ratio), baseline.exactness)
    return noise, total / n_obs, n_obs


def _mean_penalty(state: State, to_user: np.ndarray, gaps: list[Gap]) -> MeanPenalty:
    """Each curve's prior, but flat in its level."""
    design, subsample = state.layout.mean, state.layout.subsample
    contrasts = np.linalg.svd(design.basis.constant[:, None])[0][:, 1:]
    blocks, strength = [], 0.0
    for group, process in zip(state.groups, state.curves, strict=True):
        fitted = np.column_stack([state.evidence.coef[design.curve(curve)] for curve in group])
        in_gaps = gap_factor(gaps, design.basis, fitted / np.sqrt(len(group)), state.layout)
        factor = np.column_stack([process.factor, in_gaps])
        if group == (0,):
            factor = np.column_stack([factor, _height_factor(state)])
        axes, sds, _ = np.linalg.svd(contrasts.T @ factor, full_matrices=False)
        sds *= subsample.spread * np.sqrt(subsample.study.sample.n_subjects)
        if group == (0,) and len(sds):
            strength = float(1 / np.sum(sds**2))
        for curve in group:
            blocks.append(np.zeros((len(sds), design.size)))
            blocks[-1][:, design.curve(curve)] = (contrasts @ axes / sds).T
    root, curves = np.vstack(blocks), slice(design.basis.size * design.n_curves)
    root[:, curves] = root[:, curves] @ np.linalg.inv(to_user[curves, curves])
    return MeanPenalty(strength, root, _tested_shapes(state) if design.n_curves > 1 else None)


def _height_factor(state: State) -> np.ndarray:
    """The mean's shape, times a multiple of the standard deviation of the subjects' weights on it."""
    basis = state.layout.mean.basis
    centres = np.clip(basis.centres(), basis.low, basis.high)
    levels = zip(state.layout.bases, state.levels, strict=True)
    of_subjects = np.hstack([own(centres) @ level.factor for own, level in levels])
    coef = state.evidence.coef[: basis.size]
    coef = coef - coef.mean()
    weights = coef @ of_subjects / (coef @ coef + FAINT**2 * basis.size)
    return HEIGHT_SDS * np.linalg.norm(weights) * coef


def _tested_shapes(state: State) -> np.ndarray:
    """The smoothest curves on the clock. They are fixed, so that tuning cannot affect a test's level."""
    layout, reading = state.layout, state.curves[0].places.reading
    if layout.mean.basis.periodic:
        order = np.arange(min(TESTED_SHAPES + 1, len(reading)))
        return np.cos(2 * np.pi * np.outer(reading, (order + 1) // 2) - np.pi / 2 * (order % 2))
    shapes = legendre.legvander(
        2 * reading - 1, min(TESTED_SHAPES, len(reading) - bool(layout.mean.onset)) - 1
    )
    basis = layout.mean.basis
    return shapes - np.outer(1 - layout.onset(basis), layout.at_baseline(basis) @ shapes)
