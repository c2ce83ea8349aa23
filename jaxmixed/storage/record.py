"""A whole fit, to and from the file. Names are spelled out, so renaming a field cannot change the format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.cycles import Cycles
from jaxmixed.data.json_values import labels_from_json, labels_to_json
from jaxmixed.data.observations import READINGS, Columns, Observations
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.estimation.fitted.criteria import Criteria
from jaxmixed.estimation.fitted.parts import Convergence, Description, Information, RowSummaries, Weighing
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.sites.sampled import SampledCorrection
from jaxmixed.inference.curves.reference import reference_shape
from jaxmixed.inference.curves.reference_shape import KNOTS
from jaxmixed.inference.curves.spans import N_CELLS, reach_of
from jaxmixed.inference.curves.times import check_domain
from jaxmixed.inference.testing.coefficients import information_of
from jaxmixed.model.covariance import Unstructured
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.possible import check_possible
from jaxmixed.model.rows import Sites
from jaxmixed.notes import Note
from jaxmixed.storage.archive import Archive, members_of
from jaxmixed.storage.groups import with_stored_variances, write_variances
from jaxmixed.storage.means import read_means, write_means
from jaxmixed.storage.model import AbsentFamily, read_model, write_model
from jaxmixed.storage.notes import read_notes, write_notes
from jaxmixed.storage.subjects import read_subjects, write_subjects
from jaxmixed.storage.uncertainty import (
    n_variances,
    read_correction,
    read_group_corrections,
    read_joint_root,
    write_correction,
    write_joint_root,
)
from jaxmixed.stored import LARGEST_COUNT, any_number, count, flag, number, require, text, write_number

STORED_CRITERIA = ("loglik", "n_params", "edf", "aic", "bic", "bic_i", "bic_i_scaled")
COUNTS = ("n_subjects", "n_obs", "n_dropped", "unidentified")
SMALL_INFORMATION, SMALL_FILE = 100_000, 900_000  # bytes; I(θ) is saved whole if it or the file is small


class LevelNames(NamedTuple):
    """What the file calls the parts of one level."""

    factor: str
    rank: str
    frame: str
    reach: str


LEVEL_NAMES = (
    LevelNames("cov_factor", "rank", "information_cov_frame", "reach"),
    LevelNames("within_factor", "within_rank", "information_within_frame", "within_reach"),
)


def write_fit(fit: Fitted, subjects: bool) -> tuple[dict[str, Any], dict[str, np.ndarray | None]]:
    subjects = subjects and fit.data is not None
    document, arrays = _write_record(fit, subjects, means=True)
    document["subjects"] = write_subjects(fit.subject_data("save"), arrays) if subjects else None
    if (shape := reference_shape(fit)) is not None:
        arrays["reference/knots"], arrays["reference/coef"] = shape.knots, shape.coef
    arrays["scale_limits"] = None if fit.scale_limits is None else np.array(fit.scale_limits)
    document["means"], document["robust"] = write_means(fit, subjects, arrays), None
    if fit.robust is not None:
        document["robust"], of_robust = _write_record(fit.robust, subjects, means=False)
        arrays |= {f"robust/{name}": array for name, array in of_robust.items()}
    return document, arrays | _information_arrays(fit, subjects, _size(arrays))


def _size(arrays: dict[str, np.ndarray | None]) -> int:
    return sum(member.nbytes for member in members_of(arrays).values())


def _information_arrays(fit: Fitted, subjects: bool, rest: int) -> dict[str, np.ndarray | None]:
    """I(θ) beside `rest` bytes. A large one is left to the rows or, without them, kept to seven digits."""
    information = fit.information if subjects else information_of(fit)
    if (local := information.local) is None:
        return {}
    arrays = {"information": local, "information_mean_frame": information.mean_frame}
    if _size(arrays) <= max(SMALL_INFORMATION, SMALL_FILE - rest):
        return arrays
    return {} if subjects else arrays | {"information": local.astype(np.float32).astype(float)}


def _without_refitting(model: Model) -> Model:
    """The model without the large parts of its priors, which only a fit to rows would use."""
    if (penalty := model.mean_penalty) is not None:
        model = replace(model, mean_penalty=replace(penalty, root=penalty.root[:0]))
    for level, covariance in enumerate(model.covariances):
        if isinstance(covariance, Unstructured) and covariance.prior is not None:
            prior = replace(covariance.prior, tangents=None)
            model = model.with_covariance(replace(covariance, prior=prior), level)
    return model


def _write_record(
    fit: Fitted, subjects: bool, means: bool
) -> tuple[dict[str, Any], dict[str, np.ndarray | None]]:
    """One of a file's fits. `means` is false for the robust one, which is asked only about subjects."""
    estimates, description, convergence = fit.estimates, fit.description, fit.convergence
    arrays: dict[str, np.ndarray | None] = {
        "mean_coef": estimates.mean_coef,
        "mean_root": estimates.mean_root,
        "spanned": description.spanned,
        "trace": convergence.trace,
    }
    write_joint_root(fit, means, arrays)
    write_variances(fit, arrays)
    for names, *parts in zip(
        LEVEL_NAMES, estimates.factors, fit.information.frames, reach_of(fit), strict=False
    ):
        arrays |= dict(zip((names.factor, names.frame, names.reach), parts, strict=True))
    if subjects and fit.weighing is not None:
        arrays["subjects/trust"], arrays["subjects/scales"] = fit.weighing.trust, fit.weighing.scales
    if subjects and fit.model.response.approximate:
        arrays["subjects/site_values"], arrays["subjects/site_precisions"] = fit.settled_sites
    if subjects and (sampled := fit.sampled) is not None:
        arrays["subjects/sampled"] = np.r_[sampled.value, sampled.prior_width, sampled.gradient]
    columns = description.columns
    column_names = [columns.subject, columns.time, columns.value, columns.weights, *columns.covariates]
    document = {
        "model": write_model(fit.model if subjects else _without_refitting(fit.model), arrays),
        "estimates": {"noise_var": float(estimates.noise_var)}
        | {names.rank: int(rank) for names, rank in zip(LEVEL_NAMES, estimates.ranks, strict=False)}
        | ({"family": list(map(float, estimates.family))} if fit.model.response.family else {}),
        "criteria": {name: write_number(getattr(fit.criteria, name)) for name in STORED_CRITERIA}
        | {"note": fit.criteria.note},
        "convergence": {
            "method": convergence.method,
            "converged": bool(convergence.converged),
            "gain": write_number(convergence.gain),
        },
        "data": {name: int(getattr(description, name)) for name in COUNTS}
        | {"columns": _write_names(column_names), "time_axis": description.axis.to_dict()}
        | ({"subject_parts": _write_names(columns.subject_parts)} if columns.subject_parts else {})
        | ({"n_within": description.n_within} if columns.nested else {})
        | ({"cycles": columns.cycles.to_dict()} if columns.cycles else {})
        | (
            {"response_columns": _write_names([columns.size, columns.censored]), "reading": columns.reading}
            if fit.model.response.approximate
            else {}
        ),
        "correction": write_correction(fit, subjects, means, arrays),
        "notes": write_notes(fit.notes if subjects else _anonymous_notes(fit)),
    }
    return document, arrays


