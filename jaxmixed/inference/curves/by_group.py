"""The groups that the user names, and the fit as it is for their subjects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.core.vech import form_slopes
from jaxmixed.data.readers.names import matching_names
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.parts import RowSummaries
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.correction import corrected_record, group_errors
from jaxmixed.inference.curves.profiles import Profile, named_covariates
from jaxmixed.inference.curves.spans import reach_of
from jaxmixed.model.params import Variances
from jaxmixed.model.rows import Schedule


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


def variance_about(fit: Fitted, profile: Profile | None, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance of a profile's values about its typical curve, and its slopes in (each vech Γ, log σ²).

    For free groups the slopes are in the standard normals behind each group's `VarianceErrors`.
    """
    model, spread = fit.model, fit.model.spread
    if model.has_free_groups and not fit.is_given:
        raise DataError(
            "average='mean' of censored values cannot be combined with spread_by= here. Use smooth."
        )
    shares: dict[int | None, float] = {None: 1.0}
    if spread is not None and (profile is not None or spread.is_free):
        values, encoding = dict(profile.values if profile else {}), model.mean.encoding
        if encoding is not None and profile is not None and Profile.of(fit, values, "first").same_as(profile):
            values = {column: levels[0] for column, levels in encoding.levels.items()} | values
        counts = np.maximum(spread.counts[codes := spread.matching(values)], 1e-9)
        shares = dict(zip(codes.tolist(), counts / counts.sum(), strict=True))
    variance, slopes = np.zeros(len(times)), []
    for code, share in shares.items():
        noise = np.zeros(len(times)) + model.response.has_noise_var * fit.noise_variance(
            Schedule.at(times, code)
        )
        whole = np.sum(model.params_of(fit.estimates, code).loadings(model, times) ** 2, axis=1) + noise
        maps = model.frames_of(fit.information.group_frames or [np.eye(b.size) for b in model.bases], code)
        of_levels = (form_slopes(basis(times) @ own) for basis, own in zip(model.bases, maps, strict=True))
        slopes.append(share * np.column_stack([*of_levels, whole if model.has_free_groups else noise]))
        variance += share * whole
    if model.has_free_groups:
        of_groups, none = dict(zip(shares, slopes, strict=True)), 0 * slopes[0]
        errors = enumerate(group_errors(fit))
        return variance, np.hstack(
            [of_groups.get(g, none) @ own.root if own else none for g, (own, _) in errors]
        )
    return variance, np.sum(slopes, axis=0)
