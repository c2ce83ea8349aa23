"""Validation of the options that say how to fit."""

from __future__ import annotations

from typing import Any

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.solvers.driver import METHODS, Method
from jaxmixed.runtime.cluster import Cluster


def make_method(
    name: str, tol: Any, max_steps: Any, optimizer: Any, cluster: Cluster, **extensions: bool
) -> Method:
    """The checked method. `extensions` says which options that the paper's EM lacks are in use."""
    checks.choice("method", name, METHODS)
    if name == "auto" and optimizer is not None:
        name = "optax"
    if optimizer is not None and name != "optax":
        raise DataError(f"optimizer belongs to method='optax', not to method={name!r}.")
    if name == "em" and (used := [option for option, in_use in extensions.items() if in_use]):
        raise DataError(
            f"method='em' maximizes the plain likelihood and cannot take {used[0]}. Use method='auto'."
        )
    if name in ("em", "optax") and not cluster.threads:
        raise DataError(f"method={name!r} runs on one device. With several, use method='auto' or 'newton'.")
    steps = None if max_steps is None else checks.integer("max_steps", max_steps, 0)
    return Method(name, checks.number("tol", tol, zero=True), steps, optimizer)


def checked_strength(mean_penalty: Any) -> float | str:
    if isinstance(mean_penalty, str) and mean_penalty == "auto":
        return "auto"
    if mean_penalty is None:
        return 0.0
    return checks.number("mean_penalty, unless 'auto',", mean_penalty, zero=True)