def _anonymous_notes(fit: Fitted) -> list[Note]:
    # Any note on the input may name a label, a row or a file.
    on_input = set(() if fit.data is None else fit.data.notes)
    on_input.discard(fit.description.axis.describe(fit.description.columns.nested))
    return [note for note in fit.notes if not (note.names_subjects or note in on_input)]


def _write_names(names: Sequence[Any]) -> dict[str, Any]:
    return labels_to_json(pd.Index(list(names), dtype=object, tupleize_cols=False))


def read_fit(document: dict[str, Any], archive: Archive) -> Fitted:
    fit, robust = _read_record(document, archive, means=True), None
    if document["robust"] is not None:
        robust = _read_record(document["robust"], archive.within("robust"), means=False)
        model, own = fit.model, robust.model
        same = (own.mean.basis, own.mean.size, own.bases) == (model.mean.basis, model.mean.size, model.bases)
        require(same and all([own.robustness, own.mean_penalty, own.priors, own.noise_prior]), "robust model")
        robust = replace(robust, model=replace(own, mean=model.mean), description=fit.description)
    if document["subjects"] is not None:
        data = read_subjects(document["subjects"], archive, fit.description)
        weighed = robust is not None or fit.model.robustness is not None
        fit = replace(fit, data=data, weighing=_read_weighing(archive, data) if weighed else None)
        if robust is not None:
            robust = replace(robust, data=data, weighing=_read_weighing(archive.within("robust"), data))
        if fit.model.response.approximate:
            sites = Sites(
                *(archive.array(f"subjects/site_{name}", data.n_obs) for name in ("values", "precisions"))
            )
            require((sites.precision > 0).all(), "precisions of the sites")
            fit = replace(fit, sites=sites, sampled=_read_sampled(archive, fit.model))
        if not isinstance(fit.model.response.family, AbsentFamily):
            check_possible(fit.model.response, data, None)
        check_domain(fit, data.time, None, "the saved subjects")
        fit.rows_for("Loading")  # encodes the covariates, which refuses levels that the model lacks
    for record in filter(None, (fit, robust)):
        require(record.data is not None or (record.saved and record.saved.correction), "correction")
    means = read_means(document.get("means"), archive, fit)
    archive.finish()
    return replace(fit, robust=robust, means=means)


