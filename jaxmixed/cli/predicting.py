"""`jaxmixed predict`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxmixed as jm
from jaxmixed.api.fit import Fit, record_of
from jaxmixed.cli import console
from jaxmixed.cli.cache import compilation_cache
from jaxmixed.cli.reading import given
from jaxmixed.cli.saved_model import checked_paths, deliver, read_for
from jaxmixed.data.labels import match_labels
from jaxmixed.data.observations import Observations
from jaxmixed.data.prepare import has_subject, observe_history
from jaxmixed.data.readers.frames import has_column
from jaxmixed.data.readers.source import count, show
from jaxmixed.errors import DataError, FitWarning, warn_user

FOR_PYTHON = (
    "level",
    "derivative",
    "interval",
    "extrapolate",
    "uncertainty",
    "replicates",
    "seed",
    "scale",
    "average",
    "within",
)


def run_predict(options: dict[str, Any], warned: list[str]) -> None:
    model, target = checked_paths(options)
    fit = jm.load(model)
    new = read_for(fit, options["file"], options, is_history=False)
    if not len(new):
        raise DataError("There are no rows to predict. Give a row for each subject and time.")
    if "history" in options:
        history = read_for(fit, options["history"], options, is_history=True)
    else:
        history = None if "no_history" in options else new_subjects_measurements(fit, new)
    with compilation_cache("no_cache" not in options):
        table = fit.predict(new, history, **given(options, FOR_PYTHON))
    _explain_sources(fit, table, has_subjects=has_subject(new, record_of(fit).description.columns))
    deliver(fit, table, "predictions", target, options, warned)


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


def _explain_sources(fit: Fit, table: pd.DataFrame, has_subjects: bool) -> None:
    columns = record_of(fit).description.columns.outer
    if not has_subjects:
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
