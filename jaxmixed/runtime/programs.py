"""Our compiled functions. A call only queues work on its device."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmixed.runtime.threads import own_jax

# For our functions alone; an option that the installed XLA lacks is left out.
CPU_OPTIONS = {
    # XLA would spread our small operations over threads, at a loss. We use the cores a level higher.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # the older code generator compiles in half the time
}


def first_call(
    function: Callable, platform: str, *arrays: Any, cpu_options: dict = CPU_OPTIONS, **static: Any
) -> tuple[Callable, Any]:
    """The function jitted with the options that this XLA accepts, and its result."""
    options = cpu_options if platform == "cpu" else {}
    while True:
        try:
            jitted = jax.jit(function, static_argnames=tuple(static), compiler_options=options or None)
            return jitted, jitted(*arrays, **static)
        except jax.errors.JaxRuntimeError as error:
            if not options:
                raise
            unknown = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in unknown}


class Program:
    """A compiled step. A call names its device first, and its keywords are static."""

    def __init__(self, function: Callable, **cpu_options: Any) -> None:
        self.function, self._cpu_options = function, CPU_OPTIONS | cpu_options
        self._jitted: dict[str, Callable] = {}
        self._lock = threading.Lock()  # or each member of a team would compile the same shape

    def __call__(self, device: Any, *arrays: Any, **static: Any) -> Any:
        with own_jax([device]), self._lock:
            if jitted := self._jitted.get(device.platform):
                return jitted(*arrays, **static)
            self._jitted[device.platform], result = first_call(
                self.function, device.platform, *arrays, cpu_options=self._cpu_options, **static
            )
            return result


def put(arrays: Any, device: Any) -> Any:
    with own_jax([device]):
        return jax.device_put(arrays, device)


@Program
def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def totals_by_device(results: Sequence[tuple[Any, Any]]) -> list[Any]:
    """Adds up pairs of a device and its result where they are, so that each device sends one."""
    totals: dict[Any, Any] = {}
    for device, result in results:
        totals[device] = _add(device, totals[device], result) if device in totals else result
    return list(totals.values())
