"""Which groups a question is about: covariate values by column, and the times at which they were seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.labels import position_of
from jaxmixed.data.readers.names import matching_names
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.by_group import named_values

Setting = Mapping[str, Any]
MOST_LEVELS = 8  # of a factor that is shown without being asked for
FEW_VALUES = 4
SLACK = 0.03  # of the domain: with scattered visits no two groups have quite the same ends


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
    if len(values) > FEW_VALUES:
        typical = np.unique(np.quantile(numbers, [0.1, 0.5, 0.9], method="nearest"))
        values = typical if len(typical) > 1 else values[[0, -1]]
    return [{column: value} for value in values.tolist()]


def main_factor(fit: Fitted) -> str | None:
    """The factor to show: one with few levels, and a curve for each if there is one."""
    encoding = fit.model.mean.encoding
    if encoding is None:
        return None
    factors = [column for column, levels in encoding.levels.items() if len(levels) <= MOST_LEVELS]
    return min(factors, key=lambda column: column not in encoding.varying_terms, default=None)


def group_rows(fit: Fitted, setting: Setting) -> np.ndarray:
    """Which of the fit's rows belong to the group. A number names one only if it has a few values."""
    data, encoding = fit.subject_data("This"), fit.model.mean.encoding
    own = np.ones(data.n_obs, dtype=bool)
    for column, value in named_values(fit, setting, "The group").items():
        assert data.covariates is not None
        codes, found = pd.factorize(data.covariates[column])
        if (
            not encoding
            or column in encoding.levels
            or column not in encoding.columns
            or len(found) <= FEW_VALUES
        ):
            code = position_of(value, found)
            own &= (codes == code) | (code < 0)
    return own


def group_span(fit: Fitted, *settings: Setting) -> tuple[float, float]:
    """The times that the rows of all these groups cover: the domain, unless they end before the others'."""
    basis, data = fit.model.random, fit.data
    first, last, slack = basis.low, basis.high, SLACK * (basis.high - basis.low)
    if data is None or fit.cluster.distributed or not any(settings):
        return first, last
    everyone = basis.wrap(data.time)
    for setting in settings:
        if len(times := everyone[group_rows(fit, setting)]):
            first = max(first, times.min()) if times.min() > everyone.min() + slack else first
            last = min(last, times.max()) if times.max() < everyone.max() - slack else last
    return float(first), float(last)


def setting_columns(settings: Sequence[Setting], repeats: int) -> dict[str, Any]:
    """The covariates' columns of a table that has so many rows for each setting."""
    table = pd.DataFrame([dict(setting) for setting in settings])
    return {name: column.array.repeat(repeats) for name, column in table.items()}


def warn_of_unseen_times(fit: Fitted, settings: Sequence[Setting], times: np.ndarray) -> None:
    basis, show = fit.model.random, fit.description.axis.show
    for setting in {repr(setting): setting for setting in settings}.values():
        first, last = group_span(fit, setting)
        at = np.clip(basis.wrap(times), basis.low, basis.high)
        if np.any((at < first) | (at > last)):
            warn_user(
                f"The group {setting} was seen only from {show(first, 4)} to {show(last, 4)}. Beyond that "
                "its curve rests on assumption, not on data: keep times or over= within it."
            )
            return
