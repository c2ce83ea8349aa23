"""Mean curves and their differences, with intervals and bands. `Fit` documents the arguments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.fitted.record import Fitted
from jaxmixed.io.names import matching_names
from jaxmixed.model.design import encode_covariates
from jaxmixed.posterior.bands import band_grid, band_quantile, path_length
from jaxmixed.posterior.calibration import Uncertainty, calibration_for
from jaxmixed.posterior.correction import mean_half_widths, variance_errors
from jaxmixed.posterior.tables import normal_quantile, table_with_keys
from jaxmixed.posterior.times import check_derivative, grid_or_positions

TIMES_AT_ONCE = 1 << 14


# A sum of mean curves: each has a factor and one row of encoded covariates.
Contrast = list[tuple[float, np.ndarray | None]]


def mean_curve(
    fit: Fitted,
    times: Any = None,
    level: float = 0.95,
    derivative: int = 0,
    *,
    at: Mapping[str, Any] | None = None,
    extrapolate: bool = False,
    uncertainty: Uncertainty = "corrected",
    replicates: int = 200,
    seed: Any = 0,
) -> pd.DataFrame:
    contrast: Contrast = [(1, _encoded(fit, at, "at"))]
    return _contrast_table(
        fit, contrast, times, level, derivative, extrapolate, uncertainty, replicates, seed
    )


def difference(
    fit: Fitted,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    times: Any = None,
    level: float = 0.95,
    derivative: int = 0,
    *,
    extrapolate: bool = False,
    uncertainty: Uncertainty = "corrected",
    replicates: int = 200,
    seed: Any = 0,
) -> pd.DataFrame:
    if fit.model.mean.encoding is None:
        raise DataError("This fit has no groups to compare. Fit with varying= or covariates=.")
    contrast: Contrast = [(1, _encoded(fit, first, "first")), (-1, _encoded(fit, second, "second"))]
    return _contrast_table(
        fit, contrast, times, level, derivative, extrapolate, uncertainty, replicates, seed
    )


def _encoded(fit: Fitted, values: Mapping[str, Any] | None, name: str) -> np.ndarray | None:
    """One row of covariates, with typical values where none are given."""
    encoding = fit.model.mean.encoding
    row = dict(encoding.reference) if encoding else {}
    if not isinstance(values, Mapping | pd.Series | None):
        example = dict(list(row.items())[:1])
        raise DataError(f"{name} must map covariates to values, such as {example}; got {values!r}.")
    for column, value in ({} if values is None else values).items():
        if len(found := matching_names(row, column)) != 1:
            raise DataError(
                f"{name} names {column!r}, which is not a covariate of this fit. "
                f"It has {', '.join(map(repr, row)) or 'none'}."
            )
        if pd.api.types.is_list_like(value) or pd.isna(value):
            raise DataError(f"{name} must give one value for {column!r}; got {value!r}.")
        row[found[0]] = value
    return encode_covariates(encoding, pd.DataFrame({column: [value] for column, value in row.items()}))


def _contrast_design(fit: Fitted, contrast: Contrast, times: np.ndarray, derivative: int) -> np.ndarray:
    design = np.zeros((len(times), fit.model.mean.size))
    for factor, row in contrast:
        covariates = None if row is None else np.broadcast_to(row, (len(times), row.shape[1]))
        design += factor * fit.model.mean(times, covariates, derivative)
    return design


def _contrast_table(
    fit: Fitted,
    contrast: Contrast,
    times: Any,
    level: float,
    derivative: int,
    extrapolate: bool,
    uncertainty: str,
    replicates: int,
    seed: Any,
) -> pd.DataFrame:
    quantile, root = normal_quantile(level), fit.estimates.mean_root
    check_derivative(fit, derivative)
    positions = grid_or_positions(fit, times, checks.flag("extrapolate", extrapolate))
    whole = _contrast_design(fit, contrast, band_grid(fit.model.mean.basis), derivative)
    band = band_quantile(path_length(whole @ root), level)
    calibration = calibration_for(fit, uncertainty, level, replicates, seed)
    errors = None if uncertainty == "plugin" else variance_errors(fit)
    calibrated_band = 0.0 if calibration is None else calibration.of_band(whole)
    estimate, se, half_width, band_width = np.empty((4, len(positions)))
    for start in range(0, len(positions), TIMES_AT_ONCE):
        at = slice(start, start + TIMES_AT_ONCE)
        design = _contrast_design(fit, contrast, positions[at], derivative)
        estimate[at], se[at] = design @ fit.estimates.mean_coef, np.linalg.norm(design @ root, axis=1)
        half_width[at], band_width[at] = mean_half_widths(errors, design @ root, quantile, band)
        if calibration is not None:
            half_width[at] = np.maximum(half_width[at], se[at] * calibration.of_mean(design))
    band_width = np.max([band_width, calibrated_band * se, half_width], axis=0)
    results = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "band_lower": estimate - band_width,
        "band_upper": estimate + band_width,
    }
    keys = {fit.description.columns.time: fit.description.axis.decode(positions)}
    return table_with_keys(keys, results)
