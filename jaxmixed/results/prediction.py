"""`Fit.predict`: subjects' curves, with intervals, at any times."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.labels import match_labels
from jaxmixed.data.observations import Observations
from jaxmixed.data.prepare import observe_history, prediction_rows
from jaxmixed.errors import DataError, warn_user
from jaxmixed.io.frames import as_frame, has_column, resolve_column
from jaxmixed.model.design import encode_covariates
from jaxmixed.results.base import FitBase, rows_of
from jaxmixed.results.calibration import Calibration, Refits
from jaxmixed.results.conditioning import Evidence, Targets
from jaxmixed.results.correction import (
    VarianceErrors,
    for_changing_noise,
    subject_half_widths,
    variance_errors,
)
from jaxmixed.results.request import SOURCES, Request
from jaxmixed.results.spans import reach_of

Uncertainty = Literal["corrected", "plugin", "full"]


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    return NormalDist().inv_cdf((1 + checks.level(level)) / 2)


def table_with_keys(
    keys: dict[Any, Any], results: dict[str, Any], index: pd.Index | None = None
) -> pd.DataFrame:
    """The user's columns, then ours. One of theirs that has the name of one of ours gains an underscore."""
    renamed = {f"{name}_" if name in results else name: column for name, column in keys.items()}
    return pd.DataFrame(renamed | results, index=index, copy=False)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(FitBase):
    # Summaries of the rows, which a loaded fit has from its file.
    _saved_reach: np.ndarray | None = field(default=None, kw_only=True)
    _saved_errors: VarianceErrors | None = field(default=None, kw_only=True)

    def predict(
        self,
        new: Any,
        history: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        *,
        interval: Literal["curve", "observation"] = "curve",
        extrapolate: bool = False,
        uncertainty: Uncertainty = "corrected",
        replicates: int = 200,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """Subjects' curves at the rows of `new`, with intervals.

        Args:
            new: A table with the fit's subject and time columns, and its covariates.
            history: Measurements, in the fit's columns, of subjects to predict without refitting. They
                replace the fit's own rows for a subject that has both.
            level: The intervals' coverage.
            derivative: 1 for velocity and 2 for acceleration, in the fit's time unit.
            interval: "curve", or "observation" to add the noise of a new measurement.
            extrapolate: Allow times outside the domain, where the bases continue their end pieces.
            uncertainty: How the limits allow for Γ and σ² being estimates: "corrected" by a formula, "full"
                also by a parametric bootstrap, or "plugin" not at all, which is estimate ± z × se.
            replicates, seed: Of that bootstrap.

        Returns:
            A row for each row of `new`, with its index: subject, time, `estimate`, `se`, `lower`, `upper`
            and `source`. That is "fit", "history", or "mean" for a subject with no data, whose estimate is
            the mean curve and whose interval covers the differences between subjects. `se` includes the
            uncertainty in β, and takes Γ and σ² as known.
        """
        quantile = normal_quantile(level)
        checks.choice("interval", interval, ("curve", "observation"))
        if interval == "observation" and derivative:
            raise DataError("Noise has no derivative: use interval='curve' with derivative=1 or 2.")
        request = self._request(new, history, derivative, checks.flag("extrapolate", extrapolate))
        calibration = self._calibration(uncertainty, level, replicates, seed)
        estimate, variance = request.answer(self._conditioner)
        if interval == "observation":
            variance += self._noise_variance(request.rows.time, request.rows.weights)
        half_width = quantile * np.sqrt(variance)
        if uncertainty != "plugin" and (errors := self._errors) is not None:
            for at, evidence, targets in request.groups:
                half_width[at] = subject_half_widths(
                    self, errors, evidence, targets, derivative, variance[at], quantile
                )
            if interval == "observation" and self._model.noise_shape is not None:
                half_width *= for_changing_noise(quantile, self.n_obs, self._model.noise_shape.dof)
        se = np.sqrt(variance, out=variance)
        if calibration is not None:
            half_width = np.maximum(
                half_width, se * calibration.of_subjects(request, interval == "observation")
            )
        return self._prediction_table(request, estimate, se, half_width)

    def noise_variance(self, times: Any) -> np.ndarray:
        """The variance of a measurement of weight 1 at these times."""
        positions = self._positions(times, extrapolate=True)
        return self._noise_variance(positions) * np.ones(len(positions))

    @property
    def _reach(self) -> np.ndarray:
        if self._saved_reach is not None:
            return self._saved_reach
        return reach_of(self._subject_data("This"), self._model.random)

    @cached_property
    def _errors(self) -> VarianceErrors | None:
        return variance_errors(self) if self._saved_reach is None else self._saved_errors

    def _calibration(self, uncertainty: str, level: float, replicates: int, seed: Any) -> Calibration | None:
        if checks.choice("uncertainty", uncertainty, get_args(Uncertainty)) != "full":
            return None
        if self._model.known_variances:
            return None
        return Calibration(self, level, replicates, seed, self._latest_refits)

    @cached_property
    def _latest_refits(self) -> dict[Any, Refits]:
        return {}

    def _observed(self, history: Any) -> Observations:
        columns = self._description.columns
        frame = as_frame(history, text_columns=(columns.subject,))
        given, remedy = observe_history(frame, columns, self._description.axis), None
        if columns.weights is not None and not has_column(frame, columns.weights):
            remedy = f"Add the column {columns.weights!r}."
        elif columns.weights is None and self._data is not None and self._data.weights is not None:
            remedy = "To give them, fit with the weights as a column, not an array."
        if remedy and given.n_obs:
            warn_user(f"The fit has weights and the history has none, so its rows get weight 1. {remedy}")
        return given

    def _request(self, new: Any, history: Any, derivative: int, extrapolate: bool) -> Request:
        columns, axis, encoding = self._description.columns, self._description.axis, self._model.mean.encoding
        self._check_derivative(derivative)
        given = None if history is None else self._observed(history)
        rows = prediction_rows(new, columns, axis, first_visit=first_visits(given, self._data))
        if given is not None and given.n_obs and len(rows.time) and not len(rows.labels):
            raise DataError(f"With history, the rows to predict need the column {columns.subject!r}.")
        self._check_domain(rows.time, extrapolate)
        covariates = encode_covariates(encoding, rows.covariates)
        # One more entry than labels: the last serves rows without a subject, whose code is −1.
        source = np.full(len(rows.labels) + 1, SOURCES.index("mean"), dtype=np.int8)
        code = np.zeros(len(source), dtype=np.intp)
        evidence: dict[str, Evidence] = {}
        if self._data is not None:
            evidence["fit"] = self._own_evidence
        if given is not None and given.n_obs:
            self._check_domain(given.time, extrapolate, "history")
            evidence["history"] = Evidence(rows_of(given, encoding))
        for name, known in (("fit", self._data), ("history", given)):
            if known is not None and name in evidence:
                positions = match_labels(known.labels, rows.labels)
                found = np.flatnonzero(positions >= 0)
                source[found], code[found] = SOURCES.index(name), positions[found]
        source, groups = source[rows.subject], []
        for number, name in enumerate(SOURCES):
            if (mask := source == number).any():
                at: np.ndarray | slice = slice(None) if mask.all() else np.flatnonzero(mask)
                targets = Targets(
                    code[rows.subject[at]], rows.time[at], None if covariates is None else covariates[at]
                )
                groups.append((at, evidence.get(name), targets))
        return Request(rows, source, groups, derivative)

    def _prediction_table(
        self, request: Request, estimate: np.ndarray, se: np.ndarray, half_width: np.ndarray
    ) -> pd.DataFrame:
        frame, columns = request.rows.frame, self._description.columns
        names = [
            resolve_column(frame, name) for name in (columns.subject, columns.time) if has_column(frame, name)
        ]
        keys = {name: frame[name].array.copy() for name in names if name in frame.columns}
        results = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half_width,
            "upper": np.add(estimate, half_width, out=half_width),
            "source": pd.Categorical.from_codes(request.source, SOURCES),
        }
        return table_with_keys(keys, results, frame.index)

    def _positions(self, times: Any, extrapolate: bool | None = False) -> np.ndarray:
        """The user's times on the model's axis, checked."""
        positions = self._description.axis.encode(times, "times")
        if not np.isfinite(positions).all():
            raise DataError(f"times has a missing value at position {np.isfinite(positions).argmin()}.")
        self._check_domain(positions, extrapolate, "times")
        return positions

    def _check_domain(self, times: np.ndarray, extrapolate: bool | None, table: str = "new") -> None:
        """`extrapolate` is None for a method that has no such option."""
        basis = self._model.random
        slack = 1e-9 * (basis.high - basis.low)
        if (extrapolate is not None and checks.flag("extrapolate", extrapolate)) or not len(times):
            return
        if times.min() < basis.low - slack or times.max() > basis.high + slack:
            outside = (times < basis.low - slack) | (times > basis.high + slack)
            first, (low, high) = self._description.axis.decode(times[outside][:1])[0], self.domain
            remedy = "Pass extrapolate=True (--extrapolate) to continue the curves there"
            raise DataError(
                f"{self._description.columns.time!r} is outside the domain [{low}, {high}] in "
                f"{outside.sum()} of the rows of {table}, first with {first}. "
                f"{'Keep to the domain' if extrapolate is None else remedy}, or fit with a wider domain."
            )

    def _check_derivative(self, derivative: int) -> None:
        checks.integer("derivative", derivative, 0, 2)
        basis = self._model.random
        if basis.kind == "bspline" and derivative > basis.degree:
            raise DataError(
                f"Splines of degree {basis.degree} have no derivative {derivative}. Raise degree."
            )


def first_visits(*tables: Observations | None) -> pd.Series | None:
    """Each subject's origin of time, from the first table that has the subject."""
    known = [
        pd.Series(t.first_visit, t.labels)
        for t in tables
        if t is not None and t.first_visit is not None and t.n_obs
    ]
    if len(known) < 2:
        return known[0] if known else None
    others = known[1][match_labels(known[0].index, known[1].index) < 0]
    return pd.concat([known[0], others])
