"""The groups that the user names, and the fit as it is for their subjects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.names import matching_names
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.parts import RowSummaries
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.correction import corrected_record
from jaxmixed.inference.curves.curves import named_covariates
from jaxmixed.inference.curves.spans import reach_of
from jaxmixed.model.params import Variances


def named_values(fit: Fitted, values: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    """`named_covariates`, and also the columns of groups that are in no formula."""
    groups, encoding = fit.model.groups, fit.model.mean.encoding
    if groups is None or not isinstance(values, Mapping | pd.Series):
        return named_covariates(fit, values, name)
    apart = [column for column in groups.columns if encoding is None or column not in encoding.columns]
    own = {key: found[0] for key in dict(values) if len(found := matching_names(apart, key)) == 1}
    named = named_covariates(fit, {key: value for key, value in values.items() if key not in own}, name)
    for key, column in own.items():
        if pd.api.types.is_list_like(values[key]) or pd.isna(values[key]):
            raise DataError(f"{name} must give one value for {key!r}; got {values[key]!r}.")
        named[column] = values[key]
    groups.matching(named)  # refuses a group that the fit has not seen
    return named


def record_at(fit: Fitted, at: Mapping[str, Any] | None, corrected: bool = False) -> Fitted:
    """The fit with the variances of subjects who have these values, averaged over columns left open."""
    named = named_values(fit, at, "at")
    if (spread := fit.model.spread) is None or len(codes := spread.matching(named)) == spread.size:
        return fit
    first = corrected_record(fit, int(codes[0])) if corrected else fit.of_group(int(codes[0]))
    saved = RowSummaries(reach_of(fit, codes), first.saved.correction if corrected and first.saved else None)
    first = replace(first, saved=saved)
    if len(codes) == 1:
        return first
    groups = [fit.model.params_of(fit.estimates, int(code)) for code in codes]
    counts = spread.counts[codes] if spread.counts[codes].any() else np.ones(len(codes))
    average = Variances.averaged([Variances(own.factors, own.noise_var) for own in groups], counts)
    return replace(first, estimates=replace(first.estimates, **average._asdict()))
