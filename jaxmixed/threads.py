"""Use of the host's cores: threads over independent work, with BLAS kept from competing with them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this the interpreter lock, not the cores, sets the pace.
MAX_WORKERS = 8

_worker = threading.local()
_lock = threading.Lock()
_limits: list = []


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def n_workers() -> int:
    """Two a core, since each spends much of its time waiting for XLA or for the interpreter lock."""
    return min(2 * n_cores() if n_cores() > 1 else 1, MAX_WORKERS)


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], *, threads: bool = True
) -> Iterator[Result]:
    """`map` on threads, in order. Nested use runs in the calling thread."""
    items = list(items)
    if not threads or len(items) < 2 or n_workers() < 2 or getattr(_worker, "active", False):
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(n_workers(), initializer=lambda: setattr(_worker, "active", True))
    try:
        # A bounded look-ahead keeps results from piling up in memory.
        ahead = 2 * n_workers()
        running = [pool.submit(function, item) for item in items[:ahead]]
        for item in items[ahead:]:
            running.append(pool.submit(function, item))
            yield running.pop(0).result()
        while running:
            yield running.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread until the last caller leaves. On our small matrices its threads only spin."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


class lazy(Generic[Result]):
    """`functools.cached_property` without its lock, which before Python 3.12 all instances share."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value
