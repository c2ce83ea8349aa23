"""The formulas of `conditioning.py` under the accelerator plan: on the device, in one round trip."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.params import Array
from jaxmixed.estimation.problem.gram_schmidt import inverse_transpose, orthogonalize
from jaxmixed.estimation.problem.kernel import Shape
from jaxmixed.estimation.problem.tiles import COPIES, FEWEST_ROWS, FlatRows, Lanes, PlacedRows, Tile
from jaxmixed.estimation.problem.wide_kernel import WIDE_ENOUGH
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows, Schedule
from jaxmixed.model.tables import BasisTable, DesignTable, padded_to
from jaxmixed.runtime.lockstep import fetch
from jaxmixed.runtime.plan import first_device, most_lanes, power_of_two
from jaxmixed.runtime.programs import Program

# Rows to predict in one call. More would add little speed, and the last call's padding would grow.
MOST_TARGETS = 1 << 18


class _Curves(NamedTuple):
    """A model with its estimates, padded."""

    mean: DesignTable
    random: BasisTable
    mean_coef: Array
    mean_root: Array
    cov_factor: Array
    noise_sd: Array

    def designs(self, time: Array, covariates: Array | None) -> tuple[Array, Array]:
        return self.mean(time, covariates), jnp.tensordot(self.cov_factor.T, self.random(time), 1)


class _Solved(NamedTuple):
    inverse: Array  # (k, k, subjects): T⁻ᵀ
    carried: Array  # (k, q + 1, subjects): [B c]


@Program
def _solve(flat: FlatRows, lanes: Lanes, curves: _Curves, *, length: int) -> tuple[_Solved, Array, Array]:
    """Also each subject's effects, and its squared distance from the mean."""
    tile = lanes.gather(flat, length)
    design, loadings = curves.designs(tile.time, tile.covariates)
    residual, k = tile.value - jnp.tensordot(curves.mean_coef, design, 1), len(loadings)
    columns = jnp.concatenate([loadings, design, residual[None]]) * (tile.root / curves.noise_sd)
    prior = jnp.broadcast_to(jnp.eye(len(columns), k)[..., None], (len(columns), k, len(lanes.sizes)))
    factor, rest = orthogonalize(jnp.concatenate([columns, prior], axis=1), k)
    inverse = inverse_transpose(factor[:, :k])
    effects = curves.cov_factor @ jnp.sum(inverse * factor[:, -1:], axis=0)
    return _Solved(inverse, factor[:, k:]), effects, jnp.sum(rest[-1] ** 2, axis=0)


@Program
def _predict(
    curves: _Curves, time: Array, covariates: Array | None, solved: _Solved | None, lane: Array | None
) -> Array:
    """Estimates, and their variances from γ and from β. Without `solved`, for subjects without rows."""
    design, a = curves.designs(time, covariates)
    estimate = curves.mean_coef @ design
    if solved is not None and lane is not None:
        inverse, carried = (jnp.take(array, lane, axis=-1, mode="clip") for array in solved)
        a = jnp.sum(inverse * a, axis=1)
        moved = jnp.sum(a[:, None] * carried, axis=0)
        estimate, design = estimate + moved[-1], design - moved[:-1]
    return jnp.stack([estimate, jnp.sum(a**2, axis=0), jnp.sum((curves.mean_root.T @ design) ** 2, axis=0)])


@dataclass(frozen=True, eq=False)
class WideConditioner:
    model: Model
    estimates: Estimates

    def effects(self, evidence: Rows) -> np.ndarray:
        m = self.model.random.size
        effects = np.zeros((evidence.n_subjects, m))
        found = [(tile.subjects, own) for tile, _, own, _ in self._solved(evidence, evidence)]
        for subjects, own in fetch(found):
            effects[subjects] = own[:m, : len(subjects)].T
        return effects

    def given(self, evidence: Rows, targets: Schedule, derivative: int) -> tuple[np.ndarray, ...]:
        """Estimates, their variances from γ and from β, and the subjects' distances."""
        curves, distances, answers = self._curves(derivative, evidence.n_subjects), [], []
        for tile, solved, _, own in self._solved(evidence, targets):
            distances.append((tile.subjects, own))
            answers += _answers(tile.device, curves, targets, *targets.index.rows_of(tile.subjects), solved)
        distances, answers = fetch((distances, answers))
        distance = np.zeros(evidence.n_subjects)
        for subjects, own in distances:
            distance[subjects] = own[: len(subjects)]
        estimate, variance, mean_var = _in_order(answers, len(targets.time))
        if evidence.scales is not None:
            variance *= evidence.scales[targets.subject]
        return estimate, variance, mean_var, distance

    def prior(self, targets: Schedule, derivative: int) -> list[np.ndarray]:
        """Estimates and their two variances, for subjects without rows."""
        rows = np.arange(len(targets.time))
        return _in_order(
            fetch(_answers(first_device(), self._curves(derivative, 0), targets, rows)), len(rows)
        )

    def _solved(self, evidence: Rows, wanted: Schedule) -> Iterator[tuple[Tile, _Solved, Array, Array]]:
        """For the subjects that have rows in `wanted`."""
        subjects, curves = np.flatnonzero(wanted.index.sizes), self._curves(0, evidence.n_subjects)
        k, placed = len(curves.cov_factor), PlacedRows.of(evidence, self.model.noise, subjects)
        for tile in placed.tiles(subjects, WIDE_ENOUGH, k + len(curves.mean_coef) + 1, more_rows=k):
            lanes = tile.lanes._replace(scales=None)  # unused, and would be compiled for
            solved, effects, distances = _solve(tile.device, tile.rows, lanes, curves, length=tile.length)
            yield tile, solved, effects, distances

    def _curves(self, derivative: int, n_subjects: int) -> _Curves:
        model, estimates = self.model, self.estimates
        shape = Shape.of(model.random.size, model.mean.size, model.random.size, n_subjects)
        m, q = shape.random, shape.mean - 1
        return _Curves(
            model.mean.table(q, derivative),
            model.random.table(m, derivative),
            padded_to(estimates.mean_coef, q),
            padded_to(estimates.mean_root, q, q),
            padded_to(estimates.cov_factor, m, m),
            np.sqrt(estimates.noise_var),
        )


def _answers(
    device: Any,
    curves: _Curves,
    targets: Schedule,
    rows: np.ndarray,
    lanes: np.ndarray | None = None,
    solved: _Solved | None = None,
) -> list[tuple[np.ndarray, Array]]:
    """Pairs of row numbers and what `_predict` makes of them. `lanes` are the rows' subjects in `solved`."""
    k, q, answers = len(curves.cov_factor), len(curves.mean_coef), []
    step = min(
        power_of_two(len(rows), FEWEST_ROWS), MOST_TARGETS, most_lanes((k + COPIES) * (k + q), [device])
    )
    for start in range(0, len(rows), step):
        at = rows[start : start + step]
        time = padded_to(targets.time[at].astype(np.float64), step, value=targets.time[at[0]])
        covariates = targets.covariates
        if covariates is not None:
            covariates = padded_to(covariates[at].T, covariates.shape[1], step)
        lane = None if lanes is None else padded_to(lanes[start : start + step], step)
        answers.append((at, _predict(device, curves, time, covariates, solved, lane)))
    return answers


def _in_order(answers: list[tuple[np.ndarray, np.ndarray]], n_rows: int) -> list[np.ndarray]:
    columns = [np.empty(n_rows) for _ in range(3)]
    for at, answer in answers:
        for column, part in zip(columns, answer, strict=True):
            column[at] = part[: len(at)]
    return columns
