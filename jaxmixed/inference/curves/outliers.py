"""The measurements that their subjects' other rows make doubtful."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.readers.source import count
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.estimation.fitted.weighing import in_time_order, left_out, whole_subjects
from jaxmixed.inference.curves.predictive import Tails, has_distribution
from jaxmixed.inference.curves.tables import table_with_keys
from jaxmixed.notes import Note

# Normal noise is this far out in one row of 16,000.
LISTED = 4.0
# A warning needs a row that has lost most of its weight, and is beyond what long-tailed noise often gives.
WARNED = 8.0


class Outliers(NamedTuple):
    """Rows that are far from their predictions, the farthest first."""

    rows: np.ndarray  # positions among the rows that were kept
    expected: np.ndarray
    z: np.ndarray
    weight: np.ndarray


@remembered
def find_outliers(fit: Fitted) -> Outliers:
    return _among(fit.individual, in_time_order(fit.rows_for("outliers")))


def _among(fit: Fitted, order: np.ndarray) -> Outliers:
    """The outliers of some subjects, which are given as all their rows in time order."""
    pieces = [_in_piece(fit, piece) for piece in whole_subjects(fit.rows, order)]
    found = Outliers(*map(np.concatenate, zip(*pieces, strict=True)))
    worst_first = np.argsort(-np.abs(found.z), kind="stable")
    return Outliers(*(column[worst_first] for column in found))


def _in_piece(fit: Fitted, order: np.ndarray) -> Outliers:
    left = left_out(fit.conditioner, fit.rows.subset(order))
    z = left.z(fit.model.robustness)
    eta, response = fit.rows.value[order] - left.residual, fit.model.response
    if (measured := fit.rows.measured) is not None:
        # A site's own score is only a rough one, but it spares most rows the exact tails.
        at = np.flatnonzero((np.abs(z) > LISTED / 2) & left.stands_out)
        tails = Tails.of(fit, measured.subset(order[at]), eta[at], left.curve_var[at], "outliers")
        z = np.zeros(len(z))
        z[at] = tails.least_z()
    found = np.flatnonzero((np.abs(z) > LISTED) & (left.stands_out | (left.trust < 1)))
    rows = order[found]
    expected = response.link.inverse(eta[found]) * (1.0 if fit.rows.size is None else fit.rows.size[rows])
    return Outliers(rows, expected, z[found], left.trust[found])


def outlier_table(fit: Fitted) -> pd.DataFrame:
    data, found = fit.subject_data("outliers"), find_outliers(fit)
    keys = data.columns.label_columns(data.labels, data.subject[found.rows])
    keys |= {data.columns.time: data.given_times(found.rows), data.columns.value: data.value[found.rows]}
    results = {"expected": found.expected, "z": found.z, "weight": found.weight}
    return table_with_keys(keys, results, data.input_index(found.rows))


def outlier_notes(fit: Fitted) -> list[Note]:
    """One note for all the gross errors, naming the worst."""
    data, kept = fit.subject_data("outliers"), fit.model.response.approximate and has_distribution(fit)
    if kept:
        found = find_outliers(fit)
    elif fit.weighing is not None and fit.weighing.trust.min(initial=1) < 0.5:
        order, subject = in_time_order(fit.rows), fit.rows.owner
        found = _among(fit, order[np.isin(subject[order], subject[fit.weighing.trust < 0.5])])
    else:
        return []
    gross = np.flatnonzero((np.abs(found.z) > WARNED) & ((found.weight < 0.5) | kept))
    if not len(gross):
        return []
    worst, row = gross[0], found.rows[gross[:1]]
    time = pd.Index(data.given_times(row))[0]
    when = f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
    who = data.columns.name_subject(data.labels[data.subject[row[0]]])
    text = (
        f"{count(len(gross), 'measurement')} far from the subject's other rows. "
        f"{'The worst' if len(gross) > 1 else 'It'} is {data.columns.value} = {data.value[row[0]]:.10g} for "
        f"{who} at {data.columns.time} = {when}, where about {found.expected[worst]:.3g} was expected. Check "
        "the rows that fit.outliers() lists"
    )
    if kept:
        return [
            Note("outliers_kept", f"Found {text}: with family= or censored= they keep their full weight.")
        ]
    return [Note("outliers", f"Gave little weight to {text}; if they are right, use outliers='keep'.")]
