"""Conditioning at one level under the accelerator plan: the elimination on the device, in one round trip."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.elimination import Elimination, conditioned
from jaxmixed.core.params import Array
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
    factor: Array
    noise_sd: Array

    def rows(self, time: Array, covariates: Array | None, value: Array) -> Array:
        """The columns Z, F and the residual from the mean, on the last axis. The other axes are reversed."""
        design = self.mean(time, covariates)
        return jnp.concatenate(
            [self.random(time), design, value - jnp.tensordot(self.mean_coef[None], design, 1)]
        ).T


@Program
def _solve(
    flat: FlatRows, lanes: Lanes, curves: _Curves, *, length: int
) -> tuple[tuple[Array, Array], Array, Array]:
    """Each subject's posterior, as `conditioned` takes it; its effects; and its squared distance."""
    tile = lanes.gather(flat, length)
    rows = curves.rows(tile.time, tile.covariates, tile.value) * (tile.root.T / curves.noise_sd)[..., None]
    subjects = Elimination([rows], factors=[curves.factor])
    posterior = subjects.steps[0].posterior_root, subjects.coefficients[0]
    return posterior, posterior[1][..., -1], jnp.sum(subjects.white[..., -1] ** 2, axis=1)


@Program
def _predict(curves: _Curves, time: Array, covariates: Array | None, posterior: tuple, lane: Array) -> Array:
    """Estimates, and their variances from γ and from β, for rows of the subjects in these lanes."""
    own = (jnp.take(array, lane, axis=0, mode="clip") for array in posterior)
    loadings, rest = (each[:, 0] for each in conditioned(curves.rows(time, covariates, 0.0)[:, None], *own))
    return jnp.stack(
        [-rest[:, -1], jnp.sum(loadings**2, axis=1), jnp.sum((rest[:, :-1] @ curves.mean_root) ** 2, axis=1)],
        1,
    )


@dataclass(frozen=True, eq=False)
class WideConditioner:
    """What `Conditioner` leaves to a device."""

    model: Model
    estimates: Estimates

    def effects(self, evidence: Rows) -> np.ndarray:
        """The BLUPs, (subjects, m)."""
        found = fetch([(tile.subjects, own) for tile, _, own, _ in self._solved(evidence, evidence)])
        return _gathered(found, evidence.n_subjects, self.model.random.size)

    def given(self, evidence: Rows, targets: Schedule, derivative: int) -> tuple[np.ndarray, ...]:
        """Estimates, their variances from γ and from β, and the subjects' distances."""
        curves, distances, answers = self._curves(derivative, evidence.n_subjects), [], []
        for tile, posterior, _, own in self._solved(evidence, targets):
            distances.append((tile.subjects, own))
            answers += _answers(
                tile.device, curves, targets, *targets.index.rows_of(tile.subjects), posterior
            )
        distances, answers = fetch((distances, answers))
        estimate, variance, mean_var = _gathered(answers, len(targets.time), 3).T
        if evidence.scales is not None:
            variance *= evidence.scales[targets.subject]
        return estimate, variance, mean_var, _gathered(distances, evidence.n_subjects, 1)[:, 0]

    def prior(self, targets: Schedule, derivative: int) -> np.ndarray:
        """Estimates and their two variances, for subjects without rows."""
        rows, curves = np.arange(len(targets.time)), self._curves(derivative, 0)
        prior = curves.factor[None], np.zeros((1, len(curves.factor), len(curves.mean_coef) + 1))
        answers = fetch(_answers(first_device(), curves, targets, rows, 0 * rows, prior))
        return _gathered(answers, len(rows), 3).T

    def _solved(self, evidence: Rows, wanted: Schedule) -> Iterator[tuple[Tile, tuple, Array, Array]]:
        """The tiles of the subjects that have rows in `wanted`, each with the results of `_solve`."""
        subjects, curves = np.flatnonzero(wanted.index.sizes), self._curves(0, evidence.n_subjects)
        k, placed = len(curves.factor), PlacedRows.of(evidence, self.model.noise, subjects)
        for tile in placed.tiles(subjects, WIDE_ENOUGH, k + len(curves.mean_coef) + 1, more_rows=k):
            lanes = tile.lanes._replace(scales=None)  # unused, and would be compiled for
            posterior, effects, distances = _solve(tile.device, tile.rows, lanes, curves, length=tile.length)
            yield tile, posterior, effects, distances

    def _curves(self, derivative: int, n_subjects: int) -> _Curves:
        model, estimates = self.model, self.estimates
        shape = Shape.of(model.random.size, model.mean.size, model.random.size, n_subjects)
        m, q = shape.random, shape.mean - 1
        return _Curves(
            model.mean.table(q, derivative),
            model.random.table(m, derivative),
            padded_to(estimates.mean_coef, q),
            padded_to(estimates.mean_root, q, q),
            padded_to(estimates.factors[0], m, m),
            np.sqrt(estimates.noise_var),
        )


def _answers(
    device: Any, curves: _Curves, targets: Schedule, rows: np.ndarray, lanes: np.ndarray, posterior: tuple
) -> list[tuple[np.ndarray, Array]]:
    """Pairs of row numbers and what `_predict` makes of them. `lanes` are their subjects in `posterior`."""
    k, q, answers = len(curves.factor), len(curves.mean_coef), []
    step = min(
        power_of_two(len(rows), FEWEST_ROWS), MOST_TARGETS, most_lanes((k + COPIES) * (k + q), [device])
    )
    for start in range(0, len(rows), step):
        at, lane = rows[start : start + step], padded_to(lanes[start : start + step], step)
        time = padded_to(targets.time[at].astype(np.float64), step, value=targets.time[at[0]])
        covariates = targets.covariates
        if covariates is not None:
            covariates = padded_to(covariates[at].T, covariates.shape[1], step)
        answers.append((at, _predict(device, curves, time, covariates, posterior, lane)))
    return answers


def _gathered(parts: list[tuple[np.ndarray, np.ndarray]], length: int, width: int) -> np.ndarray:
    """One array from pairs of positions and a device's padded results for them."""
    whole = np.zeros((length, width), order="F")
    for at, own in parts:
        whole[at] = own.reshape(len(own), -1)[: len(at), :width]
    return whole
