"""A problem of one level, whose deviance is `jax.hessian` of the likelihood in the compiled kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby

import numpy as np

from jaxmixed.core.compressed import Blocks
from jaxmixed.core.vech import vech_indices, vech_positions
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.problem.compression import Entries, compress_batch, mean_columns, most_entries, pack
from jaxmixed.estimation.problem.kernel import Shape, kernel, place
from jaxmixed.estimation.problem.nests import Nest
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.precision import pooled, precision_derivatives
from jaxmixed.estimation.problem.problem import SHARED_BYTES, Problem
from jaxmixed.estimation.problem.sample import Sample, thin
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace
from jaxmixed.estimation.problem.wide_compression import wide_chunks
from jaxmixed.estimation.problem.wide_kernel import wide_expansion, wide_shape
from jaxmixed.runtime.lazy import lazy
from jaxmixed.runtime.threads import parallel_map

# On a CPU, subjects whose chunks would exceed this are compressed anew in each pass.
HELD_BYTES = 5 << 28
# From so many columns of the mean, one pass in NumPy is quicker than the kernel's pass for each.
MANY_COLUMNS = 10


@dataclass(frozen=True, eq=False)
class KernelProblem(Problem):
    shape: Shape
    chunks: list[Blocks]  # this process's subjects, but for those in `unheld`
    unheld: list[Batch]
    leftover: np.ndarray  # of this process, padded

    @property
    def random(self) -> RandomSpace:
        return self.spaces[0]

    def on(self, sample: Sample) -> Problem:
        return next(make_problems(sample, [self.mean], self.random))

    @lazy
    def thinned(self) -> Problem | None:
        placed = self.sample.placed
        if placed and self.sample.cluster.sum(len(self.chunks) > len(placed.devices)) == 0:
            return None  # each device has one block already, and a pass over fewer subjects costs the same
        sample = thin(self.sample)
        # This shape too, so that nothing more is compiled.
        return None if sample is None else _compress(sample, [self.mean], self.random, self.shape)[0]

    def padded(self, point: WhitenedPoint) -> tuple[np.ndarray, np.ndarray]:
        """The point as the kernel takes it: the frame, and θ in that frame."""
        shape = self.shape
        frame = np.zeros((shape.random, shape.random))
        frame[: self.m, : self.m] = self.random.whiten @ point.frame
        layout = shape.layout
        theta = np.zeros(layout.size)
        theta[: self.q], theta[layout.noise] = point.mean, point.noise_var
        theta[layout.cov][vech_positions(shape.random).diagonal()[: self.m]] = point.local_spread**2
        return frame, theta

    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        shape, cluster, (frame, theta) = self.shape, self.sample.cluster, self.padded(point)
        n_obs = self.sample.local_obs
        packed = np.concatenate([frame.ravel(), self.leftover.ravel(), [n_obs, response], theta])
        unpooled = packed.copy()
        unpooled[frame.size : frame.size + self.leftover.size + 1] = 0
        total = self._sum_of([(packed, self.chunks[0]), *((unpooled, chunk) for chunk in self.chunks[1:])])

        def of_unheld(batch: Batch) -> np.ndarray:
            return self._sum_of([(unpooled, chunk) for chunk in self.chunks_of(batch)])

        if self.unheld:
            total = total + sum(parallel_map(of_unheld, self.unheld, threads=cluster.threads))
        real = _unpadded(self.q, self.m, shape)
        at = point.mean, point.axes, point.spread, point.noise_var, response
        total = np.array(cluster.sum(total.take(real, axis=0).take(real, axis=1), at))
        gradient, hessian, noise = total[0, 1:], total[1:, 1:], point.layout.noise.start
        gradient[noise] *= point.noise_var
        hessian[noise] *= point.noise_var
        hessian[:, noise] *= point.noise_var
        return Expansion(point, float(total[0, 0]), gradient, hessian)

    def precision_derivatives(self, point: WhitenedPoint, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Every process must take the same way, so with several devices it is the kernel's.
        if root.shape[1] < MANY_COLUMNS or self.sample.cluster.devices or self.sample.placed or self.unheld:
            return super().precision_derivatives(point, root)
        return precision_derivatives(self, self._nests, point, root)

    @lazy
    def _nests(self) -> list[Nest]:
        """The chunks' designs, without the padding or the responses."""
        design, (m, q), nests = self.mean.design, (self.m, self.q), []
        for number, chunk in enumerate(self.chunks):
            blocks, lanes = np.nonzero(np.asarray(chunk.shares))
            random = np.asarray(chunk.random)[blocks, :m, :m, lanes].mT
            mean = np.asarray(chunk.mean)[blocks, :m, :q, lanes]
            rows = pooled(random, mean, design.n_curves + len(design.constant_names))
            nests.append(Nest((rows,), np.pad(self.leftover[:q, :q], (0, 1)) * (number == 0)))
        return nests

    def chunks_of(self, batch: Batch) -> list[Blocks]:
        entries = compress_batch(batch, self.random, mean_columns(batch, [self.mean], self.shape.mean))
        return _narrow_chunks(iter([entries]), self.shape, 1, self.sample.cluster.devices)[0]

    def _sum_of(self, calls: list[tuple[np.ndarray, Blocks]]) -> np.ndarray:
        if self.sample.placed is not None:
            return wide_expansion(self.shape, calls)
        cluster = self.sample.cluster
        run = kernel(self.shape, cluster.devices)
        if len(calls) == 1:
            return run(*calls[0])
        return np.sum(list(parallel_map(lambda call: run(*call), calls, threads=cluster.threads)), axis=0)


