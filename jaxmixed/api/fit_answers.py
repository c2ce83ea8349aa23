"""The methods of `Fit` that answer a study's questions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar

import pandas as pd

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.scales import Average, Scale

Methods = TypeVar("Methods")


def on_own_devices(cls: type[Methods]) -> type[Methods]:
    """Makes the public methods and properties of a class run on the devices that its fit was made on."""

    def placed(method: Callable) -> Callable:
        @wraps(method)
        def on_devices(self: Answers, *args: Any, **options: Any) -> Any:
            with self._record.cluster.on_devices():
                return method(self, *args, **options)

        return on_devices

    for name, member in list(vars(cls).items()):
        if not name.startswith("_"):
            getter = getattr(member, "fget", None)
            setattr(cls, name, property(placed(getter)) if getter else placed(member))
    return cls


@on_own_devices
class Answers:
    _record: Fitted

    def contrast(
        self,
        first: Mapping[str, Any] | str | None = None,
        second: Any = None,
        times: Any = None,
        *,
        over: Any = None,
        summary: str | None = None,
        at: Mapping[str, Any] | None = None,
        adjust: str = "mvt",
        ratio: bool | None = None,
        level: float = 0.95,
        derivative: int = 0,
        method: str | None = None,
        robust: bool = False,
        extrapolate: bool = False,
        scale: Scale = "data",
        average: Average = "median",
        weighting: str = "equal",
    ) -> pd.DataFrame:
        """How much groups differ: at some times, over a span, or in their change from one time to another.

        Args:
            first, second: Two mappings of covariate values, as in {"arm": "drug"}. Or `first` names a factor,
                for all pairs of its groups, and `second` may be a control to compare each with. For one
                group's change, leave out `second`. Other factors are averaged over, a nested one within
                its own group, and other numbers are at their means.
            times: By default an even grid, or under basis="visits" the visits.
            over, summary: In place of times, the "mean", "area" or "change" from one time to another. With
                average="median" a mean is taken on the model's scale, and a column `over_time` says so.
            at: Covariate values for all the groups.
            adjust: For the comparisons at one time: "mvt", which is Tukey's or Dunnett's method with the true
                correlations; "bonferroni"; or "none". It acts on the intervals and the p-values.
            ratio: As in `difference`. An area is always a difference.
            method: By default the correction of `difference`. "satterthwaite" gives lmerTest's errors and
                degrees of freedom, and "kenward-roger" pbkrtest's. Under basis="visits" both are mmrm's.
            robust: Use cluster-robust errors, as in `test`.
            level, derivative, extrapolate, scale, average: As in `mean_curve`.
            weighting: Of the other factors' levels: "equal", or "proportional" to their rows in the sample.

        Returns:
            A row for each comparison and time: `estimate`, `se`, `df`, `lower`, `upper` and `p_value`. They
            are NaN where the design cannot estimate it, as for a combination of levels that was never seen.
        """
        from jaxmixed.inference.summaries.contrasts import Options, contrast

        options = Options(
            times, over, summary, level, derivative, method, robust, extrapolate, scale, average, weighting
        )
        return contrast(self._record, first, second, at, adjust, ratio, options)

    def group_means(
        self,
        by: Any = None,
        times: Any = None,
        *,
        over: Any = None,
        summary: str | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        derivative: int = 0,
        method: str | None = None,
        robust: bool = False,
        extrapolate: bool = False,
        scale: Scale = "data",
        average: Average = "median",
        weighting: str = "equal",
    ) -> pd.DataFrame:
        """Each group's mean, averaged over the other covariates, as R's emmeans gives it.

        `by` is as in `plot_mean`, and the rest as in `contrast`.
        """
        from jaxmixed.inference.summaries.contrasts import Options, group_means

        options = Options(
            times, over, summary, level, derivative, method, robust, extrapolate, scale, average, weighting
        )
        return group_means(self._record, by, at, options)

    def features(
        self,
        names: Any = None,
        *,
        over: Any = None,
        derivative: int = 0,
        history: Any = None,
        within: bool = False,
        threshold: float | None = None,
        direction: str = "either",
        level: float = 0.95,
        draws: int | None = None,
        seed: Any = 0,
        scale: Scale = "data",
    ) -> pd.DataFrame:
        """Peaks, areas and crossings of each subject's curve, with intervals from draws of whole curves.

        Args:
            names: Of "peak", "peak_time", "trough", "trough_time", "area", "average", "crossing_time",
                "time_above" and "time_below". The last three need a `threshold`. By default the first six,
                and with a threshold seven.
            over: The span to look in; by default the domain.
            derivative: 1 for the features of the velocity, and 2 of the acceleration.
            history: Measurements of the subjects to describe, in place of the fit's.
            within: For a fit of two levels, describe the inner curves.
            threshold, direction: The level, and the way to cross it from the curve's start: "up", "down" or
                "either".
            draws, seed: Of each curve; by default 1,024, or 256 for over 2,000 curves.
            level, scale: As in `predict`.

        Returns:
            A row for each subject and feature: `estimate`, the median of the draws; `lower`; `upper`;
            and a `note`. Where most draws peak at an end of the span, or do not cross, there is no estimate.
        """
        from jaxmixed.inference.summaries.features import Options, subject_features

        options = Options(names, over, derivative, threshold, direction, level, draws, seed, scale)
        return subject_features(self._record, history, within, options)

    def mean_features(
        self,
        names: Any = None,
        by: Any = None,
        *,
        over: Any = None,
        derivative: int = 0,
        at: Mapping[str, Any] | None = None,
        threshold: float | None = None,
        direction: str = "either",
        level: float = 0.95,
        draws: int | None = None,
        seed: Any = 0,
        scale: Scale = "data",
    ) -> pd.DataFrame:
        """`features` of the mean curve, or of each group's as in `group_means`, over its own times.

        The peak of the mean is lower than the mean of the subjects' peaks, unless all peak together.
        """
        from jaxmixed.inference.summaries.features import Options, mean_features

        options = Options(names, over, derivative, threshold, direction, level, draws, seed, scale)
        return mean_features(self._record, by, at, options)

    def centiles(
        self,
        times: Any = None,
        probabilities: Any = None,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        size: Any = None,
        shape: str = "auto",
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Reference curves: the values below which so many of new subjects' measurements lie.

        Args:
            probabilities: By default 0.03, 0.1, 0.25, 0.5, 0.75, 0.9 and 0.97.
            by, at: Groups, as in `plot_mean`, and covariate values, as in `mean_curve`.
            size: The trials or the exposure, if the fit has a column of them.
            shape: "auto" follows the measurements' skew and spread where they depart from the model's.
                "model" keeps to the model's own distribution.

        Returns:
            A row for each group, time and `probability`, with the `estimate`.
        """
        from jaxmixed.inference.summaries.centiles import centiles

        return centiles(self._record, times, probabilities, by, at, size, shape, extrapolate)

    def z_scores(
        self, new: Any, history: Any = None, *, shape: str = "auto", extrapolate: bool = False
    ) -> pd.DataFrame:
        """How surprising each measurement in `new` is, given its subject's rows in `history` or in the fit.

        A measurement that is itself among those rows is judged by the earlier ones alone. So
        `z_scores(rows, history=rows)` follows new subjects from visit to visit.

        Returns:
            A row for each row of `new`: the `expected` median, `z` and its `centile`; `population_z` and
            `population_centile`, its place among the `centiles`; and `source`, as in `predict`.
            Under `censored`, `z_lower` and `z_upper` hold the true value's score between them, and the other
            scores are the least extreme that it could have.
        """
        from jaxmixed.inference.summaries.centiles import z_scores

        return z_scores(self._record, new, history, shape, extrapolate)
