"""Group means and their differences: at times, over a span, or from one time to another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.labels import position_of
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import warn_of_stray_average
from jaxmixed.inference.curves.curve import Curve, Pointwise
from jaxmixed.inference.curves.curves import Contrast
from jaxmixed.inference.curves.gross_errors import warn_of_left_out
from jaxmixed.inference.curves.profiles import WEIGHTINGS, Profile, named_covariates, warn_of_inestimable
from jaxmixed.inference.curves.scales import View
from jaxmixed.inference.curves.tables import table_with_keys
from jaxmixed.inference.curves.times import check_derivative
from jaxmixed.inference.summaries.groups import Setting, setting_columns, settings_for, warn_of_unseen_times
from jaxmixed.inference.summaries.multiplicity import ADJUSTMENTS, adjusted
from jaxmixed.inference.summaries.standard_errors import named_correction
from jaxmixed.inference.summaries.summary import Scaled, Summary, largest_difference
from jaxmixed.inference.testing.term_tests import warn_of_unequal_spread
from jaxmixed.model.links import IDENTITY, Link
from jaxmixed.runtime.threads import serial_blas

MOST_ROWS = 20_000


@dataclass(frozen=True)
class Options:
    """The options that contrasts and group means share. `Fit.contrast` documents them."""

    times: Any
    over: Any
    summary: str | None
    level: float
    derivative: int
    method: str | None
    robust: bool
    extrapolate: bool
    scale: str
    average: str
    weighting: str

    def taken(self, fit: Fitted) -> Summary:
        return Summary.of(fit, self.times, self.over, self.summary, self.extrapolate)


def contrast(
    fit: Fitted,
    first: Any,
    second: Any,
    at: Setting | None,
    adjust: str,
    ratio: bool | None,
    options: Options,
) -> pd.DataFrame:
    checks.choice("adjust", adjust, ADJUSTMENTS)
    summary, held = options.taken(fit), named_covariates(fit, at, "at")
    view = View.of(fit, options.scale, options.average, options.derivative)
    back, measure = view.measure(ratio, derivative=bool(options.derivative), area=summary.name == "area")
    names: dict[str, Any] = {}
    if isinstance(first, str):
        pairs = _pairs(fit, first, second)
        names = {
            side: [next(iter(pair[k].values())) for pair in pairs]
            for k, side in enumerate(("first", "second"))
        }
    elif second is not None:
        pairs = [(named_covariates(fit, first, "first"), named_covariates(fit, second, "second"))]
    elif summary.name == "change":
        pairs = [(named_covariates(fit, first, "first"),)]
    else:
        raise DataError(
            "contrast needs two groups, a factor's name, or summary='change'. For one group's own mean, use "
            "group_means."
        )
    if twice := [column for column in held if all(column in setting for setting in pairs[0])]:
        raise DataError(f"The groups set {twice[0]!r}, so at= cannot. Leave it out there.")
    groups = [[_profile(fit, held | dict(setting), options) for setting in pair] for pair in pairs]
    if any(len(pair) == 2 and pair[0].same_as(pair[1]) for pair in groups):
        raise DataError(
            "first and second are the same group. Give each its covariates, as in {'arm': 'drug'}."
        )
    table = _table(fit, groups, summary, view, back, options, adjust, names)
    if fit.data is not None and not options.robust and len(pairs[0]) == 2 and not fit.cluster.distributed:
        warn_of_unequal_spread(fit, {column for pair in pairs for setting in pair for column in setting})
    table.attrs["measure"] = measure
    if measure != "difference":
        table["measure"] = measure
    return table


def group_means(fit: Fitted, by: Any, at: Setting | None, options: Options) -> pd.DataFrame:
    summary, held, settings = options.taken(fit), named_covariates(fit, at, "at"), settings_for(fit, by)
    view = View.of(fit, options.scale, options.average, options.derivative)
    back = IDENTITY if options.derivative or summary.name == "change" else view.link
    groups = [[_profile(fit, held | named_covariates(fit, setting, "by"), options)] for setting in settings]
    return _table(fit, groups, summary, view, back, options, "none", setting_columns(settings, 1)).drop(
        columns="p_value"
    )


def _profile(fit: Fitted, values: Setting, options: Options) -> Profile:
    return Profile.of(fit, values, checks.choice("weighting", options.weighting, WEIGHTINGS))


def _pairs(fit: Fitted, column: str, control: Any) -> list[tuple[Setting, ...]]:
    """Each later level against each earlier one, or against the control."""
    settings = settings_for(fit, column)
    if len(settings) < 2:
        raise DataError(f"{column!r} has only one value in this fit, so there is nothing to compare.")
    if control is None:
        return [(later, earlier) for earlier, later in combinations(settings, 2)]
    if isinstance(control, Mapping) and len(control) == 1:
        (control,) = control.values()
    levels = [next(iter(setting.values())) for setting in settings]
    found = -1 if pd.api.types.is_list_like(control) else position_of(control, levels)
    if found < 0:
        raise DataError(f"The control must be one of the groups of {column!r}, {levels}; got {control!r}.")
    return [(setting, settings[found]) for k, setting in enumerate(settings) if k != found]


@serial_blas()
def _table(
    fit: Fitted,
    groups: list[list[Profile]],
    summary: Summary,
    view: View,
    back: Link,
    options: Options,
    adjust: str,
    names: dict[str, Any],
) -> pd.DataFrame:
    """A row for each of `groups` and each time. A group is one profile, or two to subtract."""
    level, n_times = checks.level(options.level), len(summary.times) if summary.weights is None else 1
    check_derivative(fit, options.derivative)
    if not 0 < len(groups) * n_times <= MOST_ROWS:
        raise DataError(
            f"That is {len(groups) * n_times:,} rows; give from 1 to {MOST_ROWS:,}. "
            "For a whole curve, use difference."
        )
    warn_of_unseen_times(fit, [profile.values for pair in groups for profile in pair], summary.times)
    if view.mean:
        warn_of_stray_average(fit)
    fit, correction = named_correction(fit, options.method, options.robust, view)
    contrasts = [Contrast.of(fit, pair, options.derivative, view, back) for pair in groups]
    known, curves = np.array([*map(summary.estimable, contrasts)]), [*map(summary.take, contrasts)]
    if missing := [pair for pair, own in zip(groups, known, strict=True) if not own.all()]:
        warn_of_inestimable(fit, missing[0], len(missing) - 1)
    whole = Curve(*(np.concatenate(parts) for parts in zip(*(vars(c).values() for c in curves), strict=True)))
    estimate, se, df = (
        np.where(known, np.reshape(part, known.shape), np.nan) for part in whole.pointwise(correction)
    )

    def again(other: Fitted) -> np.ndarray:
        return np.array([summary.take(replace(each, fit=other)).estimate for each in contrasts])[known]

    # An area is found per unit of time, so that its interval can keep to the range of the values.
    scaled = Scaled(back, summary.length)
    warn_of_left_out(fit, view, scaled, Pointwise(estimate[known], se[known], df[known]), again)
    fixed = se == 0  # by the model, as is the difference of two slopes under a constant effect
    with np.errstate(divide="ignore", invalid="ignore"):
        t, df = np.where(fixed, np.nan, estimate / se), np.where(fixed, np.inf, df)
    widths, p_value = np.full((2, *known.shape), np.nan)
    for j, usable in enumerate(np.isfinite(se).T & ~np.isnan(df).T):
        if usable.any():
            roots = whole.root[j::n_times][usable]
            widths[usable, j], p_value[usable, j] = adjusted(
                roots, t[usable, j], df[usable, j], level, adjust
            )
    columns = Pointwise(estimate, se, df).columns(widths * se, scaled) | {"df": df, "p_value": p_value}
    if back == IDENTITY and (len(groups[0]) == 1 or summary.name != "change"):
        most = largest_difference(view.link, options.derivative) * summary.length
        columns |= {end: np.clip(columns[end], -most, most) for end in ("lower", "upper")}
    results = {name: columns[name] for name in ("estimate", "se", "df", "lower", "upper", "p_value")}
    keys = {name: pd.Series(column).array.repeat(n_times) for name, column in names.items()}
    keys |= {
        name: column.take(np.tile(np.arange(n_times), len(groups))) for name, column in summary.keys.items()
    }
    table = table_with_keys(keys, {name: column.ravel() for name, column in results.items()})
    if label := summary.label(contrasts[0]):
        table["over_time"] = table.attrs["over_time"] = label
    return table
