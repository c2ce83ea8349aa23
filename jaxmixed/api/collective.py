"""Makes an entry point one act of all the processes in `devices`: same arguments, same outcome."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxmixed.data.readers.frames import is_matrix
from jaxmixed.errors import DataError
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.threads import serial_blas

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OWN = ("data", "progress", "devices")
_NAME_OR_ROWS = ("subject", "time", "value", "weights", "trials", "exposure", "censored")
_PARAMETERS = ("mean_coef", "random_cov", "noise_var")


def collective(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs a function with one BLAS thread on its `devices` argument, in step with their processes."""
    parameters = inspect.signature(function).parameters.values()
    defaults = {entry.name: entry.default for entry in parameters if entry.default is not entry.empty}

    @wraps(function)
    def in_all_processes(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        cluster = Cluster.of(kwargs.get("devices"))  # type: ignore[arg-type]
        with cluster.together(), serial_blas():
            if cluster.distributed:
                data = args[0] if args else kwargs.get("data")
                has_table = data is not None and not is_matrix(data)
                _require_same(cluster, {"the function": function.__name__} | defaults | kwargs, has_table)
            return function(*args, **kwargs)

    return in_all_processes


def _require_same(cluster: Cluster, arguments: dict[str, Any], has_table: bool) -> None:
    # With a table, a list in `subject` names columns.
    rows = [name for name in _NAME_OR_ROWS if name != "subject" or not has_table]
    own = {
        name: "an array" if name in rows and _is_collection(value) else _describe(value)
        for name, value in arguments.items()
        if name not in _OWN
    }
    first, *others = cluster.gather_json("arguments", own)
    for process, other in zip(cluster.processes[1:], others, strict=True):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise DataError(
                    f"{name} is {first.get(name)} in process {cluster.processes[0]} but {other.get(name)} in "
                    f"process {process}. Apart from the data, all processes must give the same arguments."
                )


def _is_collection(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _describe(value: Any) -> str:
    """Text that equal values share in every process, so nothing with an address in it."""
    if isinstance(value, Mapping):
        text = ", ".join(sorted(f"{key}: {_describe(item)}" for key, item in value.items()))
    elif all(hasattr(value, name) for name in _PARAMETERS):
        return _describe({name: getattr(value, name, None) for name in (*_PARAMETERS, "within_cov")})
    elif hasattr(value, "tolist") and np.asarray(value).dtype.kind in "biufU":
        return _describe(value.tolist())
    elif _is_collection(value):
        items = [_describe(item) for item in value]
        text = ", ".join(sorted(items) if isinstance(value, set | frozenset) else items)
    elif isinstance(value, float | int) and not isinstance(value, bool):
        return repr(value).removesuffix(".0")
    else:
        return f"a {type(value).__name__}" if " at 0x" in repr(value) else repr(value)
    return (
        f"[{text}]"
        if len(text) < 80
        else f"[{text[:50]}... #{hashlib.sha256(text.encode()).hexdigest()[:12]}]"
    )
