"""The commands on a saved model: predict, contrast, means, features, centiles and z-scores."""

from __future__ import annotations

from typing import Any

import pandas as pd

import jaxmixed as jm
from jaxmixed.api.fit import Fit, record_of
from jaxmixed.cli import console
from jaxmixed.cli.cache import compilation_cache
from jaxmixed.cli.predicting import explain_sources, new_subjects_measurements
from jaxmixed.cli.reading import READING, WIDE, for_python
from jaxmixed.cli.saved_model import checked_paths, deliver, read_for
from jaxmixed.errors import DataError
from jaxmixed.reporting.report.folder import check_file

CHARTS = (".png", ".pdf", ".svg")


def run_question(options: dict[str, Any], warned: list[str]) -> None:
    model, target = checked_paths(options)
    if (
        "chart" in options
        and check_file(options["chart"], "force" in options, [str(model)]).suffix.lower() not in CHARTS
    ):
        raise DataError(f"--chart must end in {', '.join(CHARTS)}; got {options['chart']!r}.")
    fit, command = jm.load(model), options["command"]
    # Where no table is read, --times is not that of a wide one.
    arguments = for_python(options, READING + WIDE * (command in ("predict", "features", "z-scores")))
    for name in {"first", "second", "at"} & set(arguments):
        arguments[name] = _typed(fit, arguments[name])
    if "history" in options:
        arguments["history"] = read_for(fit, options["history"], options, is_history=True)
    if "file" in options:
        arguments["new"] = new = read_for(fit, options["file"], options, is_history=False)
        if command == "predict" and not len(new):
            raise DataError("There are no rows to predict. Give a row for each subject and time.")
        if "history" not in options and "no_history" not in options:
            arguments["history"] = new_subjects_measurements(fit, new, warn=command == "predict")
    with compilation_cache("no_cache" not in options):
        table = _answer(fit, command, arguments)
        if "chart" in options:
            _write_chart(fit, options["chart"], arguments)
    if table.attrs.get("measure", "difference") != "difference":
        console.tell(f"Each estimate is the {table.attrs['measure']}. For differences, add --no-ratio.")
    if command == "predict":
        explain_sources(fit, table, new)
    deliver(fit, table, target, options, warned)


def _answer(fit: Fit, command: str, arguments: dict[str, Any]) -> pd.DataFrame:
    if command == "contrast" and ("groups" in arguments or "control" in arguments):
        if "groups" not in arguments or "first" in arguments or "second" in arguments:
            raise DataError("Give --groups, with or without --control; or else --first and --second.")
        arguments["first"], arguments["second"] = arguments.pop("groups"), arguments.pop("control", None)
    if command == "features":
        arguments["names"] = arguments.get("names") or None
        if arguments.pop("mean", False) or "by" in arguments or "at" in arguments:
            if "history" in arguments or "within" in arguments:
                raise DataError("--history and --within are for subjects' features, not for those of a mean.")
            return fit.mean_features(**arguments)
    return getattr(fit, {"means": "group_means", "z-scores": "z_scores"}.get(command, command))(**arguments)


def _typed(fit: Fit, setting: dict[str, str]) -> dict[str, Any]:
    """Words as the fit's own levels or as numbers. What is neither is left for the fit to refuse."""
    from jaxmixed.data.labels import position_of
    from jaxmixed.inference.curves.profiles import named_covariates

    record, typed = record_of(fit), {}
    for column, word in named_covariates(record, setting, "The group").items():
        levels = record.model.mean.encoding.levels if record.model.mean.encoding else {}
        if column in levels:
            found = position_of(word, levels[column])
            typed[column] = word if found < 0 else levels[column][found]
        else:
            typed[column] = word if pd.isna(number := pd.to_numeric(word, errors="coerce")) else float(number)
    return typed


def _write_chart(fit: Fit, path: str, arguments: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    from jaxmixed.inference.summaries.groups import settings_for
    from jaxmixed.runtime.atomic import as_path, atomic_path

    settings = settings_for(record_of(fit), arguments.get("by"))
    figure = Figure(figsize=(7, 4.4 * len(settings)), layout="constrained")
    chosen = {name: arguments[name] for name in ("probabilities", "size", "shape") if name in arguments}
    for setting, (ax,) in zip(
        settings, figure.subplots(len(settings), squeeze=False, sharey=True), strict=True
    ):
        fit.plot_centiles(at=arguments.get("at", {}) | dict(setting), ax=ax, **chosen)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=as_path(path).suffix[1:].lower(), dpi=150)
    console.tell(f"Wrote the chart to {path}.")
