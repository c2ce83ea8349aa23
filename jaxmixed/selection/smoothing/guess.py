"""A value for everything that `smooth` tunes, with its posterior density and that density's slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions, vech_size
from jaxmixed.model.robustness import Robustness
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.hierarchy import (
    CEILING,
    EFFECT,
    LEAST_NOISE,
    NOISE_LEVEL,
    SUBJECTS,
    Places,
    cov_and_slopes,
)
from jaxmixed.selection.smoothing.layout import Layout
from jaxmixed.selection.smoothing.mean_posterior import MeanPosterior
from jaxmixed.selection.smoothing.sweep import StandIns, Sweep

WIDE = 1e3  # the prior standard deviation of a constant effect, which is flat in the final fit


class Scales(NamedTuple):
    """Each subject's, whose prior is `level` times that of `robustness`."""

    values: np.ndarray
    robustness: Robustness | None = None
    level: float = 1.0


class FreeCov(NamedTuple):
    """Γ = factor factorᵀ, held to its structure by the weight of `strength` subjects."""

    factor: np.ndarray
    strength: float


class Setting(NamedTuple):
    """What the priors take from a first estimate of the curves. It changes only between ascents."""

    subjects: Places
    curves: Places
    mean_prior: np.ndarray
    effect_room: np.ndarray  # a covariance that is added to each effect's
    noise_changes: np.ndarray


