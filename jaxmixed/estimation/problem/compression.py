"""Batches to the kernel's chunks: one QR a design, shared by all the mean models, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.problem.kernel import Shape
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace

# A basis function smaller than this at all of a subject's times does not see that subject.
UNSEEN = 1e-12


class Entries(NamedTuple):
    """Rows of the kernel's input. A shared design gives one for its mean and up to m for its scatter."""

    random: np.ndarray  # (entries, rows, m)
    mean: np.ndarray  # (entries, rows, mean models, columns)
    shares: np.ndarray  # (entries,): the subjects that each stands for in log|M|
    leftover: np.ndarray  # (mean models, columns, columns), or with a leading axis of entries
    spanned: np.ndarray  # (m, m): subjects seen under both of two basis functions


def most_entries(sample: Sample, m: int) -> int:
    return len(sample.alone) + sum(1 + min(m, len(b.subjects), b.time.shape[1]) for b in sample.shared)


def compress_batch(batch: Batch, random: RandomSpace, columns: np.ndarray, *, pool: bool = True) -> Entries:
    """`columns` is (designs, length, mean models, columns), from `mean_columns`."""
    n, length, n_models, width = columns.shape
    shared = batch.subjects_per_design
    basis_values = random.basis(batch.time)
    seen = (np.ones(length) @ (np.abs(basis_values) > UNSEEN) > 0).astype(np.float64)
    triangle = basis_values * (batch.root / np.sqrt(shared))[..., None]
    projected, deviations = columns, batch.deviations
    leftover = np.zeros((n_models, width, width) if pool else (n, n_models, width, width))
    if length > random.basis.size:
        rotation, triangle = np.linalg.qr(triangle)
        flat = columns.reshape(n, length, -1)
        projected = rotation.swapaxes(1, 2) @ flat
        rest = (flat - rotation @ projected).reshape(
            -1 if pool else n, length * n if pool else length, n_models, width
        )
        rest = rest.swapaxes(1, 2)
        leftover = (rest.swapaxes(2, 3) @ rest).reshape(leftover.shape)
        projected = projected.reshape(n, -1, n_models, width)
        if deviations is not None:
            inside = deviations @ rotation[0]
            leftover[..., -1, -1] += np.sum((deviations - inside @ rotation[0].T) ** 2)
            deviations = inside
    count = np.full(n, float(shared))
    if deviations is not None:
        # Only the deviations' cross-products matter, so a triangular factor of them stands for them all.
        scatter = triangular_factor(deviations)
        extra = np.zeros((len(scatter), *projected.shape[1:]))
        extra[..., -1] = scatter[..., None]
        projected = np.concatenate([projected, extra])
        triangle = np.broadcast_to(triangle, (len(projected), *triangle.shape[1:]))
        count = np.append(count, np.zeros(len(scatter)))
    return Entries(triangle, projected, count, leftover, shared * seen.T @ seen)


def mean_columns(batch: Batch, spaces: Sequence[MeanSpace], width: int) -> np.ndarray:
    return np.stack([space.columns(batch, width) for space in spaces], axis=2)


def pack(
    pieces: Iterable[Entries], shape: Shape, n_models: int, n_devices: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Chunks of the kernel's shape, at least one; `mean` has a leading axis of mean models."""
    capacity = shape.width * shape.blocks * n_devices
    waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    filled, empty = 0, True
    for piece in pieces:
        start = 0
        while start < len(piece.shares):
            part = slice(start, min(len(piece.shares), start + capacity - filled))
            waiting.append((piece.random[part], piece.mean[part], piece.shares[part]))
            filled, start = filled + part.stop - start, part.stop
            if filled == capacity:
                yield _chunk(waiting, shape, n_models, n_devices)
                waiting, filled, empty = [], 0, False
    if waiting or empty:
        yield _chunk(waiting, shape, n_models, n_devices)


def _chunk(
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], shape: Shape, n_models: int, n_devices: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    blocks = shape.blocks * n_devices
    random = np.zeros((blocks, shape.random, shape.rows, shape.width))
    mean = np.zeros((n_models, blocks, shape.rows, shape.mean, shape.width))
    count = np.zeros((blocks, shape.width))
    filled = 0
    for part_random, part_mean, part_count in parts:
        n, rows, m = part_random.shape
        block, lane = np.divmod(np.arange(filled, filled + n), shape.width)
        # Blocks are dealt to the devices in turn, so that a part-filled chunk keeps them all busy.
        block = block % n_devices * shape.blocks + block // n_devices
        random[block, :m, :rows, lane] = part_random.swapaxes(1, 2)
        mean[:, block, :rows, :, lane] = part_mean.swapaxes(1, 2)
        count[block, lane] = part_count
        filled += n
    used = np.bincount(np.arange(-(-filled // shape.width)) % n_devices, minlength=n_devices)
    return random, mean, count, used.astype(np.int32)
