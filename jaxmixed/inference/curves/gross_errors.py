"""What leaving out gross errors does to the population's answers, and the notes that name those errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmixed.data.readers.source import count
from jaxmixed.errors import warn_user
from jaxmixed.estimation.fitted.independent import count_units, has_all_rows
from jaxmixed.estimation.fitted.population import least_squares
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.averages import marginal_of
from jaxmixed.inference.curves.curve import Pointwise
from jaxmixed.inference.curves.mean_errors import errors_from_rows
from jaxmixed.inference.curves.outliers import outlier_notes
from jaxmixed.inference.curves.scales import View
from jaxmixed.model.links import Link
from jaxmixed.notes import Note
from jaxmixed.runtime.threads import serial_blas

MATTERS = 0.5  # a move of this many standard errors is told
MOST_NAMED = 5


@serial_blas()
def _from_rows(fit: Fitted) -> np.ndarray | None:
    if (weighing := fit.weighing) is None or fit.model.robustness is not None:
        return None
    if not fit.cluster.sum(np.sum(weighing.trust < 1) + np.sum(weighing.scales > 1)):
        return None
    return least_squares(fit.conditioner, replace(fit.rows, trust=None, scales=None), fit.cluster)[0]


@remembered
def coef_with_errors(fit: Fitted) -> np.ndarray | None:
    """β at the fit's variances if its gross errors counted in full; None if it has none."""
    if fit.means.empirical and fit.means.with_errors is None and has_all_rows(fit):
        return _from_rows(fit)
    return fit.means.with_errors


def warn_of_left_out(
    fit: Fitted, view: View, back: Link, values: Pointwise, again: Callable[[Fitted], np.ndarray]
) -> None:
    """Gives both answers if gross errors move some of `values`, which `again` estimates from any fit."""
    if (coef := coef_with_errors(fit)) is None:
        return
    means = fit.means
    if view.mean and (average := marginal_of(fit)) is not None and average.with_errors is not None:
        means = replace(means, average=replace(average, coef=average.with_errors))
    other = again(replace(fit, estimates=replace(fit.estimates, mean_coef=coef), means=means)).ravel()
    estimate, se = values.estimate.ravel(), values.se.ravel()
    moves = np.abs(other - estimate) / np.where(se > 0, se, np.inf)
    if moves.max(initial=0) > MATTERS:
        at = int(moves.argmax())
        without, with_them = back.inverse(np.array([estimate[at], other[at]]))
        warn_user(
            "Leaving out the measurements that look like gross errors moves this answer by "
            f"{moves[at]:.1f} standard errors{f', in row {at} of the table' * (len(moves) > 1)}: it is "
            f"{without:.4g} without them, as given, and {with_them:.4g} with them. fit.notes names them. If "
            "they are right, use outliers='keep'."
        )


def with_errors_named(fit: Fitted, named: bool) -> Fitted:
    """A smooth fit with notes on its gross errors, if they are to be `named`. All processes must call it."""
    if fit.cluster.distributed:  # later one process may ask alone
        means = replace(
            fit.means, errors=errors_from_rows(fit), with_errors=_from_rows(fit), units=count_units(fit)
        )
        fit = replace(fit, means=means)
    notes = [*outlier_notes(fit), *_on_subjects(fit)] if named else []
    return replace(fit, notes=(*fit.notes, *notes)) if notes else fit


def _on_subjects(fit: Fitted) -> list[Note]:
    if fit.weighing is None or not len(found := np.flatnonzero(fit.weighing.scales > 1)):
        return []
    data, kind = fit.subject_data("This"), "subject" if fit.model.within is None else "inner curve"
    worst_first = found[np.argsort(-fit.weighing.scales[found], kind="stable")]
    names = "; ".join(data.columns.name_subject(data.labels[code]) for code in worst_first[:MOST_NAMED])
    text = (
        f"The means give less weight to {count(len(found), kind)} far beyond all the others, as if in other "
        f"units: {names}{' and more' * (len(found) > MOST_NAMED)}. To count all alike, use outliers='keep'."
    )
    return [Note("extreme_subjects", text)]
