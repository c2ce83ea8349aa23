"""Compression under the accelerator plan: from placed rows to wide blocks, without leaving the device."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.compressed import Blocks
from jaxmixed.core.elementwise import orthogonalize
from jaxmixed.core.params import Array
from jaxmixed.estimation.problem.compression import UNSEEN, Entries, pack
from jaxmixed.estimation.problem.kernel import Shape
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace
from jaxmixed.estimation.problem.tiles import FlatRows, Lanes, TileRows
from jaxmixed.model.tables import BasisTable, DesignTable, padded_to
from jaxmixed.runtime.lockstep import fetch
from jaxmixed.runtime.plan import power_of_two
from jaxmixed.runtime.programs import Program, put, totals_by_device


class SpaceTables(NamedTuple):
    """The arrays of the means have a leading axis of mean models."""

    random: BasisTable
    designs: DesignTable
    transforms: Array  # (mean models, columns − 1, columns), from `MeanSpace.transform`

    @classmethod
    def of(cls, means: Sequence[MeanSpace], random: RandomSpace, shape: Shape) -> SpaceTables:
        q = shape.mean - 1
        designs = jax.tree.map(lambda *arrays: np.stack(arrays), *(mean.design.table(q) for mean in means))
        transforms = np.stack([padded_to(mean.transform(shape.mean), q, shape.mean) for mean in means])
        return cls(random.basis.table(shape.random), designs, transforms)


class Piece(NamedTuple):
    """One block, or some lanes of one, for each of several mean models."""

    random: Array
    means: tuple[Array, ...]
    shares: Array


def reduce_rows(tile: TileRows, scales: Array | None, tables: SpaceTables, rows: int) -> tuple[Array, ...]:
    """Each subject's Rᵀ; its D and what is left beside D, for each mean model; and the functions it sees."""

    def mean_columns(design: DesignTable, transform: Array) -> Array:
        return jnp.tensordot(transform.T, design(tile.time, tile.covariates), 1)

    functions, columns = tables.random(tile.time), jax.vmap(mean_columns)(tables.designs, tables.transforms)
    (m, length, width), (n_models, k) = functions.shape, columns.shape[:2]
    seen = jnp.any(jnp.abs(functions) > UNSEEN, axis=1) & (tile.root[0] > 0)
    columns += (np.arange(k) == k - 1)[:, None, None] * tile.value
    columns *= tile.root if scales is None else tile.root / jnp.sqrt(scales)
    both = jnp.concatenate([functions * tile.root, columns.reshape(-1, length, width)])
    if length > rows == m:
        factor, rest = orthogonalize(both, m)
        both = factor.swapaxes(0, 1)
    else:  # no subject has more rows than the kernel takes
        both, rest = jnp.pad(both[:, :rows], ((0, 0), (0, max(rows - length, 0)), (0, 0))), 0 * both[:, :1]
    means = both[m:].reshape(n_models, k, rows, width).swapaxes(1, 2)
    return both[:m], means, rest[m:].reshape(n_models, k, -1, width), seen


@Program
def _compress_tile(
    flat: FlatRows, lanes: Lanes, tables: SpaceTables, *, length: int, rows: int
) -> tuple[Piece, tuple[Array, Array]]:
    random, means, rest, seen = reduce_rows(lanes.gather(flat, length), lanes.scales, tables, rows)
    piece = Piece(random[None], tuple(means[:, None]), (lanes.sizes > 0).astype(float)[None])
    return piece, (jnp.einsum("nilw,njlw->nij", rest, rest), seen.astype(float) @ seen.T.astype(float))


@Program
def _widen(piece: Piece, *, width: int) -> Piece:
    return jax.tree.map(lambda a: jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, width - a.shape[-1])]), piece)


@Program
def _insert(block: Piece, piece: Piece, lane: Array) -> Piece:
    return jax.tree.map(
        lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, lane, -1), block, piece
    )


def wide_chunks(
    sample: Sample, shared: list[Entries], means: Sequence[MeanSpace], random: RandomSpace, shape: Shape
) -> tuple[list[list[Blocks]], np.ndarray, np.ndarray]:
    """Each mean model's chunks, of one block each; and the leftover and spanned sums without `shared`."""
    placed, m, sums = sample.placed, random.basis.size, []
    assert placed is not None

    def pieces() -> Iterator[tuple[Any, Piece, int]]:
        if sample.parts:
            tables = SpaceTables.of(means, random, shape)
            for tile in placed.tiles(sample.alone, shape.width, shape.random + len(means) * shape.mean):
                sizes = {"length": tile.length, "rows": shape.rows}
                piece, pooled = _compress_tile(tile.device, tile.rows, tile.lanes, tables, **sizes)
                sums.append((tile.device, pooled))
                yield tile.device, piece, len(tile.subjects)
        if shared or not sample.parts:
            yield from _shared_pieces(shared, shape, len(means), placed.devices[0])

    blocks = _fill_blocks(pieces(), shape.width)
    leftover, spanned = np.zeros((len(means), shape.mean, shape.mean)), np.zeros((m, m))
    for own_leftover, own_spanned in fetch(totals_by_device(sums)) if sums else ():
        leftover += own_leftover
        spanned += own_spanned[:m, :m]
    chunks = [[Blocks(b.random, b.means[j], b.shares) for b in blocks] for j in range(len(means))]
    return chunks, leftover, spanned


def _shared_pieces(
    shared: list[Entries], shape: Shape, n_models: int, device: Any
) -> Iterator[tuple[Any, Piece, int]]:
    """A shared design is one small QR, which the host has done. At least one piece, though it be empty."""
    width = min(shape.width, power_of_two(sum(len(entries.shares) for entries in shared), 16))
    for random, means, shares, _ in pack(shared, replace(shape, width=width), n_models, 1):
        yield device, put(Piece(random, tuple(means), shares), device), width


def _fill_blocks(pieces: Iterable[tuple[Any, Piece, int]], width: int) -> list[Piece]:
    """A piece comes with its device and its lanes in use. It takes the first block that has room for it."""
    blocks: list[Piece] = []
    filled: list[tuple[Any, int]] = []
    for device, piece, count in pieces:
        lanes = piece.shares.shape[-1]
        for j, (home, used) in enumerate(filled):
            if home == device and used + lanes <= width:
                blocks[j], filled[j] = _insert(device, blocks[j], piece, used), (device, used + count)
                break
        else:
            blocks.append(piece if lanes == width else _widen(device, piece, width=width))
            filled.append((device, count))
    return blocks
