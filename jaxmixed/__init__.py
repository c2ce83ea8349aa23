"""Mean and subject curves from noisy, sparse, repeated measurements."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmixed import forks  # noqa: F401 - it must be watching before any fork
from jaxmixed.errors import DataError, FitWarning

if TYPE_CHECKING:
    from jaxmixed import core, datasets
    from jaxmixed.data.arrays import from_lists
    from jaxmixed.data.wide import from_wide
    from jaxmixed.entry.caching import enable_cache
    from jaxmixed.entry.comparing import compare
    from jaxmixed.entry.fitting import fit
    from jaxmixed.entry.loading import load
    from jaxmixed.entry.selecting import select
    from jaxmixed.entry.smoothing import smooth
    from jaxmixed.io.read import read_table
    from jaxmixed.model.families import Family
    from jaxmixed.results.fit import Fit
    from jaxmixed.results.selection import Selection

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
    "Fit": "results.fit",
    "Selection": "results.selection",
    "compare": "entry.comparing",
    "enable_cache": "entry.caching",
    "fit": "entry.fitting",
    "from_lists": "data.arrays",
    "from_wide": "data.wide",
    "load": "entry.loading",
    "read_table": "io.read",
    "select": "entry.selecting",
    "smooth": "entry.smoothing",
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
