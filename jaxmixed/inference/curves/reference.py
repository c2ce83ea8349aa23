"""The distribution of a new measurement: given its subject's rows, or as a reference for anyone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.curve import Pointwise
from jaxmixed.inference.curves.curves import averaged_row
from jaxmixed.inference.curves.posterior import subject_values
from jaxmixed.inference.curves.predictive import Tails, quantiles
from jaxmixed.inference.curves.reference_shape import ReferenceShape, fitted_shape
from jaxmixed.model.rows import Rows, Schedule
from jaxmixed.runtime.threads import serial_blas

MOST_ROWS = 20_000
MATCHED = 2.0  # the normal quantile at which a t is replaced by a wider normal, where one must be
LARGEST_DF = 1e6
# A model that the user named gives way only to a Bayes factor. `smooth` aims at new subjects, and takes a
# shape whose gain about one normal study in ten reaches.
GAIN_UNDER_PRIORS = 0.2


class Forecast(NamedTuple):
    """The distribution of measurements at `rows`: that of `curve`, or under a family, given it."""

    fit: Fitted
    rows: Schedule
    curve: Pointwise

    @classmethod
    def of(cls, fit: Fitted, evidence: Rows | None, rows: Schedule) -> Forecast:
        """`fit` is the record of individuals, which has their heavy tails."""
        curve = subject_values(fit, evidence, rows, 0, fit.model.response.has_noise_var, MATCHED)[0]
        return cls(fit, rows, curve._replace(df=np.minimum(curve.df, LARGEST_DF)))

    @property
    def _normal_sd(self) -> np.ndarray:
        return self.curve.half_width(MATCHED) / MATCHED

    def scores(self, measured: Rows) -> np.ndarray:
        """Normal scores. That of a count is at the middle of its own probability."""
        from scipy.special import ndtri, stdtr

        centre, se, df = self.curve
        if self.rows.size is None:
            t = (measured.value - centre) / se
            above, below = stdtr(df, -t), stdtr(df, t)
        else:
            at_most, at_least = Tails.of(self.fit, measured, centre, self._normal_sd**2, "z_scores")
            own = np.clip(at_most + at_least - 1, 0, np.minimum(at_most, at_least))
            above, below = at_least - own / 2, at_most - own / 2
        return np.where(above < below, -1, 1) * ndtri(np.maximum(np.minimum(above, below), 1e-300))

    def values(self, scores: np.ndarray | float) -> np.ndarray:
        """The measurements that have these scores, in the data's units. A family takes only one score."""
        from scipy.special import ndtr, stdtrit

        centre, se, df = self.curve
        if self.rows.size is not None:
            return quantiles(self.fit, centre, self._normal_sd, self.rows.size, float(scores), "centiles")
        t = -np.sign(scores) * stdtrit(df, ndtr(-np.abs(scores)))
        return self.fit.model.response.link.inverse(centre + se * t)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The times, and what the covariates add to the mean in standard deviations."""
        model, times = self.fit.model, self.rows.time
        row = averaged_row(self.fit, {})
        usual = (
            model.mean(times, None if row is None else np.repeat(row, len(times), axis=0))
            @ self.fit.estimates.mean_coef
        )
        return model.random.wrap(times), (self.curve.estimate - usual) / np.maximum(self.curve.se, 1e-300)


@remembered
def reference_shape(fit: Fitted) -> ReferenceShape | None:
    """The shape of the centiles. None where the model's own will do, and for counts or censored values."""
    if fit.saved is not None and (fit.saved.shape is not None or fit.data is None or fit.is_given):
        return None if fit.saved.shape is None else ReferenceShape(*fit.saved.shape)
    if fit.model.response.approximate or fit.model.known_variances:
        return None
    record = fit.individual
    rows = record.rows.subset(SampledRows.of(fit.subject_data("This"), MOST_ROWS).positions)
    sound = np.ones(len(rows.time), dtype=bool) if rows.trust is None else rows.trust > 0.5
    if (exact := fit.model.noise.exact(rows)) is not None:
        sound &= exact == 0
    with serial_blas():
        forecast = Forecast.of(record, None, rows := rows.subset(np.flatnonzero(sound)))
        subject = np.unique(rows.owner, return_inverse=True)[1]
        shape, gain = fitted_shape(
            forecast.scores(rows), *forecast.places(), subject, fit.model.random.periodic
        )
    return shape if gain > (GAIN_UNDER_PRIORS if fit.model.priors else 1) else None
