"""Subjects' curves given their rows: Gaussian conditioning in square-root form, batched over subjects.

With γ = L e and e ~ N(0, I), one QR of [[Z L, F, x − F β] / σ; [I, 0, 0]] gives a triangle T and columns
B, c. For a = T⁻ᵀ Lᵀ z, the curve at a row (f, z) is f β + a·c, with error variance ‖a‖² + d Cov(β) dᵀ,
where d = f − aᵀ B. That is Henderson's prediction error, and it needs no inverse of Γ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmixed.linalg import triangular_factor
from jaxmixed.model.model import Model
from jaxmixed.problem.batches import ROWS_PER_BATCH, RowIndex, Rows, make_batch
from jaxmixed.results.records import Estimates
from jaxmixed.threads import parallel_map, serial_blas


class Targets(NamedTuple):
    """Rows at which curves are wanted."""

    subject: np.ndarray  # codes among the conditioning rows
    time: np.ndarray
    covariates: np.ndarray | None  # encoded


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows to condition on, with the user's weights."""

    rows: Rows

    @cached_property
    def index(self) -> RowIndex:
        return self.rows.by_subject()


@dataclass(frozen=True, eq=False)
class Conditioner:
    model: Model
    estimates: Estimates

    @cached_property
    def _factor(self) -> np.ndarray:
        """L without the columns that are zero."""
        factor = self.estimates.cov_factor
        return factor[:, : max(1, np.count_nonzero(factor.any(axis=0)))]

    def _triangles(self, evidence: Evidence, subjects: np.ndarray, length: int) -> np.ndarray:
        """[T⁻¹ B c] of each subject, (subjects, k, k + q + 1)."""
        model, k = self.model, self._factor.shape[1]
        batch = make_batch(evidence.rows, evidence.index, subjects, length)
        design = model.mean(batch.time, batch.covariates)
        stacked = np.zeros((len(subjects), length + k, k + design.shape[-1] + 1))
        stacked[:, :length, :k] = model.random(batch.time) @ self._factor
        stacked[:, :length, k:-1] = design
        stacked[:, :length, -1] = batch.value - design @ self.estimates.mean_coef
        shape = 1.0 if model.noise_shape is None else model.noise_shape(batch.time)
        stacked[:, :length] *= (batch.root / np.sqrt(self.estimates.noise_var * shape))[..., None]
        stacked[:, length:, :k] = np.eye(k)
        triangles = triangular_factor(stacked)[:, :k]
        triangles[..., :k] = np.linalg.inv(triangles[..., :k])
        return triangles

    def effects(self, evidence: Evidence) -> np.ndarray:
        """The BLUPs γ_i, (subjects, m)."""
        k = self._factor.shape[1]
        effects = np.zeros((evidence.rows.n_subjects, len(self._factor)))

        def fill(part: tuple[np.ndarray, int]) -> None:
            triangles = self._triangles(evidence, *part)
            effects[part[0]] = (
                np.einsum("sjk,sk->sj", triangles[..., :k], triangles[..., -1]) @ self._factor.T
            )

        with serial_blas():
            list(parallel_map(fill, evidence.index.similar_lengths(np.flatnonzero(evidence.index.sizes))))
        return effects

    def curves(
        self, evidence: Evidence, targets: Targets, derivative: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its error variance at each target, whose subject must have rows."""
        k = self._factor.shape[1]
        estimate, variance = np.empty(len(targets.time)), np.empty(len(targets.time))
        wanted = RowIndex.of(targets.subject, evidence.rows.n_subjects)

        def fill(part: tuple[np.ndarray, int]) -> None:
            triangles = self._triangles(evidence, *part)
            rows, owners = wanted.rows_of(part[0])
            for start in range(0, len(rows), ROWS_PER_BATCH // 4):
                piece = slice(start, start + ROWS_PER_BATCH // 4)
                at, own = rows[piece], triangles[owners[piece]]
                design, loadings = self._designs(targets, at, derivative)
                a = np.einsum("rj,rjk->rk", loadings, own[..., :k])
                carried = np.einsum("rk,rkc->rc", a, own[..., k:])
                estimate[at] = design @ self.estimates.mean_coef + carried[:, -1]
                variance[at] = _squares(a) + _squares((design - carried[:, :-1]) @ self.estimates.mean_root)

        with serial_blas():
            parts = evidence.index.similar_lengths(np.flatnonzero(wanted.sizes))
            list(parallel_map(fill, parts, threads=len(targets.time) > ROWS_PER_BATCH))
        return estimate, variance

    def prior_curves(self, targets: Targets, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The same for subjects without rows: the mean curve, with the variance between subjects."""
        estimate, variance = np.empty(len(targets.time)), np.empty(len(targets.time))
        for start in range(0, len(estimate), ROWS_PER_BATCH):
            at = slice(start, start + ROWS_PER_BATCH)
            design, loadings = self._designs(targets, at, derivative)
            estimate[at] = design @ self.estimates.mean_coef
            variance[at] = _squares(loadings) + _squares(design @ self.estimates.mean_root)
        return estimate, variance

    def _designs(
        self, targets: Targets, at: np.ndarray | slice, derivative: int
    ) -> tuple[np.ndarray, np.ndarray]:
        times, covariates = targets.time[at], None if targets.covariates is None else targets.covariates[at]
        return self.model.mean(times, covariates, derivative), self.model.random(
            times, derivative
        ) @ self._factor


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("rk,rk->r", rows, rows)
