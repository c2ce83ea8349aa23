"""Which measurements a prediction from a file goes by, and what the user is told of that."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from jaxmixed.api.fit import Fit, record_of
from jaxmixed.cli import console
from jaxmixed.data.labels import match_labels
from jaxmixed.data.observations import Observations
from jaxmixed.data.prepare import has_subject, observe_history
from jaxmixed.data.readers.frames import has_column
from jaxmixed.data.readers.source import count, show
from jaxmixed.errors import FitWarning, warn_user


def new_subjects_measurements(fit: Fit, new: pd.DataFrame, warn: bool = True) -> pd.DataFrame | None:
    """The rows of `new` that hold a value for a subject whom the model has not seen."""
    columns = record_of(fit).description.columns
    if not (has_column(new, columns.value) and has_subject(new, columns)):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # an empty value marks a row to predict, not one to drop
        measured = observe_history(new, columns, record_of(fit).description.axis)
    is_new = np.ones(measured.n_obs, dtype=bool)
    if (known := record_of(fit).data) is not None and measured.n_obs:
        codes = match_labels(known.labels, measured.labels)[measured.subject]
        is_new = codes < 0
        if warn:
            _warn_of_unused(known, measured, codes)
    positions = np.arange(measured.n_obs) if measured.kept is None else measured.kept
    return new.iloc[positions[is_new]] if is_new.any() else None


def _warn_of_unused(fitted: Observations, measured: Observations, codes: np.ndarray) -> None:
    order = np.argsort(measured.value)
    ours = pd.DataFrame(
        {"code": fitted.subject.astype(np.int64), "value": fitted.value, "near": fitted.value}
    )
    theirs = pd.DataFrame({"code": codes[order].astype(np.int64), "value": measured.value[order]})
    pairs = pd.merge_asof(theirs, ours.sort_values("value"), on="value", by="code", direction="nearest")
    unused = codes >= 0
    # A spreadsheet keeps only 15 digits of the same measurement.
    unused[order] &= ~np.isclose(pairs["value"], pairs["near"], rtol=1e-13, atol=0)
    if unused.any():
        label = show(fitted.labels[codes[unused.argmax()]])
        warn_user(
            f"Did not use {count(int(unused.sum()), 'new measurement')} of subjects that the model already "
            f"knows, such as {label}: their curves come from the fitted data. To go by this file's "
            "measurements in their place, give it as --history too."
        )


def explain_sources(fit: Fit, table: pd.DataFrame, new: pd.DataFrame) -> None:
    """Says which rows of `new` were predicted from a history, and which from no measurements at all."""
    columns = record_of(fit).description.columns.outer
    if not has_subject(new, columns):
        warn_user(f"There is no column {columns.own_subject_names[-1]!r}, so every row gets the mean curve.")
        return
    labels, source = table.iloc[:, 0], table["source"]
    if columns.subject_parts:
        parts = table.iloc[:, : len(columns.subject_parts)]
        labels = pd.Series(list(parts.itertuples(index=False, name=None)), table.index)
    if n_measured := labels[source == "history"].nunique():
        console.tell(f"Predicted {count(n_measured, 'subject')} from the measurements given, with no refit.")
    if n_rows := int((source == "subject").sum()):
        console.tell(
            f"A subject's own curve stands in for {count(n_rows, 'row')} of curves with no measurements."
        )
    if len(unknown := labels[source == "mean"]):
        warn_user(
            f"The mean curve stands in for {count(unknown.nunique(), 'subject')} with no measurements, such "
            f"as {show(unknown.iloc[0])}. Check the labels, or give measurements with --history."
        )
