"""Subjects' curves given their rows: Gaussian conditioning in square-root form, batched over subjects.

With γ = L e and e ~ N(0, I), one QR of [[Z L, F, x − F β] / σ; [I, 0, 0]] gives a triangle T and columns
B, c. For a = T⁻ᵀ Lᵀ z, the curve at a row (f, z) is f β + a·c, with error variance ‖a‖² + d Cov(β) dᵀ,
where d = f − aᵀ B. That is Henderson's prediction error, and it needs no inverse of Γ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.estimation.fitted.short_subjects import ShortSubjects
from jaxmixed.estimation.fitted.wide_conditioning import WideConditioner
from jaxmixed.estimation.problem.batches import Batch, make_batch
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates, FactoredParams
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows, Schedule
from jaxmixed.runtime.plan import is_accelerated
from jaxmixed.runtime.threads import parallel_map, serial_blas

# NumPy is done with fewer rows long before a device has compiled for them, and JAX need not be started.
FEWEST_ROWS_FOR_A_DEVICE = 20_000


class Conditioned(NamedTuple):
    """Of some columns C, for each subject."""

    triangle: np.ndarray  # (subjects, k, k): T, where e given the rows has covariance (Tᵀ T)⁻¹
    carried: np.ndarray  # (subjects, k, columns): T⁻¹ times this is what the columns, as data, say of e
    whitened: np.ndarray  # (subjects, rows, columns): upper triangular, with cross-products Cᵀ W⁻¹ C


class Residuals(NamedTuple):
    """Of rows from their own subjects' curves."""

    residual: np.ndarray
    leverage: np.ndarray  # the share of a row's value that its curve follows, given β
    mean_var: np.ndarray  # what the uncertainty in β adds to the curve's variance there
    distance: np.ndarray  # of each subject from the mean: squared, Mahalanobis, at scale 1


def condition(
    model: Model,
    params: FactoredParams,
    rows: Rows,
    part: tuple[np.ndarray, int],
    columns: Callable[[Batch, np.ndarray], list[np.ndarray]],
) -> Conditioned:
    """Conditions subjects of scale 1 on their rows. `part` is the subjects and their padded length.

    `columns` makes C, unweighted and in blocks, from the subjects' batch and their random design.
    """
    (subjects, length), factor = part, params.cov_factor
    batch, k = make_batch(rows, model.noise, subjects, length), factor.shape[1]
    random = model.random(batch.time)
    blocks = [random @ factor, *columns(batch, random)]
    stacked = np.zeros((len(subjects), length + k, sum(block.shape[-1] for block in blocks)))
    np.concatenate(blocks, axis=-1, out=stacked[:, :length])
    stacked[:, :length] *= (batch.root / np.sqrt(params.noise_var))[..., None]
    return eliminate(stacked, k)


def eliminate(stacked: np.ndarray, k: int) -> Conditioned:
    """`stacked` is [Z L, C] / σ for each subject, above k rows of zeros."""
    stacked[:, -k:, :k] = np.eye(k)
    reduced = triangular_factor(stacked)
    return Conditioned(reduced[:, :k, :k], reduced[:, :k, k:], reduced[:, k:, k:])


def leading(params: FactoredParams, k: int) -> FactoredParams:
    """With only the first k columns of L, but at least one."""
    return FactoredParams(params.mean_coef, (params.cov_factor[:, : max(1, k)],), params.noise_var)


