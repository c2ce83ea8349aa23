"""Watches everything that JAX runs, and counts what an accelerator would pay for.

It hooks JAX's own dispatch and not jaxmixed, so no call can go uncounted. The hooks are not public in JAX.
"""

import re
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import jax
import numpy as np
from jax._src import array, pjit
from jax._src.interpreters import pxla

# These name or regroup buffers, and launch nothing.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*? ([a-z][a-z-]*)\((.*)$")


def count_operations(hlo):
    """The operations that one run of an optimized module launches, and its loops with a dynamic bound.

    A loop's body and condition count once a turn. With a dynamic bound they count once, which is too few.
    """
    computations = dict(re.findall(r"^((?:ENTRY )?\S+) \([^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))

    def count(name):
        total = np.zeros(2, int)
        for line in computations[name].splitlines():
            operation, rest = INSTRUCTION.match(line).groups()
            if operation == "while":
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                turn = sum(count(part) for part in re.findall(r"(?:condition|body)=([^\s,]+)", rest))
                total += turn * int(turns[1]) if turns else turn + [0, 1]
            elif operation == "call":
                total += count(re.search(r"to_apply=([^\s,]+)", rest)[1])
            elif operation == "conditional":
                raise NotImplementedError("A conditional is a wait too, and is not counted here.")
            elif operation not in FREE:
                total[0] += 1
        return total

    return count(next(name for name in computations if name.startswith("ENTRY")))


@dataclass
class Trace:
    runs: list = field(default_factory=list)  # each call's name, executable, start and end
    round_trips: int = 0  # times that the host read results, having launched something since it last did
    seconds: float = 0.0

    def by_program(self):
        """For each name: calls, operations launched, loops with a dynamic bound, and seconds."""
        totals, counts = {}, {}
        for name, executable, start, end in self.runs:
            if id(executable) not in counts:
                counts[id(executable)] = count_operations(executable.hlo_modules()[0].to_string())
            operations, dynamic = counts[id(executable)].tolist()
            totals.setdefault(name, Counter()).update(
                calls=1, operations=operations, dynamic=dynamic, seconds=end - start
            )
        return totals

    def total(self, what):
        return sum(counts[what] for counts in self.by_program().values())

    @property
    def host_seconds(self):
        """The time during which no compiled code ran, on any thread."""
        busy, latest = 0.0, 0.0
        for start, end in sorted(run[2:] for run in self.runs):
            busy, latest = busy + max(end - max(start, latest), 0), max(latest, end)
        return self.seconds - busy


@contextmanager
def tracing():
    """Gives a function that makes a call and returns its result with its `Trace`.

    Each program is waited for, so no work of the host hides behind the device's.
    """
    traces, execute, unread = [Trace()], pxla.ExecuteReplicated.__call__, [False]

    def timed(self, *arguments):
        start = time.perf_counter()
        results = jax.block_until_ready(execute(self, *arguments))
        traces[-1].runs.append((self.name, self.xla_executable, start, time.perf_counter()))
        unread[0] = True
        return results

    def reading(read):
        def counted(value, *arguments, **options):
            if isinstance(value, array.ArrayImpl) and unread[0]:
                traces[-1].round_trips, unread[0] = traces[-1].round_trips + 1, False
            return read(value, *arguments, **options)

        return counted

    def trace(call):
        traces.append(Trace())
        start = time.perf_counter()
        result = call()
        traces[-1].seconds = time.perf_counter() - start
        traces.append(Trace())
        return result, traces[-2]

    hooks = [
        (pjit, "_get_fastpath_data", lambda *_: None),  # or repeated calls would stay in C++, unseen
        (pxla.ExecuteReplicated, "__call__", timed),
        (array.ArrayImpl, "_value", property(reading(array.ArrayImpl._value.fget))),
        (np, "asarray", reading(np.asarray)),  # on a CPU, NumPy reads the buffer without asking JAX
        (np, "array", reading(np.array)),
    ]
    jax.clear_caches()
    with ExitStack() as stack:
        for hook in hooks:
            stack.enter_context(mock.patch.object(*hook))
        yield trace
