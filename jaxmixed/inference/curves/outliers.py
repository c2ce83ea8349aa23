"""The measurements that their subjects' other rows make doubtful."""

from __future__ import annotations

from dataclasses import replace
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
        if response.zero_inflated:  # a zero is no outlier, and its site's far value would hide its neighbours
            left = replace(left, residual=np.where(measured.value[order] == 0, 0.0, left.residual))
            z = left.z(None)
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
    results["weight_in_means"] = found.weight if fit.weighing is None else fit.weighing.trust[found.rows]
    return table_with_keys(keys, results, data.input_index(found.rows))


def outlier_notes(fit: Fitted) -> list[Note]:
    """One note for the gross errors, naming the worst; and one for real extremes that the curves pass by."""
    if fit.model.response.approximate and has_distribution(fit):
        found = find_outliers(fit)
        if not (text := _described(fit, found, np.abs(found.z) > WARNED)):
            return []
        return [
            Note("outliers_kept", f"Found {text}: with family= or censored= they keep their full weight.")
        ]
    if fit.weighing is None or (weighing := fit.individual.weighing) is None:
        return []
    if not (doubted := (weighing.trust < 0.5) | (fit.weighing.trust < 1)).any():
        return []
    order, subject, notes = in_time_order(fit.rows), fit.rows.owner, []
    found = _among(fit.individual, order[np.isin(subject[order], subject[doubted])])
    if text := _described(fit, found, gross := fit.weighing.trust[found.rows] < 1):
        notes.append(
            Note("outliers", f"Gave little weight to {text}; if they are right, use outliers='keep'.")
        )
    if text := _described(fit, found, (np.abs(found.z) > WARNED) & (found.weight < 0.5) & ~gross):
        text = f"The subjects' curves pass by {text}. The study has too many such values for errors, so they "
        notes.append(Note("extreme_values", text + "count in full toward means, contrasts and tests."))
    return notes


def _described(fit: Fitted, found: Outliers, chosen: np.ndarray) -> str:
    """How many of the outliers are chosen, and the worst of those; empty for none."""
    if not chosen.any():
        return ""
    data, worst, number = fit.subject_data("outliers"), int(chosen.argmax()), int(chosen.sum())
    row = found.rows[[worst]]
    time = pd.Index(data.given_times(row))[0]
    when = f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
    who = data.columns.name_subject(data.labels[data.subject[row[0]]])
    return (
        f"{count(number, 'measurement')} far from the subject's other rows. "
        f"{'The worst' if number > 1 else 'It'} is {data.columns.value} = {data.value[row[0]]:.10g} for "
        f"{who} at {data.columns.time} = {when}, where about {found.expected[worst]:.3g} was expected. Check "
        "the rows that fit.outliers() lists"
    )
