"""Round trips to an accelerator, and teams of fits that share them.

The solvers are ordinary loops that ask the device for one thing at a time. In a team each runs on a thread
of its own, and a request is held until every member has made one. Then all go out together.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import jax

from jaxmixed.runtime.threads import own_jax, parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")
# Queues the work for up to TEAM items, and returns results that their positions index.
Launch = Callable[[list[Any]], Any]

TEAM = 8
# Seconds. A member may be blocked by a lock that a waiting one holds, so none is waited for without end.
PATIENCE = 0.25

_member = threading.local()


class _Request(NamedTuple):
    launch: Launch
    item: Any
    answer: Future


class _Team:
    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._awaited = set(range(size))
        self._requests: dict[int, _Request] = {}

    def run(self, function: Callable[[Item], Result], numbered: tuple[int, Item]) -> Result:
        number, item = numbered
        _member.ask = partial(self._ask, number)
        try:
            return function(item)
        finally:
            del _member.ask
            with self._lock:
                self._stop_awaiting({number})

    def _ask(self, number: int, launch: Launch, item: Any) -> Any:
        answer: Future = Future()
        with self._lock:
            self._requests[number] = _Request(launch, item, answer)
            self._stop_awaiting({number})
        try:
            answer.exception(PATIENCE)
        except TimeoutError:
            with self._lock:
                if not answer.done():
                    self._stop_awaiting(set(self._awaited))
        return answer.result()

    def _stop_awaiting(self, members: set[int]) -> None:
        self._awaited -= members
        if self._awaited or not self._requests:
            return
        requests, self._requests, self._awaited = list(self._requests.values()), {}, set(self._requests)
        try:
            _answer(requests)
        except Exception as error:  # such as a device out of memory
            for request in requests:
                request.answer.set_exception(error)


def _answer(requests: list[_Request]) -> None:
    alike: dict[Launch, list[_Request]] = {}
    for request in requests:
        alike.setdefault(request.launch, []).append(request)
    results = _round_trip([launch([request.item for request in group]) for launch, group in alike.items()])
    for group, of_group in zip(alike.values(), results, strict=True):
        for position, request in enumerate(group):
            request.answer.set_result(of_group[position])


def _round_trip(arrays: Any) -> Any:
    with own_jax():
        return jax.device_get(arrays)


def in_team() -> bool:
    return hasattr(_member, "ask")


def fetch(arrays: Any) -> Any:
    """A tree's arrays as NumPy ones. This is the only place where the plan waits for a device."""
    return fetch_together(list, arrays)


def fetch_together(launch: Launch, item: Any) -> Any:
    """The result for `item`. Members of a team that ask with equal `launch` share one call of it."""
    return _member.ask(launch, item) if in_team() else _round_trip(launch([item]))[0]


def lockstep_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` in teams, in order. Not for work that exchanges messages with other processes."""
    remaining = iter(items)
    while team := list(islice(remaining, TEAM)):
        yield from list(parallel_map(partial(_Team(len(team)).run, function), enumerate(team), at_once=True))
