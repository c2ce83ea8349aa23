"""What is said of curves that the data do not determine between the visits."""

from __future__ import annotations

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note
from jaxmixed.selection.gaps import Swing
from jaxmixed.selection.study import Study


def remedy_for_swings(study: Study) -> str:
    if study.kind != "bspline":
        return 'Use B-splines with knots="visits", smaller bases, or smooth'
    if study.knots == "equal":
        return 'Use knots="visits", smaller bases, or smooth'
    if study.knots == "visits":
        return 'Use smooth, or smaller bases or a lower degree with knots="visits"'
    return 'Use fewer knots in the gaps, knots="visits", or smooth'


def with_swing_note(fit: Fitted, swing: Swing, study: Study) -> Fitted:
    if not swing.undetermined:
        return fit
    near = fit.description.axis.show(float(fit.model.random.wrap(np.array(swing.time))), digits=3)
    curves = "the mean curve" if swing.in_mean else "the subjects' curves"
    note = Note(
        "mean_undetermined" if swing.in_mean else "subjects_undetermined",
        f"The data hardly determine {curves} near {fit.description.columns.time} = {near}, so the curves "
        f"may swing wildly between the visits. {remedy_for_swings(study)}.",
    )
    return fit.with_note(note)
