"""Which mean curves to draw for a fit with covariates, and how to name them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.fitted.record import Fitted
from jaxmixed.io.frames import matching_names
from jaxmixed.plots import text
from jaxmixed.plots.canvas import COLOURS

Setting = Mapping[str, Any]  # covariate values by column


def settings_for(fit: Fitted, by: Any) -> list[Setting]:
    """`by` is None, a covariate's name, or the settings themselves."""
    if by is None:
        return [{}]
    if isinstance(by, Mapping):
        return [by]
    if isinstance(by, list | tuple):
        if not by or not all(isinstance(setting, Mapping) for setting in by):
            raise DataError(f"by must name one covariate, or list mappings of covariate values; got {by!r}.")
        return list(by)
    encoding = fit.model.mean.encoding
    columns = encoding.columns if encoding else ()
    if encoding is None or len(found := matching_names(columns, by)) != 1:
        raise DataError(
            f"by={by!r} is not a covariate of this fit. It has {', '.join(map(repr, columns)) or 'none'}."
        )
    column = found[0]
    if column in encoding.levels:
        return [{column: level} for level in encoding.levels[column]]
    if fit.data is None or fit.data.covariates is None:
        raise DataError(
            f"This model has no rows to take values of {by!r} from. Give by=[{{{by!r}: ...}}, ...]."
        )
    numbers = fit.data.covariates[column].to_numpy(dtype=float)
    values = np.unique(numbers)
    if len(values) > 4:
        typical = np.unique(np.quantile(numbers, [0.1, 0.5, 0.9], method="nearest"))
        values = typical if len(typical) > 1 else values[[0, -1]]
    return [{column: value} for value in values.tolist()]


def main_factor(fit: Fitted) -> str | None:
    """The factor to colour by: one with few levels, and a curve for each if there is one."""
    encoding = fit.model.mean.encoding
    if encoding is None:
        return None
    factors = [column for column, levels in encoding.levels.items() if len(levels) <= len(COLOURS)]
    return min(factors, key=lambda column: column not in encoding.varying_terms, default=None)


def describe(setting: Setting, *, with_columns: bool = True) -> str:
    def spelled(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else text.name(value)

    parts = (f"{text.name(column)} = " * with_columns + spelled(value) for column, value in setting.items())
    return ", ".join(parts) or "reference"


def held_fixed(fit: Fitted, settings: list[Setting]) -> str:
    """A sentence on the covariates that the settings leave at their reference values."""
    encoding = fit.model.mean.encoding
    fixed = {
        column: float(f"{value:.4g}") if isinstance(value, float) else value
        for column, value in (encoding.reference if encoding else {}).items()
        if not all(matching_names(setting, column) for setting in settings)
    }
    more = f" and {len(fixed) - 4} more" if len(fixed) > 4 else ""
    return f"Mean at {describe(dict(list(fixed.items())[:4]))}{more}." if fixed else ""
