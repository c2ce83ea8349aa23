"""Mean and subject curves from noisy, sparse, repeated measurements."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmixed.errors import DataError, FitWarning
from jaxmixed.runtime import forks  # noqa: F401 - it must be watching before any fork

if TYPE_CHECKING:
    from jaxmixed import core, datasets
    from jaxmixed.api.comparing import compare
    from jaxmixed.api.fit import Fit
    from jaxmixed.api.fitting import fit
    from jaxmixed.api.loading import load
    from jaxmixed.api.selecting import select
    from jaxmixed.api.selection import Selection
    from jaxmixed.api.smoothing import smooth
    from jaxmixed.data.arrays import from_lists
    from jaxmixed.data.readers.read import read_table
    from jaxmixed.data.wide import from_wide
    from jaxmixed.model.families import Family
    from jaxmixed.runtime.caching import enable_cache

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "Family",
    "Fit",
    "FitWarning",
    "Selection",
    "compare",
    "core",
    "datasets",
    "enable_cache",
    "fit",
    "from_lists",
    "from_wide",
    "load",
    "read_table",
    "select",
    "smooth",
]

# Names load on first use, so that `jaxmixed --help` does not wait for JAX.
_HOMES = {
    "Family": "model.families",
    "Fit": "api.fit",
    "Selection": "api.selection",
    "compare": "api.comparing",
    "enable_cache": "runtime.caching",
    "fit": "api.fitting",
    "from_lists": "data.arrays",
    "from_wide": "data.wide",
    "load": "api.loading",
    "read_table": "data.readers.read",
    "select": "api.selecting",
    "smooth": "api.smoothing",
}


def __getattr__(name: str) -> Any:
    if name in ("core", "datasets"):
        return import_module(f"jaxmixed.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmixed' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"jaxmixed.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