def _read_record(document: dict[str, Any], archive: Archive, means: bool) -> Fitted:
    """What `_write_record` wrote, but for the subjects."""
    model = read_model(document["model"], archive)
    q = model.mean.size
    tiny = np.finfo(float).tiny
    levels = list(zip(model.levels, LEVEL_NAMES, strict=False))
    of_response = max(model.n_sets * model.response.has_noise_var + model.response.n_family_params, 1)
    p = q + model.n_sets * (n_variances(model) - 1) + of_response
    mean_root = archive.array("mean_root", q, q)
    estimates = Estimates(
        archive.array("mean_coef", q),
        tuple(archive.array(names.factor, level.size, level.size) for level, names in levels),
        float(number(document["estimates"], "noise_var", tiny)),
        mean_root,
        tuple(
            count(document["estimates"], names.rank, 0, level.size if model.has_free_groups else level.rank)
            for level, names in levels
        ),
        read_joint_root(archive, model, mean_root),
        family=_read_family(document["estimates"], model),
    )
    scores: dict[str, Any] = {name: any_number(document["criteria"], name) for name in STORED_CRITERIA}
    criteria = Criteria(**scores, note=text(document["criteria"], "note"))
    stored = archive.has("information")
    information = Information(
        archive.array("information", p, p, finite=False) if stored else None,
        archive.array("information_mean_frame", q, q) if stored else None,
        tuple(archive.array(names.frame, level.size, level.size) for level, names in levels),
    )
    estimates, information = with_stored_variances(model, estimates, information, archive)
    convergence = Convergence(
        text(document["convergence"], "method"),
        flag(document["convergence"], "converged"),
        any_number(document["convergence"], "gain"),
        archive.array("trace", range(LARGEST_COUNT), finite=False),
    )
    description = _read_description(document["data"], archive, model)
    reach = np.array([archive.array(names.reach, N_CELLS, kind="i") for _, names in levels])
    require(reach.min() >= -1 and reach.max() < N_CELLS, "values in reach")
    knots = archive.optional("reference/knots", range(1, 100))
    shape = None if knots is None else (knots, archive.array("reference/coef", KNOTS + 1, 4))
    limits = archive.optional("scale_limits", 2)
    require(limits is None or limits.min() > 0, "scale_limits")
    correction, notes = read_correction(document, archive, model, means), read_notes(document)
    saved = RowSummaries(reach, correction, shape, None if limits is None else (limits[0], limits[1]))
    saved = replace(saved, of_groups=read_group_corrections(document, archive, model))
    return Fitted(model, estimates, criteria, information, description, None, convergence, notes, saved=saved)


def _read_family(stored: dict[str, Any], model: Model) -> tuple[float, ...]:
    if not (n := model.response.n_family_params):
        return ()
    values = stored["family"] if "family" in stored else [stored["dispersion"]]  # as format 2 has it
    require(isinstance(values, list) and len(values) == n, "parameters of the family")
    return tuple(float(number({"family": value}, "family", float(np.finfo(float).tiny))) for value in values)


def _read_sampled(archive: Archive, model: Model) -> SampledCorrection | None:
    of_a_set = n_variances(model) - 1 + model.response.has_noise_var
    size = model.mean.size + model.n_sets * of_a_set + model.response.n_family_params
    if (stored := archive.optional("subjects/sampled", 2 + size)) is None:
        return None
    require(stored[1] >= 0, "width of the weak prior")
    return SampledCorrection(float(stored[0]), stored[2:], float(stored[1]))


def _read_weighing(archive: Archive, data: Observations) -> Weighing:
    trust = archive.array("subjects/trust", data.n_obs)
    scales = archive.array("subjects/scales", data.n_subjects)
    require(((trust > 0) & (trust <= 1)).all() and (scales > 0).all(), "trust or scales")
    return Weighing(trust, scales)


def _read_description(stored: dict[str, Any], archive: Archive, model: Model) -> Description:
    subject, time, value, weights, *covariates = labels_from_json(stored["columns"]).tolist()
    encoding, m = model.mean.encoding, model.random.size
    require(None not in (subject, time, value), "column names")
    used = {*(encoding.columns if encoding else ()), *(model.groups.columns if model.groups else ())}
    require(set(covariates) == used, "names of the covariates")
    parts = tuple(labels_from_json(stored["subject_parts"])) if "subject_parts" in stored else ()
    require(len(set(parts)) == len(parts) != 1 and None not in parts, "names of the subject's columns")
    n_subjects, size, censored, reading = count(stored, "n_subjects", 1), None, None, "numbers"
    if model.response.approximate:
        (size, censored), reading = labels_from_json(stored["response_columns"]).tolist(), stored["reading"]
        require(reading in READINGS, "reading of the values")
        require((censored is not None or reading == "limits") == (model.response.family is None), "censoring")
        require(size is None or model.response.size_name, "column of sizes")
    nested = model.within is not None
    cycles = Cycles.from_dict(stored["cycles"]) if "cycles" in stored else None
    require(parts or not nested, "name of the inner curves' column")
    return Description(
        Columns(
            subject, time, value, weights, tuple(covariates), parts, size, censored, reading, nested, cycles
        ),
        TimeAxis.from_dict(stored["time_axis"]),
        n_subjects,
        count(stored, "n_obs", n_subjects),
        count(stored, "n_dropped"),
        archive.array("spanned", m, m, kind="b"),
        count(stored, "unidentified", 0, model.n_sets * n_variances(model)),
        count(stored, "n_within", n_subjects) if nested else None,
    )
