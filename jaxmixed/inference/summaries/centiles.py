"""Reference curves, and where a measurement lies among them or among what its subject's rows foretell."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.prepare import table_for
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.by_group import named_values, record_at
from jaxmixed.inference.curves.prediction import key_columns
from jaxmixed.inference.curves.profiles import Profile, estimable, typical_values, warn_of_inestimable
from jaxmixed.inference.curves.reference import Forecast, reference_shape
from jaxmixed.inference.curves.reference_shape import ReferenceShape
from jaxmixed.inference.curves.request import SOURCES, make_request, read_history
from jaxmixed.inference.curves.tables import table_with_keys
from jaxmixed.inference.curves.times import before_the_seam, visits_or_positions, warn_of_unknown_noise
from jaxmixed.inference.summaries.earlier import without_themselves
from jaxmixed.inference.summaries.groups import Setting, setting_columns, settings_for
from jaxmixed.model.rows import Rows, Schedule, rows_of
from jaxmixed.runtime.threads import serial_blas

USUAL = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
SHAPES = ("auto", "model")


def _shape(fit: Fitted, shape: str) -> ReferenceShape | None:
    return reference_shape(fit) if checks.choice("shape", shape, SHAPES) == "auto" else None


def _settings(fit: Fitted, by: Any) -> list[Setting]:
    """`settings_for`, where `by` may also be a column of `spread_by` that is in no formula."""
    if (groups := fit.model.groups) is not None and isinstance(by, str) and by in groups.columns:
        return [{by: level} for level in groups.levels[groups.columns.index(by)]]
    return settings_for(fit, by)


def _of_subjects_like(fit: Fitted, setting: Setting) -> Fitted:
    """The fit with the variances of a setting's subjects. A factor left open is at its first level."""
    encoding = fit.model.mean.encoding
    firsts = {column: levels[0] for column, levels in encoding.levels.items()} if encoding else {}
    return record_at(fit, firsts | dict(setting), corrected=True)


def checked_probabilities(given: Any) -> np.ndarray:
    probabilities = np.atleast_1d(checks.float_array("probabilities", USUAL if given is None else given))
    if (
        probabilities.ndim > 1
        or not len(probabilities)
        or not np.all((probabilities > 0) & (probabilities < 1))
    ):
        raise DataError(
            f"probabilities must lie between 0 and 1, as 0.03 for the 3rd centile; got {given!r}."
        )
    return probabilities


@serial_blas()
def centiles(
    fit: Fitted,
    times: Any,
    probabilities: Any,
    by: Any,
    at: Setting | None,
    size: Real | None,
    shape: str,
    extrapolate: bool,
) -> pd.DataFrame:
    positions = visits_or_positions(fit, times, checks.flag("extrapolate", extrapolate))
    probabilities = checked_probabilities(probabilities)
    reshaped = _shape(fit, shape)
    response = fit.model.response
    if size is not None and response.size_name is None:
        raise DataError("size= gives the trials or the exposure, and this fit has neither.")
    if size is None and fit.description.columns.size is not None:
        raise DataError(f"Centiles of counts depend on the {response.size_name}. Give one number as size=.")
    sizes = response.sizes(
        None if size is None else np.full(len(positions), checks.number("size", size)), len(positions)
    )
    if response.size_name == "trials" and sizes is not None and np.any(sizes % 1):
        raise DataError(f"size must be a whole number of trials; got {size!r}.")
    held, found, encoding = named_values(fit, at, "at"), [], fit.model.mean.encoding
    settings = [held | named_values(fit, setting, "by") for setting in _settings(fit, by)]
    columns, named = encoding.columns if encoding else (), []
    warn_of_unknown_noise(fit, positions)
    scores = np.array([NormalDist().inv_cdf(probability) for probability in probabilities])
    for setting in settings:
        profile = Profile.of(fit, {name: setting[name] for name in setting if name in columns}, "first", "by")
        row, known = profile.row, estimable(fit, [profile], positions)
        if not known.all():
            warn_of_inestimable(fit, [profile])
        named.append(typical_values(fit, profile.values) | setting)  # asked for or not
        rows = replace(
            Schedule.at(before_the_seam(fit, positions)),
            covariates=None if row is None else np.repeat(row, len(positions), axis=0),
            size=sizes,
        )
        forecast = Forecast.of(_of_subjects_like(fit.individual, setting), None, rows)
        own = scores if reshaped is None else reshaped.scores(scores[:, None], *forecast.places())
        found.append([np.where(known, forecast.values(z), np.nan) for z in own])
    each = len(positions) * len(probabilities)
    keys = setting_columns(named, each)
    keys[fit.description.columns.time] = fit.description.axis.decode(
        np.tile(positions.repeat(len(probabilities)), len(settings))
    )
    results = {
        "probability": np.tile(probabilities, len(positions) * len(settings)),
        "estimate": np.array(found).mT.ravel(),
    }
    return table_with_keys(keys, results)


def _possible_scores(at_limit: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest score of each true value. A censored one's score is known on one side."""
    return np.where(side < 0, -np.inf, at_limit), np.where(side > 0, np.inf, at_limit)


@serial_blas()
def z_scores(fit: Fitted, new: Any, history: Any, shape: str, extrapolate: bool) -> pd.DataFrame:
    from scipy.special import ndtr

    columns, record, reshaped = fit.description.columns, fit.individual, _shape(fit, shape)
    frame = table_for(new, columns)
    given = read_history(fit, frame, "new")
    kept = np.arange(len(frame)) if given.kept is None else given.kept
    request = make_request(
        fit, frame.iloc[kept], history, 0, checks.flag("extrapolate", extrapolate), origins=given
    )
    warn_of_unknown_noise(fit, given.time)
    measured = rows_of(given, fit.model.mean.encoding, fit.model.response)

    def judged(evidence: Rows | None, targets: Schedule, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' scores, and their median values."""
        forecast = Forecast.of(record, evidence, targets)
        scores = forecast.scores(measured.subset(at))
        if evidence is not None or reshaped is None:
            return scores, forecast.values(0.0)
        places = forecast.places()
        return reshaped.normal(scores, *places), forecast.values(reshaped.scores(0.0, *places))

    everyone, source = np.arange(len(kept)), np.full(len(frame), -1)
    population, expected, z = np.full((3, len(frame)), np.nan)
    population[kept], expected[kept] = judged(None, request.rows, everyone)
    z[kept], source[kept] = population[kept], SOURCES.index("mean")
    for at, evidence, targets in request.groups:
        places = everyone[at]
        for part, known, own in (
            () if evidence is None else without_themselves(record, evidence, targets, measured.value[places])
        ):
            z[kept[places[part]]], expected[kept[places[part]]] = judged(known, own, places[part])
            source[kept[places[part]]] = request.source[places[part]]
    limits = {}
    if measured.censored is not None:
        side = np.zeros(len(frame))
        side[kept] = measured.censored
        limits = dict(zip(("z_lower", "z_upper"), _possible_scores(z, side), strict=True))
        z, population = (np.clip(0, *_possible_scores(scores, side)) for scores in (z, population))
    results = {
        "expected": expected,
        "z": z,
        **limits,
        "centile": ndtr(z),
        "population_z": population,
        "population_centile": ndtr(population),
        "source": pd.Categorical.from_codes(source, SOURCES[: 3 + columns.nested]),
    }
    return table_with_keys(
        key_columns(frame, [*columns.subject_names, columns.time, columns.value]), results, frame.index
    )
