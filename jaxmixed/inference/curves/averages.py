"""The population's average under a transform or a family, and its errors.

It is a marginal model of the measured values. Censored values were not all measured, and a file of format 2
has no such model. There the average is the one that normal subjects imply, which can be any size where they
are not normal, as when some lay no eggs at all. So it is checked against the measurements.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.errors import warn_user
from jaxmixed.estimation.fitted.independent import has_all_rows
from jaxmixed.estimation.fitted.marginal import Equation, observed_root, solve_marginal, unseen_events
from jaxmixed.estimation.fitted.marginal_design import marginal_design
from jaxmixed.estimation.fitted.means import Marginal
from jaxmixed.estimation.fitted.parts import single_if_large
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.inference.curves.curve import Correction
from jaxmixed.inference.curves.empirical import empirical_errors
from jaxmixed.inference.curves.mean_errors import by_subjects, default_correction
from jaxmixed.inference.curves.scales import View, has_population_mean
from jaxmixed.runtime.threads import serial_blas

UNSETTLED = 1.0  # a last step of so many standard errors is no solution
MOST_ROWS, STRETCHES = 20_000, 6
# Drop-out alone can part the two, so they must differ by this factor, and by so many standard errors.
FACTOR, ERRORS = 2.0, 4.0


@remembered
@serial_blas()
def marginal_of(fit: Fitted) -> Marginal | None:
    """The marginal model of the average; None where the average rests on normal subjects."""
    if fit.means.average is not None or not _can_be_marginal(fit):
        return fit.means.average
    try:
        with np.errstate(all="ignore"):
            return _solved(fit)
    except (Unsupported, np.linalg.LinAlgError):  # the fit must still be summarized and saved
        return None


def _can_be_marginal(fit: Fitted) -> bool:
    uncensored = fit.model.response.limits is None
    return fit.means.marginal and has_population_mean(fit) and uncensored and has_all_rows(fit)


def _solved(fit: Fitted) -> Marginal | None:
    solved, through_weights = solve_marginal(fit)
    if not solved.last_step < UNSETTLED:
        return None
    (conditioner, rows, prior, _), root = solved, observed_root(Equation.of(fit), solved)
    estimates, with_errors = conditioner.estimates, None
    if rows.trust is not None and rows.trust.min() < 1:
        counted = Equation.of(fit, with_errors=True).scored(conditioner.model, estimates, prior)
        with_errors = counted.conditioner.estimates.mean_coef
    errors = empirical_errors(conditioner, rows, estimates.mean_root, prior[:, :-1], fit.cluster)
    unseen = errors.axes.T @ np.linalg.solve(estimates.mean_root, unseen_events(fit, estimates.mean_coef))
    moved = errors.axes.T @ np.linalg.solve(estimates.mean_root, through_weights)
    meat, excess = (single_if_large(each) for each in (errors.meat + unseen @ unseen.T, moved @ moved.T))
    errors = replace(errors, meat=meat, excess=excess)
    kept = slice(marginal_design(fit).size)  # the drifts are set aside
    return Marginal(
        estimates.mean_coef[kept], root[kept], errors, None if with_errors is None else with_errors[kept]
    )


def correction_for(fit: Fitted, view: View) -> Correction:
    """The default correction of the fit's mean curves, as they are in this view."""
    if not view.mean or (average := marginal_of(fit)) is None:
        return default_correction(fit)
    return by_subjects(fit, average.errors, average.root)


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
    return has_population_mean(fit) and (marginal_of(fit) is not None or _stray_time(fit) is None)


def warn_of_stray_average(fit: Fitted) -> None:
    if marginal_of(fit) is None and _can_be_marginal(fit):
        warn_user(
            "No average that follows the subjects seen could be found, so this one takes them for normal on "
            "the model's scale. Check it against the plain averages."
        )
    if marginal_of(fit) is None and (time := _stray_time(fit)) is not None:
        near = f"{fit.description.columns.time} = {fit.description.axis.show(time, digits=3)}"
        warn_user(
            f"Near {near} the model's average is over twice that of the measurements. It rests on subjects "
            "more extreme than any that were seen, so do not rely on it. Use average='median', or for the "
            "mean, smooth with no transform or family."
        )
