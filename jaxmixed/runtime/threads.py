"""Our work on threads, and the settings of JAX and BLAS that it runs under."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxmixed.runtime.forks import refuse_if_forked

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this the interpreter lock, not the cores, sets the pace.
MAX_WORKERS = 8

_UNCHECKED = {
    "debug_nans": False,
    "debug_infs": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
}
_TRANSFERS = ("host_to_device", "device_to_device", "device_to_host")

_worker = threading.local()
_lock = threading.Lock()
_to_restore: dict[object, dict[Any, int]] = {}  # for each open `serial_blas`, libraries' own thread counts


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def n_workers() -> int:
    """The number of threads: two a core, since each often waits for XLA or for the interpreter lock."""
    return min(2 * n_cores() if n_cores() > 1 else 1, MAX_WORKERS)


def default_device() -> Any:
    """This thread's default: a device, a platform's name, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


@contextmanager
def own_jax(devices: Sequence[Any] = ()) -> Iterator[None]:
    """Runs our JAX work in float64, on the first of `devices` or else on the caller's default.

    JAX's checking modes are off. A step too far is NaN by design, and arrays come from the host.
    """
    refuse_if_forked()
    config: Any = jax.config
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if devices:
            stack.enter_context(jax.default_device(devices[0]))
        # Entering them all costs a fifth of a small kernel's call, and they seldom differ.
        for name, ours in _UNCHECKED.items():
            if getattr(config, f"jax_{name}") != ours:
                stack.enter_context(getattr(jax, name)(ours))
        if any(getattr(config, f"jax_transfer_guard_{way}") not in (None, "allow") for way in _TRANSFERS):
            stack.enter_context(jax.transfer_guard("allow"))
        yield


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, threads: bool = True, at_once: bool = False
) -> Iterator[Result]:
    """`map` on threads, in order. Nested use runs in the calling thread.

    `at_once` gives each item a thread in any case, for items that wait for each other.
    """
    items = list(items)
    workers = len(items) if at_once else 1 if getattr(_worker, "active", False) else n_workers()
    if not threads or len(items) < 2 or workers < 2:
        yield from map(function, items)
        return
    device = default_device()

    def run(item: Item) -> Result:
        with jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(_worker, "active", True))
    try:
        # A bounded look-ahead keeps results from piling up in memory.
        ahead = 2 * workers
        running = [pool.submit(run, item) for item in items[:ahead]]
        for item in items[ahead:]:
            running.append(pool.submit(run, item))
            yield running.pop(0).result()
        while running:
            yield running.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: dict[Any, int]) -> None:
    # threadpoolctl ignores all other threads once one has set a limit, until that one leaves a `with` block.
    with _blas().select(user_api=[]).limit():
        for library, count in counts.items():
            library.set_num_threads(count)


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread until the last caller leaves. On our small matrices its threads only spin."""
    caller = object()
    with _lock:
        counts = {library: library.num_threads for library in _blas().lib_controllers}
        _to_restore[caller] = {library: count for library, count in counts.items() if count not in (1, None)}
        if _to_restore[caller]:
            _set_threads(dict.fromkeys(_to_restore[caller], 1))
    try:
        yield
    finally:
        with _lock:
            own = _to_restore.pop(caller)
            for library in list(own):
                # A limit that no other caller had to set is the whole process's, so one of them inherits it.
                if _to_restore and not any(library in other for other in _to_restore.values()):
                    next(iter(_to_restore.values()))[library] = own.pop(library)
            if own:  # a count other than 1 is one that the user has set meanwhile
                _set_threads({library: count for library, count in own.items() if library.num_threads == 1})
