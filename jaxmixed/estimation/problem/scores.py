"""Each subject's own gradient of the deviance, by autodiff: for the GIC, robust errors and influence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Blocks, Compressed
from jaxmixed.core.likelihood import vector_log_likelihood
from jaxmixed.core.params import Array
from jaxmixed.estimation.problem.batches import make_batch
from jaxmixed.estimation.problem.compression import compress_batch, mean_columns
from jaxmixed.estimation.problem.tiles import FlatRows, Lanes, PlacedRows
from jaxmixed.estimation.problem.wide_compression import SpaceTables, reduce_rows
from jaxmixed.estimation.problem.wide_kernel import WIDE_ENOUGH
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.runtime.lockstep import fetch
from jaxmixed.runtime.programs import Program
from jaxmixed.runtime.threads import own_jax

if TYPE_CHECKING:
    from jaxmixed.estimation.problem.problem import Problem

SUBJECTS_PER_CALL = 64


@jax.jit
def _scores(theta: Array, frame: Array, subjects: tuple[Array, ...]) -> Array:
    def of_subject(random: Array, mean: Array, leftover: Array, n_obs: Array) -> Array:
        blocks = Blocks(random.T[None, ..., None], mean[None, ..., None], np.ones((1, 1)), None, frame)
        return -2 * jax.grad(vector_log_likelihood)(theta, Compressed(blocks, leftover, n_obs, 0.0))

    return jax.vmap(of_subject)(*subjects)


def padded_scores(problem: Problem, theta: Array, frame: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of subject codes and their gradients in the kernel's padded θ, with any padding after them."""
    placed = problem.sample.placed
    return _of_batches(problem, theta, frame) if placed is None else _of_tiles(problem, placed, theta, frame)


def _of_batches(problem: Problem, theta: Array, frame: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    shape, index = problem.shape, problem.sample.rows.index
    for group in index.similar_lengths(np.flatnonzero(index.sizes)):
        batch = make_batch(problem.sample.rows, CONSTANT_NOISE, *group)
        columns = mean_columns(batch, [problem.mean], shape.mean)
        entries = compress_batch(batch, problem.random, columns, pool=False)
        n, rows = entries.random.shape[:2]
        spare = (0, -n % SUBJECTS_PER_CALL)
        arrays = (
            np.pad(entries.random, (spare, (0, shape.rows - rows), (0, shape.random - problem.m))),
            np.pad(entries.mean[:, :, 0], (spare, (0, shape.rows - rows), (0, 0))),
            np.pad(entries.leftover[:, 0], (spare, (0, 0), (0, 0))),
            np.pad(np.count_nonzero(batch.root, axis=1).astype(np.float64), spare),
        )
        with own_jax(problem.sample.cluster.devices):
            parts = [
                _scores(theta, frame, tuple(array[start : start + SUBJECTS_PER_CALL] for array in arrays))
                for start in range(0, n, SUBJECTS_PER_CALL)
            ]
        yield batch.subjects, np.concatenate([np.asarray(part) for part in parts])


@Program
def _tile_scores(
    theta: Array, frame: Array, flat: FlatRows, lanes: Lanes, tables: SpaceTables, *, length: int, rows: int
) -> Array:
    random, (mean,), (rest,), _ = reduce_rows(lanes.gather(flat, length), lanes.scales, tables, rows)
    leftover = jnp.einsum("ilw,jlw->wij", rest, rest)
    return _scores(theta, frame, (random.T, jnp.moveaxis(mean, -1, 0), leftover, lanes.sizes.astype(float)))


def _of_tiles(
    problem: Problem, placed: PlacedRows, theta: Array, frame: Array
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    shape = problem.shape
    tables, columns = SpaceTables.of([problem.mean], problem.random, shape), shape.random + shape.mean
    # A subject's own leftover and second derivatives take as much room as that many more rows.
    for tile in placed.tiles(placed.subjects, WIDE_ENOUGH, columns, more_rows=columns):
        sizes = {"length": tile.length, "rows": shape.rows}
        yield (
            tile.subjects,
            fetch(_tile_scores(tile.device, theta, frame, tile.rows, tile.lanes, tables, **sizes)),
        )
