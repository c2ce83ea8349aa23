"""A whole fit, to and from the file. Names are spelled out, so renaming a field cannot change the format."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmixed.data.labels import labels_from_json, labels_to_json
from jaxmixed.data.observations import Columns
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.model.model import Model
from jaxmixed.results.correction import VarianceErrors
from jaxmixed.results.criteria import Criteria
from jaxmixed.results.records import Convergence, Description, Estimates, Information
from jaxmixed.results.spans import N_CELLS
from jaxmixed.results.storage import values
from jaxmixed.results.storage.archive import Archive, require
from jaxmixed.results.storage.model import read_model, write_model
from jaxmixed.results.storage.subjects import read_subjects, write_subjects
from jaxmixed.vech import vech_size

if TYPE_CHECKING:
    from jaxmixed.results.fit import Fit
    from jaxmixed.results.prediction import Prediction

CRITERIA = ("loglik", "n_params", "edf", "aic", "bic", "bic_i", "bic_i_scaled")
COUNTS = ("n_subjects", "n_obs", "n_dropped", "unidentified")


def write_fit(fit: Prediction, subjects: bool) -> tuple[dict[str, Any], dict[str, np.ndarray | None]]:
    estimates, description, convergence, data = fit._estimates, fit._description, fit.convergence, fit._data
    arrays: dict[str, np.ndarray | None] = {
        "mean_coef": estimates.mean_coef,
        "mean_root": estimates.mean_root,
        "cov_factor": estimates.cov_factor,
        "information": fit._information.local,
        "information_mean_frame": fit._information.mean_frame,
        "information_cov_frame": fit._information.cov_frame,
        "spanned": description.spanned,
        "reach": fit._reach,
        "trace": convergence.trace,
    }
    if (errors := fit._errors) is not None:
        arrays["correction/root"], arrays["correction/shortfall"] = errors.root, errors.shortfall
        arrays["correction/mean_excess"] = errors.mean_excess
        arrays["correction/mean_slopes"] = errors.mean_slopes
    # Notes on the input may name a label, a row or a file.
    private = set() if subjects or data is None else set(data.notes) - {description.axis.describe()}
    columns = description.columns
    names = [columns.subject, columns.time, columns.value, columns.weights, *columns.covariates]
    document = {
        "model": write_model(fit._model, arrays),
        "estimates": {"noise_var": float(estimates.noise_var), "rank": int(estimates.fitted_rank)},
        "criteria": {name: values.write_number(getattr(fit._criteria, name)) for name in CRITERIA}
        | {"note": fit._criteria.note},
        "convergence": {
            "method": convergence.method,
            "converged": bool(convergence.converged),
            "gain": values.write_number(convergence.gain),
        },
        "data": {name: int(getattr(description, name)) for name in COUNTS}
        | {
            "columns": labels_to_json(pd.Index(names, dtype=object, tupleize_cols=False)),
            "time_axis": description.axis.to_dict(),
        },
        "correction": errors is not None,
        "notes": [note for note in fit.notes if note not in private],
        "subjects": write_subjects(data, arrays) if subjects and data is not None else None,
    }
    return document, arrays


def read_fit(document: dict[str, Any], archive: Archive) -> Fit:
    from jaxmixed.results.fit import Fit

    model = read_model(document["model"], archive)
    q, m = model.mean.size, model.random.size
    estimates = Estimates(
        archive.array("mean_coef", q),
        archive.array("mean_root", q, q),
        archive.array("cov_factor", m, m),
        float(values.number(document["estimates"], "noise_var", np.finfo(float).tiny)),
        values.count(document["estimates"], "rank", 0, model.rank),
    )
    scores: dict[str, Any] = {name: values.any_number(document["criteria"], name) for name in CRITERIA}
    criteria = Criteria(**scores, note=values.text(document["criteria"], "note"))
    p = q + vech_size(m) + 1
    information = Information(
        archive.array("information", p, p, finite=False),
        archive.array("information_mean_frame", q, q),
        archive.array("information_cov_frame", m, m),
    )
    convergence = Convergence(
        values.text(document["convergence"], "method"),
        values.flag(document["convergence"], "converged"),
        values.any_number(document["convergence"], "gain"),
        archive.array("trace", range(values.LARGEST_COUNT), finite=False),
    )
    description = _read_description(document["data"], archive, model)
    data = None if document["subjects"] is None else read_subjects(document["subjects"], archive, description)
    reach = archive.array("reach", N_CELLS, kind="i")
    require(reach.min() >= -1 and reach.max() < N_CELLS, "values in reach")
    errors = _read_errors(archive, q, p - q) if values.flag(document, "correction") else None
    notes = values.texts(document, "notes")
    fit = Fit(
        model,
        estimates,
        criteria,
        information,
        description,
        data,
        convergence,
        notes,
        _saved_reach=reach,
        _saved_errors=errors,
    )
    if data is not None:
        fit._check_domain(data.time, None, "the saved subjects")
        fit._evidence("Loading")  # encodes the covariates, which refuses levels that the model lacks
    archive.finish()
    return fit


def _read_errors(archive: Archive, q: int, r: int) -> VarianceErrors:
    return VarianceErrors(
        archive.array("correction/root", r, r),
        archive.array("correction/shortfall", r),
        archive.array("correction/mean_excess", q, q),
        archive.array("correction/mean_slopes", range(0, r + 1, r), q, q),
    )


def _read_description(stored: dict[str, Any], archive: Archive, model: Model) -> Description:
    subject, time, value, weights, *covariates = labels_from_json(stored["columns"]).tolist()
    encoding, m = model.mean.encoding, model.random.size
    require(None not in (subject, time, value), "column names")
    require(set(covariates) == set(encoding.columns if encoding else ()), "names of the covariates")
    n_subjects = values.count(stored, "n_subjects", 1)
    return Description(
        Columns(subject, time, value, weights, tuple(covariates)),
        TimeAxis.from_dict(stored["time_axis"]),
        n_subjects,
        values.count(stored, "n_obs", n_subjects),
        values.count(stored, "n_dropped"),
        archive.array("spanned", m, m, kind="b"),
        values.count(stored, "unidentified", 0, vech_size(m) + 1),
    )
