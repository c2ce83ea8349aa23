"""`compare`: several fits of the same data side by side."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxmixed import checks
from jaxmixed.api.fit import Fit, record_of
from jaxmixed.errors import DataError
from jaxmixed.inference.testing.comparison import comparison_table


def compare(
    *fits: Fit,
    names: Iterable[str] | None = None,
    bootstrap: int = 199,
    seed: Any = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row for each fit, with its criteria and a test against the largest other fit nested within it.

    The column `against` names that fit, and `note` says how `p_value` was found or why there is none.

    Args:
        fits: Two or more fits of the same data.
        names: The rows' labels; by default "fit 1", "fit 2", ...
        bootstrap: Simulations for a test of a larger random basis or rank, where χ² does not apply. With 0,
            such tests get no p-value.
        seed: For those simulations.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.

    Raises:
        DataError: If the fits' likelihoods cannot be compared.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("compare takes two or more fits, as in compare(a, b). From select, pass its .best.")
    labels, bootstrap = _labels(names, len(fits)), checks.integer("bootstrap", bootstrap, 0)
    return comparison_table(tuple(map(record_of, fits)), labels, bootstrap, seed, progress)


def _labels(names: Iterable[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"fit {j + 1}" for j in range(count)]
    labels = list(map(str, names)) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if not len(labels) == len(set(labels)) == count:
        raise DataError(f"names must be {count} different names, one for each fit; got {names!r}.")
    return labels
