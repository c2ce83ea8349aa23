"""The one compiled kernel that fits run on, and the few array shapes it is compiled for."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmixed.core.compressed import Blocks, Compressed
from jaxmixed.core.likelihood import vector_log_likelihood
from jaxmixed.core.params import Array
from jaxmixed.core.theta import Theta, theta_blocks
from jaxmixed.core.vech import vech_size
from jaxmixed.runtime.forks import refuse_if_forked
from jaxmixed.runtime.plan import first_device
from jaxmixed.runtime.programs import first_call
from jaxmixed.runtime.threads import own_jax

FEW_SUBJECTS = 16
MANY_SUBJECTS = 4096


@dataclass(frozen=True)
class Shape:
    """Padded sizes. A compilation costs more than most fits, so small problems all pad to the same ones."""

    random: int
    rows: int
    mean: int  # columns of D, the response included
    width: int  # subjects in a block
    blocks: int  # blocks in a chunk, on each device

    @classmethod
    def of(cls, m: int, q: int, longest: int, entries: int) -> Shape:
        many = entries > MANY_SUBJECTS
        random = round_up(m, 2 if many else 10)
        rows = 4 if longest <= 4 < random else min(random, round_up(longest, 2 if many else 10))
        width, blocks = (FEW_SUBJECTS, 1) if entries <= FEW_SUBJECTS else (32, 64 if many else 16)
        if many and random <= 8:  # such a block still fits the cache, and takes fewer operations a subject
            width, blocks = 128, 16
        return cls(random, rows, mean_width(q, entries), width, blocks)

    @property
    def layout(self) -> Theta:
        return theta_blocks(self.mean - 1, (vech_size(self.random),))


def mean_width(q: int, entries: int) -> int:
    return round_up(q + 1, 2 if entries > MANY_SUBJECTS else 12)


def round_up(size: int, smallest: int) -> int:
    """The size that is compiled for in place of this one."""
    step = 2 if size <= 12 else 4 if size <= 32 else 16
    return max(smallest, -(-size // step) * step)


def deviance_expansion(packed: Array, chunk: Blocks) -> Array:
    """One chunk's share of −2 l and its derivatives in θ, as [[value, gradient], [gradient, Hessian]].

    `packed` is (frame, leftover, n_obs, response, θ), flattened: each argument of a call costs time.
    The chunk's `used`, if any, has an entry for each device, of which this call sees one.
    """
    m, k = chunk.random.shape[1], chunk.mean.shape[2]
    frame, leftover, (n_obs, response), theta = jnp.split(packed, np.cumsum([m * m, k * k, 2]))
    used = None if chunk.used is None else jnp.asarray(chunk.used)[0]
    blocks = chunk._replace(used=used, frame=frame.reshape(m, m))
    data = Compressed(blocks, leftover.reshape(k, k), n_obs, 0.0)

    def bordered(point: Array) -> Array:
        # At s = 0 the Hessian of exp(s) f(θ) has f and its gradient in its border, so one pass gives all.
        return -2 * jnp.exp(point[0]) * vector_log_likelihood(point[1:], data, response)

    return jax.hessian(bordered)(jnp.concatenate([jnp.zeros(1), theta]))


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("subjects",))


def place(arrays: Any, devices: tuple[Any, ...]) -> Any:
    """Put arrays on the devices, split along their first axis."""
    with own_jax(devices):
        if len(devices) > 1:
            return jax.device_put(arrays, NamedSharding(_mesh(devices), PartitionSpec("subjects")))
        return jax.device_put(arrays, devices[0] if devices else None)


def _sharded(devices: tuple[Any, ...]) -> Callable[[Array, Blocks], Array]:
    def on_device(packed: Array, chunk: Blocks) -> Array:
        m, k = chunk.random.shape[1], chunk.mean.shape[2]
        # The pooled terms (leftover and n_obs) must be counted once, not once a device.
        position = np.arange(len(packed))
        pooled = (position >= m * m) & (position <= m * m + k * k)
        packed = jnp.where(pooled & (jax.lax.axis_index("subjects") > 0), 0.0, packed)
        return jax.lax.psum(deviance_expansion(packed, chunk), "subjects")

    specs = (PartitionSpec(), PartitionSpec("subjects"))
    return jax.shard_map(
        on_device, mesh=_mesh(devices), in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )


class _Kernel:
    """Compiles once, however many threads ask at the same moment."""

    def __init__(self, devices: tuple[Any, ...], platform: str) -> None:
        self._devices = devices
        self._function = _sharded(devices) if len(devices) > 1 else deviance_expansion
        self._platform = platform
        self._compiled: Callable[[Array, Blocks], Array] | None = None
        self._first_call = threading.Lock()

    def __call__(self, packed: np.ndarray, chunk: Blocks) -> np.ndarray:
        with own_jax(self._devices):
            if self._compiled is None:
                with self._first_call:
                    self._compiled = self._compiled or self._compile(packed, chunk)
            return np.asarray(self._compiled(packed, chunk))

    def _compile(self, packed: np.ndarray, chunk: Blocks) -> Callable[[Array, Blocks], Array]:
        return first_call(self._function, self._platform, packed, chunk)[0]


_kernel_for = cache(lambda shape, devices, platform: _Kernel(devices, platform))
_lookup = threading.Lock()


def kernel(shape: Shape, devices: tuple[Any, ...]) -> _Kernel:
    refuse_if_forked()  # before the locks, which a fork may have copied while they were held
    platform = first_device(devices).platform
    with _lookup:
        return _kernel_for(shape, devices, platform)
