"""A value for everything that `smooth` tunes, with the objective there and its derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.estimation.fitted.weighing import LeftOut
from jaxmixed.model.robustness import Robustness
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.covariances import LevelCov, Process
from jaxmixed.selection.smoothing.evidence import Evidence
from jaxmixed.selection.smoothing.layout import Layout
from jaxmixed.selection.smoothing.priors import LEAST_NOISE, NOISE_LEVEL

WIDE = 1e3  # the prior standard deviation of a constant effect, which is flat in the final fit


class Scales(NamedTuple):
    """Each innermost unit's scale. Their prior is `level` times that of `robustness`."""

    values: np.ndarray
    robustness: Robustness | None = None
    level: float = 1.0


class TuningSites(NamedTuple):
    """A normal value for each row of a family or under censoring, on the standard scale."""

    value: np.ndarray
    extra: np.ndarray  # its variance, besides the noise's if there is any
    has_noise: bool
    family: tuple[float, ...]  # its parameters


@dataclass(frozen=True, eq=False)
class State:
    """The parameters are each level's, then the noise's, then each of the mean's processes'.

    The scales, the rows' robust weights and the noise's changes describe single curves. They are tuned on
    one level, with all inner curves pooled, and stay as they are once there are more.
    """

    layout: Layout
    levels: tuple[LevelCov, ...]  # from the subjects inward
    curves: tuple[Process, ...]  # the prior of the mean, and of each varying term
    noise: np.ndarray  # its level, then its changes, in prior standard deviations
    noise_change: float  # the size of those changes; 0 for constant noise
    noise_shapes: np.ndarray  # a factor of their prior at size 1
    scales: Scales
    robust_weights: np.ndarray  # of each row
    sites: TuningSites | None = None

    @property
    def pooled(self) -> bool:
        """Whether there is one level, so that what describes single curves is tuned too."""
        return len(self.levels) == 1

    @property
    def n_noise(self) -> int:
        """The number of leading entries of `noise` that are tuned."""
        return len(self.noise) if self.noise_change and self.pooled else 1

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The curves of the mean's design that each of `curves` governs."""
        return ((0,), *self.layout.subsample.coding.terms)

    @lazy
    def log_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the log noise variance, and their Jacobian in `noise`."""
        changes = self.noise_change * self.noise_shapes
        linear = np.column_stack([np.full(len(changes), 2 * NOISE_LEVEL[1]), changes])
        unbounded = 2 * NOISE_LEVEL[0] + linear @ self.noise
        coef = np.logaddexp(unbounded, 2 * np.log(LEAST_NOISE))
        return coef, np.exp(unbounded - coef)[:, None] * linear

    @lazy
    def _ordinary_var(self) -> np.ndarray:
        """The part of a row's noise variance that is tuned, at weight 1."""
        return np.exp(self.layout.noise_design @ self.log_noise[0]) * self.layout.subsample.baseline_noise[0]

    @lazy
    def noise_var(self) -> np.ndarray:
        """Each row's noise variance, at its full robust weight."""
        weights, added = self.layout.subsample.rows.weights, self.layout.subsample.baseline_noise[1]
        return (self._ordinary_var + added) / (1.0 if weights is None else weights)

    @lazy
    def row_var(self) -> np.ndarray:
        """The variance that each row or its site has in the evidence."""
        if self.sites is None:
            return self.noise_var / self.robust_weights
        return self.sites.has_noise * self.noise_var + self.sites.extra

    @lazy
    def mean_factor(self) -> np.ndarray:
        """A factor of the prior covariance of β."""
        design = self.layout.mean
        whole = WIDE * np.eye(design.size)
        for group, process in zip(self.groups, self.curves, strict=True):
            for curve in group:
                whole[design.curve(curve), design.curve(curve)] = process.factor
        return whole

    @lazy
    def evidence(self) -> Evidence:
        factors = [level.factor for level in self.levels]
        value = (self.sites or self.layout.subsample.rows).value
        return Evidence(self.layout, factors, self.mean_factor, value, self.row_var, self.scales.values)

    def mean_curve(self, times: np.ndarray) -> np.ndarray:
        return self.layout.mean.basis(times) @ self.evidence.coef[self.layout.mean.curve(0)]

    @lazy
    def cost(self) -> float:
        """The objective: −2 log of the posterior density, but for a constant."""
        total = (
            self.evidence.deviance + sum(level.penalty[0] for level in self.levels) + self.noise @ self.noise
        )
        total += sum(process.standard @ process.standard for process in self.curves)
        (values, robustness, level), subsample = self.scales, self.layout.subsample
        if robustness is not None:
            sizes = subsample.sizes
            total += subsample.cluster.sum(
                robustness.scale_deviance(values / level, sizes) + sizes.sum() * np.log(level)
            )
        if subsample.baseline is not None:  # exact rows have no residuals, so their variance must not count
            total -= subsample.cluster.sum(subsample.exact @ np.log(self.noise_var))
        return float(total)

    @lazy
    def _noise_jacobian(self) -> np.ndarray:
        """The Jacobian of the logarithm of `row_var` in the noise's parameters."""
        jacobian = self.layout.noise_design @ self.log_noise[1][:, : self.n_noise]
        if (subsample := self.layout.subsample).baseline is not None:
            jacobian *= (self._ordinary_var / (self._ordinary_var + subsample.baseline_noise[1]))[:, None]
        return jacobian if self.sites is None else jacobian * (1 - self.sites.extra / self.row_var)[:, None]

    @lazy
    def deviance_gradient(self) -> np.ndarray:
        """The evidence's gradient in each level's vech D, and then in the noise's parameters."""
        gradient, subsample = self.evidence.gradient(self._noise_jacobian), self.layout.subsample
        if subsample.baseline is not None:
            gradient[-self.n_noise :] -= subsample.cluster.sum(subsample.exact @ self._noise_jacobian)
        return gradient

    @lazy
    def deviance_hessian(self) -> np.ndarray:
        return self.evidence.hessian(self._noise_jacobian)

    @lazy
    def _chain(self) -> np.ndarray | None:
        """The Jacobian of those arguments in the parameters; None once they are the parameters."""
        if self.levels[0].free is not None:
            return None
        return block_diagonal([*(level.jacobian for level in self.levels), np.eye(self.n_noise)])

    @lazy
    def _in_curves(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The cost's gradient and Hessian in each of `curves`, which the standard coding hardly couples."""
        gradients, hessians, evidence = [], [], self.evidence
        for group, process in zip(self.groups, self.curves, strict=True):
            white = process.white_jacobian
            gradients.append(2 * process.standard)
            hessians.append(2 * np.eye(len(white)))
            for at in map(self.layout.mean.curve, group):
                seen, mean = white @ evidence.white_information[at, at], evidence.white_coef[at]
                gradients[-1] += np.trace(seen, axis1=1, axis2=2) - white @ mean @ mean
                hessians[-1] += np.tensordot(seen, seen, ((1, 2), (2, 1)))
        return gradients, hessians

    def gradient(self) -> np.ndarray:
        """The cost's gradient in the parameters."""
        of_rows = self.deviance_gradient if self._chain is None else self.deviance_gradient @ self._chain
        of_priors = [*(level.penalty[1] for level in self.levels), 2 * self.noise[: self.n_noise]]
        return np.concatenate([of_rows + np.concatenate(of_priors), *self._in_curves[0]])

    def hessian(self, of_rows: np.ndarray) -> np.ndarray:
        """A positive definite approximation of the cost's Hessian, given a `deviance_hessian`."""
        of_rows = of_rows if self._chain is None else self._chain.T @ of_rows @ self._chain
        of_priors = [*(level.penalty[2] for level in self.levels), np.full(self.n_noise, 2.0)]
        return block_diagonal([of_rows + np.diag(np.concatenate(of_priors)), *self._in_curves[1]])

    def moved(self, step: np.ndarray, scales: Scales) -> State:
        ends = np.cumsum([*(level.n_params for level in self.levels), self.n_noise])
        *in_levels, in_noise, in_curves = np.split(step, ends)
        return replace(
            self,
            levels=tuple(map(LevelCov.moved, self.levels, in_levels)),
            curves=tuple(map(Process.moved, self.curves, np.split(in_curves, len(self.curves)))),
            noise=self.noise + np.append(in_noise, np.zeros(len(self.noise) - len(in_noise))),
            scales=scales,
        )

    def left_out(self) -> LeftOut:
        """Each row against its prediction from the others, with the mean, too, fitted without it."""
        rows, terms, (scales, _, level) = self.layout.subsample.rows, self.evidence.row_terms, self.scales
        precision = np.maximum(terms.precision - terms.mean_leverage, 1e-12)
        return LeftOut(
            rows.subject,
            terms.residual / precision * np.sqrt(self.row_var * scales[rows.subject]),
            level * self.row_var * np.maximum(1 / precision - 1, 0),
            level * self.noise_var,
            self.robust_weights,
            self.evidence.distances[0, rows.subject] / level,
            self.layout.subsample.sizes[rows.subject],
        )
