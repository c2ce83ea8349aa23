"""Where a fit runs: this process's devices, and the exchange of small messages with other processes.

Every exchange opens with a frame of one fixed size that says what it is. A process that fails can therefore
answer whichever exchange the others are waiting in, and processes that fall out of step find out.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmixed.errors import DataError
from jaxmixed.runtime.threads import own_jax

FIRST_FRAME = 1 << 16  # bytes: enough for a usual Hessian, so that most exchanges take one round
_BAD_INPUT, _FAILED, _FINISHED = -1, -2, -3  # other topics are checksums, and not negative
_OUT_OF_STEP = (
    "The processes are not doing the same work. Each must make the same calls in the same order with the "
    "same arguments, apart from the data, on the same kind of machine with the same package versions."
)


@dataclass(frozen=True)
class Cluster:
    """The devices and processes of a fit. `devices` are the local ones; none means JAX's default device."""

    devices: tuple[Any, ...] = ()
    members: tuple[Any, ...] = ()  # one device of each process, when there are several processes

    @classmethod
    def of(cls, devices: Sequence[Any] | None) -> Cluster:
        if devices is None:
            return cls()
        usable = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
        if not usable or not devices or len(set(devices)) < len(devices):
            raise DataError("devices must be a list of distinct JAX devices, such as jax.devices().")
        if len({device.platform for device in devices}) > 1:
            raise DataError("devices must be of one kind, such as all CPUs or all GPUs.")
        ordered = sorted(devices, key=lambda device: (device.process_index, device.id))
        here = devices[0].client.process_index()
        local = tuple(device for device in ordered if device.process_index == here)
        if not local:
            raise DataError(
                f"devices has no device of this process (number {here}), so its rows would be left out. "
                "Use jax.devices(), or make this call only in the processes that are listed."
            )
        members = tuple({device.process_index: device for device in ordered}.values())
        return cls(local, members if len(members) > 1 else ())

    @property
    def distributed(self) -> bool:
        return bool(self.members)

    @property
    def processes(self) -> list[int]:
        """JAX's numbers of the processes, in the order of every gathered result."""
        return [device.process_index for device in self.members]

    @property
    def threads(self) -> bool:
        """Whether work may run on threads. Collectives must be entered in one order, so not with them."""
        return len(self.devices) < 2 and not self.distributed

    def gather(self, array: Any) -> np.ndarray:
        """Every process's array, stacked along a new first axis."""
        array = np.asarray(array)
        if not self.distributed:
            return array[None]
        messages = self.gather_bytes(f"{array.dtype} {array.shape}", array.tobytes())
        return np.stack([np.frombuffer(message, array.dtype).reshape(array.shape) for message in messages])

    def sum(self, array: Any, at: Sequence[Any] = ()) -> np.ndarray:
        """The sum over processes. `at` holds the arrays that it depends on, which must be the same in all."""
        if not self.distributed:
            return np.asarray(array)
        if not at:
            return self.gather(array).sum(axis=0)
        gathered = self.gather(np.concatenate([np.ravel(part) for part in (array, *at)]))
        summands, arguments = np.split(gathered, [np.size(array)], axis=1)
        if not np.allclose(arguments, arguments[0], rtol=1e-9, atol=1e-11, equal_nan=True):
            raise _known_to_all(DataError(_OUT_OF_STEP))
        return summands.sum(axis=0).reshape(np.shape(array))

    def gather_json(self, topic: str, value: Any) -> list[Any]:
        return [json.loads(message) for message in self.gather_bytes(topic, json.dumps(value).encode())]

    def gather_bytes(self, topic: str, message: bytes) -> list[bytes]:
        """Every process's message. Their lengths may differ, but not their topics."""
        return self._agreed(zlib.crc32(topic.encode()), message) if self.distributed else [message]

    def on_devices(self) -> AbstractContextManager:
        """Within this block, work that names no device runs on the first of ours. It involves no exchange."""
        return jax.default_device(self.devices[0]) if self.devices else nullcontext()

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that all processes run on their devices. An error in any of them is raised in all."""
        try:
            with self.on_devices():
                yield
        except Exception as error:
            if self.distributed and not getattr(error, "known_to_all", False):
                bad_input = isinstance(error, DataError)
                text = str(error) if bad_input else f"{type(error).__name__}: {error}"
                self._exchange(_BAD_INPUT if bad_input else _FAILED, text.encode(errors="replace"))
                _known_to_all(error)
            raise
        if self.distributed:
            self._agreed(_FINISHED, b"")

    def _agreed(self, topic: int, message: bytes) -> list[bytes]:
        topics, messages = self._exchange(topic, message)
        for process, other, text in zip(self.processes, topics, messages, strict=True):
            if other in (_BAD_INPUT, _FAILED):
                kind = DataError if other == _BAD_INPUT else RuntimeError
                raise _known_to_all(kind(f"In process {process}: {text.decode()}"))
        if len(set(topics)) > 1:
            raise _known_to_all(DataError(_OUT_OF_STEP))
        return messages

    def _exchange(self, topic: int, message: bytes) -> tuple[list[int], list[bytes]]:
        framed = np.array([topic, len(message)], np.int64).tobytes() + message
        frames = self._all_gather(framed[:FIRST_FRAME], FIRST_FRAME)
        topics, lengths = frames[:, :16].copy().view(np.int64).T.tolist()
        if (rest := 16 + max(lengths) - FIRST_FRAME) > 0:
            # Each size is compiled for, so there are few.
            size = max(4 * FIRST_FRAME, 1 << (rest - 1).bit_length())
            frames = np.hstack([frames, self._all_gather(framed[FIRST_FRAME:], size)])
        return topics, [frame[16 : 16 + n].tobytes() for frame, n in zip(frames, lengths, strict=True)]

    @own_jax()
    def _all_gather(self, content: bytes, size: int) -> np.ndarray:
        sharding, replicate = _collective(self.members)
        own = jax.device_put(np.frombuffer(content.ljust(size, b"\0"), np.uint8)[None], self.devices[-1])
        rows = jax.make_array_from_single_device_arrays((len(self.members), size), sharding, [own])
        try:
            return np.asarray(replicate(rows).block_until_ready().addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            lost = RuntimeError("Lost contact with another process of this fit. Start all of them again.")
            raise _known_to_all(lost) from error


@cache
def _collective(members: tuple[Any, ...]) -> tuple[NamedSharding, Callable]:
    mesh = Mesh(np.array(members), ("processes",))
    replicate = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("processes")), replicate


def _known_to_all(error: Exception) -> Exception:
    """Marks an error that no process is waiting to hear about."""
    error.known_to_all = True  # type: ignore[attr-defined]
    return error
