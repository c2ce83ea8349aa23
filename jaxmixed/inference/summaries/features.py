"""Peaks, troughs, areas and crossings of subjects' curves and of mean curves, from draws of whole curves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.components import level_of
from jaxmixed.inference.curves.curve import Curve
from jaxmixed.inference.curves.evidence import Evidence
from jaxmixed.inference.curves.profiles import Profile, estimable, named_covariates, warn_of_inestimable
from jaxmixed.inference.curves.request import read_history
from jaxmixed.inference.curves.scales import View, chain_rule
from jaxmixed.inference.curves.simulation import even_normals, generator
from jaxmixed.inference.curves.tables import normal_quantile, table_with_keys
from jaxmixed.inference.curves.times import before_the_seam, check_derivative, check_domain
from jaxmixed.inference.summaries.curve_draws import curve_bases, mean_coefficients, over_subjects
from jaxmixed.inference.summaries.groups import (
    Setting,
    group_span,
    setting_columns,
    settings_for,
    warn_of_unseen_times,
)
from jaxmixed.inference.summaries.landmarks import first_crossing, peaks, time_above
from jaxmixed.inference.summaries.spans import Span
from jaxmixed.model.links import IDENTITY
from jaxmixed.runtime.threads import parallel_map, serial_blas

OF_THRESHOLD = ("crossing_time", "time_above", "time_below")
USUAL = ("peak", "peak_time", "trough", "trough_time", "area", "average")
FEATURES = (*USUAL, *OF_THRESHOLD)
DIRECTIONS = ("either", "up", "down")
NOTES = (
    "",
    "may be at the edge",
    "at the edge",
    "may never cross",
    "does not cross",
    "may have crossed before",
    "crossed before",
    "not estimable",
)
# Beyond this many curves, the draws and the grid shrink to their second sizes, in single precision if safe.
FEW_CURVES, DRAWS, POINTS = 2000, (1024, 256), (200, 48)
NUMBERS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Options:
    """Which features are wanted, and how they are drawn. `Fit.features` documents the fields."""

    names: Any
    over: Any
    derivative: int
    threshold: float | None
    direction: str
    level: float
    draws: int | None
    seed: Any
    scale: str


class Measurer:
    """Fills in the features of `n` curves that have so many `levels` beside the mean."""

    def __init__(self, fit: Fitted, options: Options, n: int, levels: int) -> None:
        self.fit, self.options, self.names = fit, options, _names(options)
        self.quantile = normal_quantile(options.level)
        self.link = View.of(fit, options.scale, "median", options.derivative).link
        check_derivative(fit, options.derivative)
        span, basis, self.many = Span.of(fit, options.over), fit.model.random, n > FEW_CURVES
        self.times, self.weights = span.grid(fit, POINTS[self.many])
        self.corners = fit.model.mean.basis.at_visits
        is_open = levels == 2 and fit.model.bases[1].wraps
        if is_open and span.end > basis.high + 1e-9 * span.length:
            raise DataError(
                "An inner curve ends with its cycle, so over= cannot pass that end. See day_start=."
            )
        self.cyclic = basis.periodic and not is_open and span.length > (1 - 1e-9) * (basis.high - basis.low)
        at = before_the_seam(fit, self.times) if is_open else self.times
        orders = [options.derivative] if self.link == IDENTITY else range(options.derivative + 1)
        self.bases = [curve_bases(fit, at, order, levels) for order in orders]
        fewest = 2 * int(np.ceil(2 / (1 - options.level)))
        draws = (
            max(DRAWS[self.many], fewest)
            if options.draws is None
            else checks.integer("draws", options.draws, fewest, 100_000)
        )
        self.draws, seed = draws + draws % 2, generator(options.seed).integers(2**63)
        self._normals = cache(lambda size: even_normals(self.draws, size, np.random.default_rng(seed)))
        self.results = np.empty((n, len(self.names), 3))
        self.notes = np.zeros((n, len(self.names)), dtype=np.int8)

    def measure(self, places: np.ndarray, coefficients: Curve) -> None:
        """Fills in the results at `places` from these curves."""
        normals = self._normals(coefficients.root.shape[-1])
        single, step = normals.astype(np.float32), max(1, NUMBERS_AT_ONCE // (self.draws * len(self.times)))

        def fill(start: int) -> None:
            at = places[start : start + step]
            curves = [coefficients[start : start + step].combined(basis) for basis in self.bases]
            rough = self.many and _fits_single_precision(curves[0], self.link != IDENTITY)
            values = self._curves([curve.draws(single if rough else normals) for curve in curves])
            central = self._curves([curve.estimate[:, None] for curve in curves])
            for column, (drawn, notes) in enumerate(self._features(values, central)):
                self.results[at, column], self.notes[at, column] = drawn, notes

        list(parallel_map(fill, range(0, len(places), step)))

    def _curves(self, derivatives: list[np.ndarray]) -> np.ndarray:
        """The values in the data's units, from those of the curves' derivatives on the model's scale."""
        if len(derivatives) == 1:
            return self.link.inverse(derivatives[0])
        return chain_rule(self.link, [each.ravel() for each in derivatives])[0].reshape(derivatives[0].shape)

    def _features(
        self, values: np.ndarray, central: np.ndarray
    ) -> Iterable[tuple[np.ndarray, np.ndarray | int]]:
        length = self.times[-1] - self.times[0]
        area = cache(lambda: self._limits(values @ self.weights.astype(values.dtype)))
        extreme = cache(lambda sign: peaks(values, self.times, self.cyclic, sign, self.corners))
        above = cache(lambda: time_above(values, self.times, float(self.options.threshold or 0)))
        for name in self.names:
            kind = name.removesuffix("_time")
            if kind in ("area", "average"):
                yield area() / (length if kind == "average" else 1), 0
            elif kind in ("time_above", "time_below"):
                yield (
                    np.clip(self._limits(above() if kind == "time_above" else length - above()), 0, length),
                    0,
                )
            elif kind == "crossing":
                yield self._crossing(values, central)
            else:
                sign = 1 if kind == "peak" else -1
                top = extreme(sign)
                drawn = top.value if kind == name else top.time
                if self.cyclic and kind != name:
                    drawn = self._about(peaks(central, self.times, True, sign).time, drawn)
                yield self._marked(
                    self._limits(drawn), 1 - top.inside.mean(axis=1), NOTES.index("at the edge")
                )

    def _crossing(self, values: np.ndarray, central: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level, direction = float(self.options.threshold or 0), self.options.direction
        rising = (
            central[:, 0, 0] < level if direction == "either" else np.full(len(values), direction == "up")
        )
        times = first_crossing(values, self.times, level, rising, self.cyclic)
        if self.cyclic:
            times = self._about(first_crossing(central, self.times, level, rising, True), times)
        limits, early = self._marked(
            self._limits(times), np.mean(times == self.times[0], axis=1), NOTES.index("crossed before")
        )
        limits, never = self._marked(limits, np.isinf(times).mean(axis=1), NOTES.index("does not cross"))
        return limits, np.where((never > 0) & (early != NOTES.index("crossed before")), never, early)

    def _about(self, central: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Times within half a cycle of the central curve's, so that midnight splits nothing."""
        start, length = self.times[0], self.times[-1] - self.times[0]
        near = start + (np.where(np.isfinite(central), central, start + length / 2) - start) % length
        return drawn - length * np.round(np.nan_to_num((drawn - near) / length, posinf=0))

    def _limits(self, drawn: np.ndarray) -> np.ndarray:
        """The median and the interval, by order statistics, which may be infinite."""
        ordered, tail = np.sort(drawn, axis=1), int(self.draws * (1 - self.options.level) / 2)
        middle = (ordered[:, self.draws // 2 - 1] + ordered[:, self.draws // 2]) / 2
        return np.column_stack([middle, ordered[:, tail], ordered[:, -1 - tail]])

    def _marked(self, limits: np.ndarray, share: np.ndarray, note: int) -> tuple[np.ndarray, np.ndarray]:
        """`share` of the draws have no such feature. With half there is no estimate."""
        limits[share >= 0.5, 0] = np.nan
        return limits, np.select([share >= 0.5, share > (1 - self.options.level) / 2], [note, note - 1], 0)

    def table(self, keys: dict[Any, Any]) -> pd.DataFrame:
        """`keys` have a row for each curve and feature."""
        numbers = dict(zip(("estimate", "lower", "upper"), self.results.reshape(-1, 3).T, strict=True))
        codes, axis = np.tile(np.arange(len(self.names)), len(self.results)), self.fit.description.axis
        results: dict[str, Any] = {"feature": pd.Categorical.from_codes(codes, self.names), **numbers}
        results["note"] = pd.Categorical.from_codes(self.notes.ravel(), NOTES)
        is_time = np.array([name.endswith("_time") for name in self.names])[codes]
        if axis.shows_dates and is_time.any():
            for name, column in numbers.items():
                known = is_time & np.isfinite(column)
                results[f"{name}_date"] = (
                    pd.Series(axis.decode(np.where(known, column, 0))).where(known).array
                )
        return table_with_keys(keys, results)


def _fits_single_precision(curves: Curve, has_link: bool) -> bool:
    """Whether each curve's errors are far above the rounding of its values, and nothing overflows."""
    error, size = np.abs(curves.root).max(axis=(1, 2)), np.abs(curves.estimate).max(axis=1) + has_link
    return bool(np.all(error > 1e-3 * size + 1e-9) and np.all(size + 6 * error < (20 if has_link else 1e9)))


def _names(options: Options) -> list[str]:
    given, threshold = options.names, options.threshold
    if given is None:
        given = USUAL if threshold is None else (*USUAL, "crossing_time")
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = list(dict.fromkeys(checks.choice("Each feature", name, FEATURES) for name in listed or [None]))
    if any(name in OF_THRESHOLD for name in names) != (threshold is not None):
        raise DataError(
            "threshold=, a level, and the features 'crossing_time', 'time_above' and 'time_below' go "
            "together. Give both."
        )
    if threshold is not None and checks.float_array("threshold", threshold).ndim:
        raise DataError(f"threshold must be one number; got {threshold!r}.")
    checks.choice("direction", options.direction, DIRECTIONS)
    return names


@serial_blas()
def subject_features(fit: Fitted, history: Any, within: bool, options: Options) -> pd.DataFrame:
    level_of(fit, within)
    owners_only = fit.model.within is not None and not within
    record = fit if owners_only else fit.individual
    data = fit.subject_data("features") if history is None else read_history(fit, history)
    check_domain(fit, data.time, None, "history")
    columns, labels = data.level(within)
    measurer = Measurer(record, options, len(labels), 1 + within)
    if len(labels):
        evidence = (
            Evidence.of_fit(fit, owners_only)
            if history is None
            else Evidence.of_history(fit, data, owners_only)
        )
        codes = (
            np.arange(len(labels)) if evidence.rows.owners is None else evidence.find(labels, owners_only)[0]
        )
        over_subjects(record, evidence.rows, codes, owners_only, measurer.quantile, measurer.measure)
    return measurer.table(columns.label_columns(labels, np.arange(len(labels)).repeat(len(measurer.names))))


@serial_blas()
def mean_features(fit: Fitted, by: Any, at: Setting | None, options: Options) -> pd.DataFrame:
    """The features of each group's mean curve, by default over the group's own times."""
    held, settings, tables = named_covariates(fit, at, "at"), settings_for(fit, by), []
    for setting in settings:
        first, last = group_span(fit, setting)
        over = (first, last) if options.over is None and first < last else options.over
        measurer = Measurer(fit, replace(options, over=over), 1, 0)
        profile = Profile.of(fit, held | dict(setting), "equal")
        warn_of_unseen_times(fit, [setting], measurer.times[1:-1])
        basis = curve_bases(fit, measurer.times, options.derivative, 0)
        if estimable(
            fit, [profile], measurer.times, options.derivative, None, measurer.link == IDENTITY
        ).all():
            curve = mean_coefficients(fit, profile.row, basis, measurer.quantile)
            measurer.measure(np.zeros(1, dtype=np.intp), curve)
        else:
            warn_of_inestimable(fit, [profile])
            measurer.results[:], measurer.notes[:] = np.nan, NOTES.index("not estimable")
        tables.append(measurer.table(setting_columns([setting], len(measurer.names))))
    return pd.concat(tables, ignore_index=True)
