"""Where a fit runs: this process's devices, and the exchange of small arrays with other processes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmixed.errors import DataError


@dataclass(frozen=True)
class Cluster:
    """`devices` are the local ones; none means JAX's default device."""

    devices: tuple[Any, ...] = ()
    distributed: bool = False

    @classmethod
    def of(cls, devices: Sequence[Any] | None) -> Cluster:
        if devices is None:
            return cls()
        usable = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
        if not usable or not devices or len(set(devices)) < len(devices):
            raise DataError("devices must be a list of distinct JAX devices, such as jax.devices().")
        local = tuple(device for device in devices if device.process_index == jax.process_index())
        return cls(local, distributed=len(local) < len(devices))

    @property
    def threads(self) -> bool:
        """Whether work may run on threads. Collectives must be entered in one order, so not with them."""
        return len(self.devices) < 2 and not self.distributed

    def gather(self, array: Any) -> np.ndarray:
        """Every process's array, stacked along a new first axis."""
        array = np.asarray(array)
        if not self.distributed:
            return array[None]
        from jax.experimental import multihost_utils

        with jax.enable_x64(True):
            return np.asarray(multihost_utils.process_allgather(array))

    def sum(self, array: Any) -> np.ndarray:
        return self.gather(array).sum(axis=0) if self.distributed else np.asarray(array)
