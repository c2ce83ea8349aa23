"""What `--out` writes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import has_sound_average
from jaxmixed.inference.curves.components import principal_components
from jaxmixed.inference.curves.curves import curve_table, mean_contrast
from jaxmixed.inference.curves.predictive import has_distribution
from jaxmixed.inference.curves.profiles import typical_values
from jaxmixed.inference.curves.scales import values_at_rows
from jaxmixed.inference.curves.spans import time_spans
from jaxmixed.inference.curves.subject_curves import predicted, subject_curves
from jaxmixed.inference.curves.tables import table_with_keys
from jaxmixed.inference.summaries.groups import main_factor, settings_for
from jaxmixed.reporting.report.findings import Findings, has_centiles, to_json
from jaxmixed.reporting.report.folder import MODEL, REPORT, SUMMARY, checksum, staged
from jaxmixed.reporting.report.page import render_report
from jaxmixed.reporting.report.spreadsheet import write_csv

MEAN_POINTS = 101
FEWEST_POINTS, MOST_POINTS = 10, 51  # on a subject's curve
SPREADSHEET_ROWS = 1_000_000
ROWS_AT_ONCE = 250_000


def write_files(findings: Findings, name: str, force: bool, inputs: Sequence[str]) -> None:
    fit, data = findings.fitted, findings.fitted.subject_data("--out")
    page = render_report(findings)
    tables = {"criteria": findings.criteria, "mean_curve": _mean_curves(fit), "scores": _scores(fit)}
    if nested := fit.model.within is not None:
        tables |= {"within_scores": _scores(fit, True), "variance_shares": findings.fit.variance_shares()}
    tables |= _answers(findings) | findings.term_tables
    with staged(name, force, inputs) as folder:
        try:
            findings.fit.save(folder / MODEL)
            for table_name, table in tables.items():
                write_csv(folder / f"{table_name}.csv", [table])
            write_csv(folder / "subject_curves.csv", _subject_curves(fit, False), data.outer[1])
            if nested:
                write_csv(folder / "within_curves.csv", _subject_curves(fit, True), data.labels)
            write_csv(folder / "fitted.csv", _fitted(fit), data.labels)
        except DataError as error:  # its message would name the temporary folder
            raise error.__cause__ if isinstance(error.__cause__, OSError) else error from None
        (folder / REPORT).write_bytes(page)
        files = {path.name: checksum(path) for path in sorted(folder.iterdir())}
        (folder / SUMMARY).write_text(to_json(findings.record() | {"files": files}) + "\n", encoding="ascii")


def _answers(findings: Findings) -> dict[str, pd.DataFrame]:
    fit, factor = findings.fit, main_factor(findings.fitted)
    tables = {"features": fit.features(), "mean_features": fit.mean_features(by=factor)}
    if findings.contrasts is not None:
        tables["contrasts"] = findings.contrasts
    if has_distribution(findings.fitted):
        tables["outliers"] = fit.outliers()
    if has_centiles(findings.fitted):
        tables["centiles"] = fit.centiles(_grid(findings.fitted, MEAN_POINTS), by=factor)
    return tables


def _time_column(fit: Fitted, times: np.ndarray) -> dict[str, Any]:
    """Time since the first visit gets its own header, so that nobody takes it for the file's own time."""
    axis, name = fit.description.axis, fit.description.columns.time
    return {axis.label(name) if axis.since_first or axis.on_clock else name: axis.decode(times)}


def _grid(fit: Fitted, points: int) -> np.ndarray:
    """An MMRM's visits; or even times, on whole days where the data have dates and there are enough days."""
    if fit.model.random.at_visits:
        return fit.model.random.breaks()
    times, axis = np.linspace(fit.model.random.low, fit.model.random.high, points), fit.description.axis
    if axis.kind != "date" or not axis.shows_dates:
        return times
    days = axis.encode(pd.DatetimeIndex(axis.decode(times)).round("D"))
    return np.clip(days, times[0], times[-1]) if len(np.unique(days)) == points else times


def _mean_curves(fit: Fitted) -> pd.DataFrame:
    """One curve, or one for each level of the main factor. The covariates' values stand beside it."""
    times, curves = _grid(fit, MEAN_POINTS), []
    for setting in settings_for(fit, main_factor(fit)):
        keys = _time_column(fit, times) | typical_values(fit, setting)
        results = dict(curve_table(mean_contrast(fit, setting), times).iloc[:, 1:])
        if has_sound_average(fit):
            average = curve_table(mean_contrast(fit, setting, average="mean"), times)
            results |= {f"population_{name}": average[name] for name in ("estimate", "lower", "upper")}
        curves.append(table_with_keys(keys, results))
    return pd.concat(curves, ignore_index=True)


def _scores(fit: Fitted, within: bool = False) -> pd.DataFrame:
    scores = principal_components(fit, None, None, within).scores
    assert scores is not None
    return table_with_keys(dict(scores.index.to_frame(index=False)), dict(scores.reset_index(drop=True)))


def _subject_curves(fit: Fitted, within: bool) -> Iterator[pd.DataFrame]:
    data = fit.subject_data("--out")
    columns, labels = data.level(within)
    first, last = time_spans(fit, owners=not within)
    times = _grid(fit, int(np.clip(SPREADSHEET_ROWS // len(labels), FEWEST_POINTS, MOST_POINTS)))
    step = ROWS_AT_ONCE // len(times)
    for start in range(0, len(labels), step):
        subjects = np.arange(start, min(start + step, len(labels)))
        results = {
            name: curves.ravel() for name, curves in subject_curves(fit, subjects, times, within).items()
        }
        seen = (first[subjects, None] <= times) & (times <= last[subjects, None])
        keys = columns.label_columns(labels, subjects.repeat(len(times)))
        keys |= _time_column(fit, np.tile(times, len(subjects)))
        yield table_with_keys(keys, results | {"within_visits": seen.ravel()})


def _fitted(fit: Fitted) -> Iterator[pd.DataFrame]:
    data, comparable = fit.subject_data("--out"), values_at_rows(fit)
    for start in range(0, data.n_obs, ROWS_AT_ONCE):
        rows = np.arange(start, min(start + ROWS_AT_ONCE, data.n_obs))
        keys = data.columns.label_columns(data.labels, data.subject[rows])
        if data.axis.on_clock:
            keys[data.columns.time] = data.given_times(rows)
        else:
            keys |= _time_column(fit, data.time[rows])
        results, values = predicted(fit, rows, data.time[rows]), data.value[rows]
        exposure = fit.model.response.exposure(fit.rows.take(rows).size)
        results = {name: column * exposure for name, column in results.items()}
        results["residual"], keys[data.columns.value] = comparable[rows] - results["estimate"], values
        if data.columns.size is not None and data.size is not None:
            keys[data.columns.size] = data.size[rows]
        if data.censored is not None:
            results["censored"] = data.censored[rows]
        yield table_with_keys(keys, results)
