"""The distribution of a new measurement: given its subject's rows, or as a reference for anyone."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.correction import scale_wobble, subject_half_widths, variance_errors
from jaxmixed.inference.curves.curves import averaged_row
from jaxmixed.inference.curves.predictive import Tails, quantiles
from jaxmixed.inference.curves.reference_shape import ReferenceShape, fitted_shape
from jaxmixed.model.rows import Rows, Schedule
from jaxmixed.runtime.threads import serial_blas

MOST_ROWS = 20_000
MATCHED = 2.0  # the normal quantile at which the doubt about the variances is turned into a wider spread
LARGEST_DF = 1e6
# A model that the user named gives way only to a Bayes factor. `smooth` aims at new subjects, and takes a
# shape whose gain about one normal study in ten reaches.
GAIN_FOR_SMOOTH = 0.2


class Forecast(NamedTuple):
    """On the model's scale a measurement is centre + spread × t. Under a family, its curve is."""

    fit: Fitted
    rows: Schedule
    centre: np.ndarray
    spread: np.ndarray
    df: np.ndarray

    @classmethod
    def of(cls, fit: Fitted, evidence: Rows | None, rows: Schedule) -> Forecast:
        """`fit` is the record of individuals, which has their heavy tails."""
        conditioner, rows = fit.conditioner, replace(rows, trust=None, scales=None)
        centre, variance = (
            conditioner.prior_curves(rows) if evidence is None else conditioner.curves(evidence, rows)
        )
        scaled = rows if evidence is None else replace(rows, scales=evidence.scales)
        noise = 0.0 if fit.model.response.family else fit.noise_variance(scaled)
        variance, wobble = (
            variance + noise,
            scale_wobble(fit, evidence)[0 if evidence is None else rows.subject],
        )
        if fit.model.within is not None and evidence is None:  # scales leave the subject's own part alone
            wobble = (
                wobble * (1 - conditioner.prior_curves(replace(rows, owners_only=True))[1] / variance) ** 2
            )
        spread = np.sqrt(variance)
        if (errors := variance_errors(fit)) is not None:
            spread = subject_half_widths(fit, errors, evidence, rows, 0, variance, noise, MATCHED) / MATCHED
        return cls(fit, rows, centre, spread, 2 / np.maximum(wobble, 2 / LARGEST_DF) * np.ones(len(centre)))

    def scores(self, measured: Rows) -> np.ndarray:
        """Normal scores. That of a count is at the middle of its own probability."""
        from scipy.special import ndtri, stdtr

        if self.fit.model.response.family is None:
            t = (measured.value - self.centre) / self.spread
            above, below = stdtr(self.df, -t), stdtr(self.df, t)
        else:
            at_most, at_least = Tails.of(self.fit, measured, self.centre, self.spread**2, "z_scores")
            own = np.clip(at_most + at_least - 1, 0, np.minimum(at_most, at_least))
            above, below = at_least - own / 2, at_most - own / 2
        return np.where(above < below, -1, 1) * ndtri(np.maximum(np.minimum(above, below), 1e-300))

    def values(self, scores: np.ndarray | float) -> np.ndarray:
        """The inverse, in the data's units. Under a family all scores must be one number."""
        from scipy.special import ndtr, stdtrit

        if self.rows.size is not None:
            return quantiles(self.fit, self.centre, self.spread, self.rows.size, float(scores), "centiles")
        t = -np.sign(scores) * stdtrit(self.df, ndtr(-np.abs(scores)))
        return self.fit.model.response.link.inverse(self.centre + self.spread * t)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """For a `ReferenceShape`: the times, and what the covariates add to the mean, in spreads."""
        model, times = self.fit.model, self.rows.time
        row = averaged_row(self.fit, {})
        usual = (
            model.mean(times, None if row is None else np.repeat(row, len(times), axis=0))
            @ self.fit.estimates.mean_coef
        )
        return model.random.wrap(times), (self.centre - usual) / np.maximum(self.spread, 1e-300)


@remembered
def reference_shape(fit: Fitted) -> ReferenceShape | None:
    """None where the model's own will do, or must: a count or a censored value has no one score."""
    if fit.saved is not None and (fit.saved.shape is not None or fit.data is None):
        return None if fit.saved.shape is None else ReferenceShape(*fit.saved.shape)
    if fit.model.response.approximate or fit.model.known_variances:
        return None
    record = fit.individual
    rows = record.rows.subset(SampledRows.of(fit.subject_data("This"), MOST_ROWS).positions)
    sound = np.ones(len(rows.time), dtype=bool) if rows.trust is None else rows.trust > 0.5
    if (exact := fit.model.noise.exact(rows)) is not None:
        sound &= ~exact
    with serial_blas():
        forecast = Forecast.of(record, None, rows := rows.subset(np.flatnonzero(sound)))
        subject = np.unique(rows.owner, return_inverse=True)[1]
        shape, gain = fitted_shape(
            forecast.scores(rows), *forecast.places(), subject, fit.model.random.periodic
        )
    return shape if gain > (1 if fit.model.cov_prior is None else GAIN_FOR_SMOOTH) else None