@dataclass(frozen=True, eq=False)
class Guess:
    """Hyperparameters are in prior standard deviations from their prior means."""

    layout: Layout
    setting: Setting
    structure: np.ndarray  # of the subjects' curves
    curves: np.ndarray  # a row for the mean, and one for each varying term
    noise: np.ndarray  # its level, then its changes
    noise_change: float  # their size; 0 for constant noise
    scales: Scales
    trust: np.ndarray
    free: FreeCov | None = None
    stand_ins: StandIns | None = None

    @lazy
    def target(self) -> tuple[np.ndarray, np.ndarray]:
        """The structured Γ, and its slopes."""
        return cov_and_slopes(SUBJECTS, self.structure, self.setting.subjects)

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The curves that each row of `curves` governs."""
        return ((0,), *self.layout.sketch.coding.terms)

    @lazy
    def curve_priors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group, a triangular factor of its curves' covariance, and that covariance's slopes."""
        found = []
        for number, standard in enumerate(self.curves):
            prior = EFFECT if number else self.setting.mean_prior
            cov, slopes = cov_and_slopes(prior, standard, self.setting.curves)
            found.append((np.linalg.cholesky(cov + self.setting.effect_room * bool(number)), slopes))
        return found

    @lazy
    def log_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the log noise variance, and their slopes in `noise`."""
        changes = self.noise_change * self.setting.noise_changes
        linear = np.column_stack([np.full(len(changes), 2 * NOISE_LEVEL[1]), changes])
        unbounded = 2 * NOISE_LEVEL[0] + linear @ self.noise
        coef = np.logaddexp(unbounded, 2 * np.log(LEAST_NOISE))
        return coef, np.exp(unbounded - coef)[:, None] * linear

    @lazy
    def mean_factor(self) -> np.ndarray:
        """Of the prior covariance of β."""
        design = self.layout.mean
        whole = WIDE * np.eye(design.size)
        for group, (factor, _) in zip(self.groups, self.curve_priors, strict=True):
            for curve in group:
                whole[design.curve(curve), design.curve(curve)] = factor
        return whole

    @lazy
    def cov_factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.target[0]) if self.free is None else self.free.factor

    @lazy
    def sweep(self) -> Sweep:
        noise, scales = self.log_noise[0], self.scales.values
        return Sweep(
            self.layout, self.cov_factor, self.mean_factor, noise, scales, self.trust, self.stand_ins
        )

    def mean_curve(self, times: np.ndarray) -> np.ndarray:
        return self.layout.mean.basis(times) @ self.sweep.mean.coef[self.layout.mean.curve(0)]

    @lazy
    def cost(self) -> float:
        """−2 log of the posterior density, but for a constant."""
        total = self.sweep.deviance + self.cov_cost + np.sum(self.curves**2) + self.noise @ self.noise
        values, robustness, level = self.scales
        if robustness is not None:
            sketch = self.layout.sketch
            total += sketch.cluster.sum(robustness.scale_deviance(values / level, sketch.rows.index.sizes))
            total += sketch.n_obs * np.log(level)
        return float(total)

    @property
    def cov_cost(self) -> float:
        """The part of it that is the prior of Γ."""
        total = np.sum(self.structure**2)
        if self.free is not None:
            ratios = self._target_over_cov[0]
            down, up = ratios - np.log(ratios) - 1, 1 / ratios + np.log(ratios) - 1
            total += self.free.strength * np.sum((1 - CEILING) * down + CEILING * up)
        return float(total)

    @lazy
    def _target_over_cov(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and axes of the target, where Γ is I."""
        root = np.linalg.solve(self.cov_factor, np.linalg.cholesky(self.target[0]))
        axes, sizes, _ = np.linalg.svd(root)
        return sizes**2, axes

    def tangents(self) -> np.ndarray:
        """(vech size, hyperparameters): how the sweep's D moves with `structure`."""
        inverse, (rows, cols) = np.linalg.inv(self.cov_factor), vech_indices(self.layout.random.size)
        return (inverse @ self.target[1] @ inverse.T)[:, rows, cols].T

    def through(self, to_cov: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and curvature in (y, `noise`), where D is to_cov @ y or y; with `noise`'s prior."""
        (gradient, curvature), k = self.sweep.slopes, len(self.noise)

        def changed(array: np.ndarray) -> np.ndarray:
            in_cov = array[..., :-k] if to_cov is None else array[..., :-k] @ to_cov
            return np.concatenate([in_cov, array[..., -k:] @ self.log_noise[1]], axis=-1)

        gradient, curvature = changed(gradient), changed(changed(curvature).T)
        gradient[-k:] += 2 * self.noise
        curvature[-k:, -k:] += 2 * np.eye(k)
        return gradient, curvature

    def variance_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The cost's gradient and curvature in (`structure`, `noise`); if Γ is free, (vech D, `noise`)."""
        gradient, curvature = self.through(self.tangents() if self.free is None else None)
        self.add_cov_prior(gradient, curvature)
        return gradient, curvature

    @property
    def n_cov_steps(self) -> int:
        return len(self.structure) if self.free is None else vech_size(self.layout.random.size)

    def add_cov_prior(self, gradient: np.ndarray, curvature: np.ndarray) -> None:
        """To slopes that begin with those in `structure` or in vech D."""
        own, m = np.arange(self.n_cov_steps), self.layout.random.size
        if self.free is None:
            gradient[own] += 2 * self.structure
            curvature[own, own] += 2
            return
        held, (ratios, axes) = self.free.strength * vech_multiplicity(m), self._target_over_cov
        pulls = (1 - CEILING) * (1 - ratios) + CEILING * (1 / ratios - 1)
        gradient[own] += held * (axes * pulls @ axes.T)[vech_indices(m)]
        curvature[own, own] += held

    def curve_slopes(self, posterior: MeanPosterior | None = None) -> list[tuple[np.ndarray, np.ndarray]]:
        """The same in each row of `curves`. The standard coding leaves little coupling between curves."""
        found, posterior = [], posterior or self.sweep.mean
        for group, standard, (factor, slopes) in zip(
            self.groups, self.curves, self.curve_priors, strict=True
        ):
            inverse = np.linalg.inv(factor)
            white, gradient, curvature = inverse @ slopes @ inverse.T, 2 * standard, 2 * np.eye(len(standard))
            for at in map(self.layout.mean.curve, group):
                seen, mean = white @ posterior.white_information[at, at], posterior.white_coef[at]
                gradient = gradient + np.trace(seen, axis1=1, axis2=2) - white @ mean @ mean
                curvature += np.tensordot(seen, seen, ((1, 2), (2, 1)))
            found.append((gradient, curvature))
        return found

    def moved(self, variance_step: np.ndarray, curve_steps: list[np.ndarray], scales: Scales) -> Guess:
        in_cov, in_noise = np.split(variance_step, [-len(self.noise)])
        new = self.with_cov_step(in_cov)
        return replace(new, curves=self.curves + curve_steps, noise=self.noise + in_noise, scales=scales)

    def with_cov_step(self, step: np.ndarray) -> Guess:
        if self.free is None:
            return replace(self, structure=self.structure + step)
        logs, axes = np.linalg.eigh(step[vech_positions(self.layout.random.size)])
        return replace(
            self, free=self.free._replace(factor=self.free.factor @ axes * np.exp(logs / 2) @ axes.T)
        )