@dataclass(frozen=True, eq=False)
class Conditioner:
    """Curves under one model and one set of estimates, given any subjects' rows: the `evidence`."""

    model: Model
    estimates: Estimates

    @cached_property
    def _params(self) -> FactoredParams:
        """Without the columns of L that are zero."""
        return leading(self.estimates, int(self.estimates.cov_factor.any(axis=0).sum()))

    def _solved(self, rows: Rows, part: tuple[np.ndarray, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """T⁻¹, [B c] and the squared distance from the mean of each subject."""

        def columns(batch: Batch, random: np.ndarray) -> list[np.ndarray]:
            design = self.model.mean(batch.time, batch.covariates)
            return [design, (batch.value - design @ self.estimates.mean_coef)[..., None]]

        triangle, carried, whitened = condition(self.model, self._params, rows, part, columns)
        return np.linalg.inv(triangle), carried, _squares(whitened[..., -1])

    def maps(self, evidence: Rows, part: tuple[np.ndarray, int]) -> np.ndarray:
        """(subjects, m + q, ...): γ and β, given the rows, are these times standard normals and a 1."""
        (inverse, carried, _), estimates = self._solved(evidence, part), self.estimates
        root = self._params.cov_factor @ inverse
        moved, (n, m, k) = root @ carried, root.shape
        matrix = np.zeros((n, m + len(estimates.mean_coef), k + carried.shape[-1]))
        matrix[:, :m, :k] = (
            root if evidence.scales is None else root * np.sqrt(evidence.scales[part[0], None, None])
        )
        matrix[:, :m, k:-1], matrix[:, :m, -1] = moved[..., :-1] @ estimates.mean_root, moved[..., -1]
        matrix[:, m:, k:] = np.column_stack([-estimates.mean_root, estimates.mean_coef])
        return matrix

    def effects(self, evidence: Rows) -> np.ndarray:
        """The BLUPs γ_i, (subjects, m)."""
        if _on_device(len(evidence.time)):
            return WideConditioner(self.model, self.estimates).effects(evidence)
        effects = np.zeros((evidence.n_subjects, len(self._params.cov_factor)))

        def fill(part: tuple[np.ndarray, int]) -> None:
            if short := ShortSubjects.of(self.model, self._params, evidence, part):
                standard = short.standard_effects()
            else:
                inverse, carried, _ = self._solved(evidence, part)
                standard = np.einsum("sjk,sk->sj", inverse, carried[..., -1])
            effects[part[0]] = standard @ self._params.cov_factor.T

        with serial_blas():
            list(parallel_map(fill, evidence.index.similar_lengths(np.flatnonzero(evidence.index.sizes))))
        return effects

    def curves(self, evidence: Rows, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its error variance at each target, whose subject must have rows."""
        estimate, variance, mean_var, _ = self._given(evidence, targets, derivative)
        if evidence.scales is not None:
            variance *= evidence.scales[targets.subject]
        return estimate, np.add(variance, mean_var, out=variance)

    def residuals(self, rows: Rows) -> Residuals:
        estimate, variance, mean_var, distance = self._given(rows, rows, 0)
        leverage = variance / self.model.noise.variance(self.estimates.noise_var, rows)
        return Residuals(rows.value - estimate, leverage, mean_var, distance)

    def _given(self, evidence: Rows, targets: Schedule, derivative: int) -> tuple[np.ndarray, ...]:
        """Estimates; their variances from γ, at scale 1, and from β; and the subjects' distances."""
        wanted = np.flatnonzero(targets.index.sizes)
        if targets.blend is None and _on_device(len(targets.time) + evidence.index.sizes[wanted].sum()):
            return WideConditioner(self.model, self.estimates).given(evidence, targets, derivative)
        estimate, variance, mean_var = (np.empty(len(targets.time)) for _ in range(3))
        distance = np.zeros(evidence.n_subjects)

        def fill(part: tuple[np.ndarray, int]) -> None:
            rows, owners = targets.index.rows_of(part[0])
            if targets is evidence and (short := ShortSubjects.of(self.model, self._params, evidence, part)):
                *padded, distance[part[0]] = short.at_rows(self.estimates.mean_root)
                real = np.arange(part[1]) < evidence.index.sizes[part[0], None]
                estimate[rows], variance[rows], mean_var[rows] = (array[real] for array in padded)
                return
            inverse, carried, distance[part[0]] = self._solved(evidence, part)
            for start in range(0, len(rows), ROWS_PER_BATCH // 4):
                piece = slice(start, start + ROWS_PER_BATCH // 4)
                at, own = rows[piece], owners[piece]
                design, loadings = self._designs(targets.take(at), derivative)
                a = np.einsum("rj,rjk->rk", loadings, inverse[own])
                moved = np.einsum("rk,rkc->rc", a, carried[own])
                estimate[at] = design @ self.estimates.mean_coef + moved[:, -1]
                variance[at] = _squares(a)
                mean_var[at] = _squares((design - moved[:, :-1]) @ self.estimates.mean_root)

        with serial_blas():
            parts = evidence.index.similar_lengths(wanted)
            list(parallel_map(fill, parts, threads=len(targets.time) > ROWS_PER_BATCH))
        return estimate, variance, mean_var, distance

    def prior_curves(self, targets: Schedule, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The same for subjects without rows: the mean curve, with the variance between subjects."""
        if targets.blend is None and _on_device(len(targets.time)):
            estimate, variance, mean_var = WideConditioner(self.model, self.estimates).prior(
                targets, derivative
            )
            return estimate, variance + mean_var
        estimate, variance = np.empty(len(targets.time)), np.empty(len(targets.time))
        for start in range(0, len(estimate), ROWS_PER_BATCH):
            at = slice(start, start + ROWS_PER_BATCH)
            design, loadings = self._designs(targets.take(at), derivative)
            estimate[at] = design @ self.estimates.mean_coef
            variance[at] = _squares(loadings) + _squares(design @ self.estimates.mean_root)
        return estimate, variance

    def _designs(self, targets: Schedule, derivative: int) -> tuple[np.ndarray, np.ndarray]:
        random = targets.blended(partial(self.model.random, targets.time), derivative)
        mean = targets.blended(partial(self.model.mean, targets.time, targets.covariates), derivative)
        return mean, random @ self._params.cov_factor


def _on_device(n_rows: int) -> bool:
    return n_rows >= FEWEST_ROWS_FOR_A_DEVICE and is_accelerated()


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("rk,rk->r", rows, rows)
