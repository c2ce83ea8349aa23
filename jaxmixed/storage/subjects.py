"""Everything that is about single subjects, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.json_values import labels_from_json, labels_to_json
from jaxmixed.data.labels import outer_labels
from jaxmixed.data.observations import Observations
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.parts import Description
from jaxmixed.storage.archive import Archive
from jaxmixed.storage.notes import read_notes, write_notes
from jaxmixed.stored import count, flag, require


def write_subjects(data: Observations, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
    optional = {"weights": data.weights, "kept": data.kept, "first_visit": data.first_visit}
    optional |= {"size": data.size, "censored": data.censored}
    for name, array in ({"subject": data.subject, "time": data.time, "value": data.value} | optional).items():
        arrays[f"subjects/{name}"] = array
    covariates: list[dict[str, Any] | None] = []
    for j, (_, column) in enumerate(() if data.covariates is None else data.covariates.items()):
        if column.dtype == np.float64:
            arrays[f"subjects/covariate_{j}"], distinct = column.to_numpy(), None
        else:
            arrays[f"subjects/covariate_{j}"], distinct = pd.factorize(column)
        covariates.append(None if distinct is None else labels_to_json(distinct))
    return {
        "labels": labels_to_json(data.labels),
        "index": _write_index(data.index, arrays),
        "weighted": data.weights is not None,
        "n_dropped": int(data.n_dropped),
        "covariates": covariates,
        "notes": write_notes(data.notes),
    }


def read_subjects(stored: dict[str, Any], archive: Archive, description: Description) -> Observations:
    labels, columns = labels_from_json(stored["labels"]), description.columns
    # A process of a distributed fit holds fewer subjects than the fit has.
    most = description.n_within or description.n_subjects
    require(0 < len(labels) <= most and labels.is_unique, "subject labels")
    if n_parts := len(columns.subject_parts):
        require(all(isinstance(label, tuple) and len(label) == n_parts for label in labels), "subject labels")
    if columns.nested:
        owners = outer_labels(labels)[0]
        n_owners, all_owners = owners[-1] + 1, description.n_subjects
        counted = n_owners == all_owners if len(labels) == most else n_owners < all_owners
        require(counted and np.all(np.diff(owners) >= 0), "inner curves")
    whole = len(labels) == most
    n_rows = description.n_obs if whole else range(1, description.n_obs)
    subject = _codes(archive, "subjects/subject", n_rows, len(labels))
    require(np.bincount(subject, minlength=len(labels)).all(), "subjects: one has no rows")
    n_rows, n_dropped = len(subject), count(stored, "n_dropped", 0, description.n_dropped)
    weights = kept = first_visit = covariates = None
    if flag(stored, "weighted"):
        weights = archive.array("subjects/weights", n_rows)
        require((weights > 0).all(), "weights")
    if n_dropped:
        kept = _codes(archive, "subjects/kept", n_rows, n_rows + n_dropped)
        require((kept[1:] > kept[:-1]).all(), "order of the kept rows")
    if description.axis.since_first:
        first_visit = archive.array("subjects/first_visit", len(labels))
    require(len(stored["covariates"]) == len(columns.covariates), "number of covariates")
    if columns.covariates:
        covariates = pd.DataFrame(
            {
                name: _covariate(archive, f"subjects/covariate_{j}", n_rows, stored["covariates"][j])
                for j, name in enumerate(columns.covariates)
            }
        )
    size = None if columns.size is None else archive.array("subjects/size", n_rows)
    censored = None
    if columns.censored is not None or columns.reading == "limits":
        censored = archive.array("subjects/censored", n_rows, kind="i")
        require(np.abs(censored).max() <= 1, "values in censored")
    time, value = archive.array("subjects/time", n_rows), archive.array("subjects/value", n_rows)
    return Observations(
        columns, description.axis, labels, subject, time, value, weights, covariates, kept, n_dropped,
        first_visit, read_notes(stored), _read_index(stored["index"], archive, n_rows + n_dropped),
        size, censored,
    )  # fmt: skip


def _write_index(index: pd.Index | None, arrays: dict[str, np.ndarray | None]) -> dict[str, Any] | None:
    """Whole numbers are an array. An index that no label type holds is kept as its text."""
    if index is None:
        return None
    if index.dtype == np.int64:
        arrays["subjects/index"] = index.to_numpy()
        return None
    try:
        return labels_to_json(index.to_flat_index())
    except DataError:
        return labels_to_json(index.to_flat_index().map(str))


def _read_index(stored: dict[str, Any] | None, archive: Archive, length: int) -> pd.Index | None:
    if stored is None:
        numbers = archive.optional("subjects/index", length, kind="i")
        return None if numbers is None else pd.Index(numbers)
    index = labels_from_json(stored)
    require(len(index) == length, "index")
    return index


def _codes(archive: Archive, name: str, length: int | range, limit: int) -> np.ndarray:
    codes = archive.array(name, length, kind="i")
    require(codes.min() >= 0 and codes.max() < limit, f"values in {name}")
    return codes


def _covariate(archive: Archive, name: str, n_rows: int, stored: dict[str, Any] | None) -> pd.Series:
    if stored is None:
        return pd.Series(archive.array(name, n_rows))
    distinct = labels_from_json(stored)
    return pd.Series(distinct.take(_codes(archive, name, n_rows, len(distinct))), dtype=distinct.dtype)