@cache
def _unpadded(q: int, m: int, shape: Shape) -> np.ndarray:
    """Positions of the value and of the real parameters in the kernel's result."""
    layout = shape.layout
    padded = 1 + np.arange(layout.size)
    cov = padded[layout.cov][vech_positions(shape.random)[vech_indices(m)]]
    return np.append(0, layout.join(padded[layout.mean][:q], cov, padded[layout.noise]))


def make_problems(sample: Sample, means: Sequence[MeanSpace], random: RandomSpace) -> Iterator[KernelProblem]:
    """A problem for each mean space, in order, built only as they are asked for."""
    m = random.basis.size
    entries = most_entries(sample, m)

    def shape_of(mean: MeanSpace) -> Shape:
        shape = Shape.of(m, mean.design.size, sample.longest, entries)
        return shape if sample.placed is None else wide_shape(shape, entries, sample.cluster.devices)

    for shape, alike in groupby(means, shape_of):
        group = list(alike)
        step = max(1, SHARED_BYTES // (8 * shape.rows * shape.mean * max(entries, 1)))
        if sample.cluster.distributed:
            step = 1  # shapes differ between processes, and all must exchange their sums in one order
        for start in range(0, len(group), step):
            yield from _compress(sample, group[start : start + step], random, shape)


def _compress(
    sample: Sample, means: list[MeanSpace], random: RandomSpace, shape: Shape
) -> list[KernelProblem]:
    m, devices = random.basis.size, sample.cluster.devices
    leftover, spanned = np.zeros((len(means), shape.mean, shape.mean)), np.zeros((m, m))
    common: list[Entries] = []
    batches, each = sample.host_batches, 8 * shape.rows * (shape.random + shape.mean)
    n_held = len(batches)
    if sample.placed is None:
        n_held = 1 + int(np.sum(np.cumsum([len(batch.time) for batch in batches]) * each < HELD_BYTES))

    def of_batch(batch: Batch) -> Entries:
        key = (id(batch), shape.mean, *means)
        if (columns := sample.mean_columns.get(key)) is None:
            columns = mean_columns(batch, means, shape.mean)
            if len(means) > 1 and 8 * sample.n_obs * len(means) * shape.mean < SHARED_BYTES / 4:
                sample.mean_columns[key] = columns
        return compress_batch(batch, random, columns)

    def pieces() -> Iterator[Entries]:
        for number, piece in enumerate(parallel_map(of_batch, batches, threads=sample.n_obs > 50_000)):
            leftover[...] += piece.leftover
            spanned[...] += piece.spanned
            if sample.is_common:
                common.append(piece)
            if number < n_held:
                yield piece

    if sample.placed is None:
        chunks = _narrow_chunks(pieces(), shape, len(means), devices)
    else:
        chunks, more_leftover, more_spanned = wide_chunks(sample, list(pieces()), means, random, shape)
        leftover, spanned = leftover + more_leftover, spanned + more_spanned
    spanned = sample.cluster.sum(spanned)
    return [
        KernelProblem(
            sample, mean, (random,), spanned, shape, chunks[j], batches[n_held:], leftover[j],
            common=common[0]._replace(mean=common[0].mean[:, :, j], leftover=leftover[j]) if common else None,
        )
        for j, mean in enumerate(means)
    ]  # fmt: skip


def _narrow_chunks(
    pieces: Iterator[Entries], shape: Shape, n_models: int, devices: tuple
) -> list[list[Blocks]]:
    chunks: list[list[Blocks]] = [[] for _ in range(n_models)]
    for random_part, mean_parts, count, used in pack(pieces, shape, n_models, max(1, len(devices))):
        random_part, count, used, *placed = place([random_part, count, used, *mean_parts], devices)
        for of_model, mean_part in zip(chunks, placed, strict=True):
            of_model.append(Blocks(random_part, mean_part, count, used))
    return chunks


def on_kernel(problem: Problem) -> KernelProblem:
    """The problem, for a method that the interface allows only with normal rows of one level."""
    assert isinstance(problem, KernelProblem)
    return problem
