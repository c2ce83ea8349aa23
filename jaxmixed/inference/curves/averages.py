"""Whether the population's average that a model implies is near that of the measurements.

On a log scale that average rests on the upper tail of the subjects' normal distribution, which the likelihood
hardly sees. Where subjects are not normal, as when some lay no eggs at all, it can be any size.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.errors import warn_user
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.scales import has_population_mean

MOST_ROWS, STRETCHES = 20_000, 6
# Drop-out alone can part the two, so they must differ by this factor, and by so many standard errors.
FACTOR, ERRORS = 2.0, 4.0


@remembered
def _stray_time(fit: Fitted) -> float | None:
    """The middle of the stretch of time in which the model's average is furthest above the data's."""
    if fit.data is None or not fit.data.n_obs:
        return None
    sampled, model, estimates = SampledRows.of(fit.data, MOST_ROWS), fit.model, fit.estimates
    rows, times = fit.rows.take(sampled.positions), model.random.wrap(sampled.time)
    variance = np.sum(estimates.loadings(model, times) ** 2, axis=1)
    if rows.size is None:
        variance += fit.noise_variance((fit.rows.measured or fit.rows).take(sampled.positions))
    implied = model.response.link.average(model.mean(times, rows.covariates) @ estimates.mean_coef, variance)
    implied = implied * (1.0 if rows.size is None else rows.size)
    stretch, ratios = np.searchsorted(np.quantile(times, np.arange(1, STRETCHES) / STRETCHES), times), {}
    for at in (stretch == number for number in np.unique(stretch)):
        totals = np.bincount(sampled.subject[at], sampled.value[at])
        # One more event than was seen keeps a stretch without any from counting.
        error = np.sqrt(len(totals)) * totals.std() + model.response.least
        limit = max(FACTOR * totals.sum(), totals.sum() + ERRORS * error)
        ratios[float(np.median(times[at]))] = implied[at].sum() / limit
    worst = max(ratios, key=lambda time: ratios[time])
    return worst if ratios[worst] > 1 else None


def has_sound_average(fit: Fitted) -> bool:
    """Whether the population's average is safe to show without being asked."""
    return has_population_mean(fit) and _stray_time(fit) is None


def warn_of_stray_average(fit: Fitted) -> None:
    if (time := _stray_time(fit)) is not None:
        near = f"{fit.description.columns.time} = {fit.description.axis.show(time, digits=3)}"
        warn_user(
            f"Near {near} the model's average is over twice that of the measurements. It rests on subjects "
            "more extreme than any that were seen, so do not rely on it. Use average='median', or for the "
            "mean, smooth with no transform or family."
        )
