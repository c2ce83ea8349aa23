"""Which of the two plans a device gets, and how wide its memory lets a block of subjects be.

A CPU walks many narrow blocks that stay in its cache, and NumPy prepares them. On an accelerator every
operation is a launch and every result a wait, so it gets a few wide blocks and prepares them itself.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax

from jaxmixed.errors import DataError
from jaxmixed.runtime.forks import refuse_if_forked
from jaxmixed.runtime.threads import default_device

SWITCH = "JAXMIXED_PLAN"
PLANS = ("auto", "cpu", "accelerator")
# The data stay on the device, so one call may use only this share of its memory for what it computes.
WORKING_SHARE = 1 / 8
UNREPORTED_MEMORY = 8 << 30  # bytes; a CPU reports none


def first_device(devices: Sequence[Any] = ()) -> Any:
    """The first of `devices`, or else this thread's default."""
    where = devices[0] if devices else default_device()
    return jax.local_devices(backend=where)[0] if where is None or isinstance(where, str) else where


def is_accelerated(devices: Sequence[Any] = ()) -> bool:
    plan = os.environ.get(SWITCH) or "auto"
    if plan not in PLANS:
        raise DataError(f"The environment variable {SWITCH} must be one of {', '.join(PLANS)}; got {plan!r}.")
    try:
        refuse_if_forked()
    except RuntimeError:  # JAX cannot run here, but NumPy can still predict
        return False
    return first_device(devices).platform != "cpu" if plan == "auto" else plan == "accelerator"


def most_lanes(numbers: int, devices: Sequence[Any] = ()) -> int:
    """How many subjects or rows one call may take, if each needs this many numbers: a power of two."""
    memory = min(_memory(device) for device in devices or [first_device()])
    return 1 << max(int(WORKING_SHARE * memory / (8 * numbers)).bit_length() - 1, 0)


@cache
def _memory(device: Any) -> int:
    """A device's limit and not its free memory, so that shapes and results do not depend on other work."""
    return (device.memory_stats() or {}).get("bytes_limit") or UNREPORTED_MEMORY


def power_of_two(size: int, smallest: int = 1) -> int:
    """The first power of two that reaches `size`. Each size is compiled for, so there are few."""
    return max(smallest, 1 << max(int(size) - 1, 0).bit_length())
