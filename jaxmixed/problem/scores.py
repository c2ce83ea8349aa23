"""Each subject's own gradient of the deviance, by autodiff: for the GIC, robust errors and influence."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import numpy as np

from jaxmixed.core.compressed import Blocks, Compressed
from jaxmixed.core.likelihood import vector_log_likelihood
from jaxmixed.core.params import Array
from jaxmixed.problem.batches import make_batches
from jaxmixed.problem.compression import compress_batch, mean_columns
from jaxmixed.problem.point import WhitenedPoint
from jaxmixed.problem.problem import Problem, unpadded
from jaxmixed.threads import own_jax

SUBJECTS_PER_CALL = 64


@jax.jit
def _scores(theta: Array, frame: Array, subjects: tuple[Array, ...]) -> Array:
    def of_subject(random: Array, mean: Array, leftover: Array, n_obs: Array) -> Array:
        blocks = Blocks(random.T[None, ..., None], mean[None, ..., None], np.ones((1, 1)), None, frame)
        return -2 * jax.grad(vector_log_likelihood)(theta, Compressed(blocks, leftover, n_obs, 0.0))

    return jax.vmap(of_subject)(*subjects)


def subject_scores(problem: Problem, point: WhitenedPoint) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of subject codes (k,) and gradients (k, p) in an Expansion's coordinates; this process's only."""
    shape, (frame, theta) = problem.shape, problem.padded(point)
    real = unpadded(problem.q, problem.m, shape)[1:] - 1
    for batch in make_batches(problem.sample.rows, share=False):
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
        scores = np.concatenate([np.asarray(part) for part in parts])[:n, real]
        scores[:, problem.layout.noise] *= point.noise_var
        yield batch.subjects, scores
