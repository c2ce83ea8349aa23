"""How plots name the mean curves of a fit with covariates."""

from __future__ import annotations

from typing import Any

from jaxmixed.data.readers.frames import matching_names
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.summaries.groups import Setting
from jaxmixed.reporting.plots import text


def describe(setting: Setting, *, with_columns: bool = True) -> str:
    def spelled(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else text.name(value)

    parts = (f"{text.name(column)} = " * with_columns + spelled(value) for column, value in setting.items())
    return ", ".join(parts) or "reference"


def held_fixed(fit: Fitted, settings: list[Setting], start: str = "Mean at") -> str:
    """A sentence on the covariates that the settings leave at their reference values."""
    encoding = fit.model.mean.encoding
    fixed = {
        column: float(f"{value:.4g}") if isinstance(value, float) else value
        for column, value in (encoding.reference if encoding else {}).items()
        if not all(matching_names(setting, column) for setting in settings)
    }
    more = f" and {len(fixed) - 4} more" if len(fixed) > 4 else ""
    return f"{start} {describe(dict(list(fixed.items())[:4]))}{more}." if fixed else ""
