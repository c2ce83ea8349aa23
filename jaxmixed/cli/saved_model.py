"""What the commands on a saved model share: its path, tables in its columns, and the output."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from jaxmixed.api.fit import Fit, record_of
from jaxmixed.cli import console, process
from jaxmixed.cli.reading import given, lengthen, read_file
from jaxmixed.data.readers.frames import has_column
from jaxmixed.data.readers.source import count
from jaxmixed.errors import DataError
from jaxmixed.reporting.report.findings import Findings, to_json
from jaxmixed.reporting.report.folder import MODEL, check_file
from jaxmixed.reporting.report.spreadsheet import csv_bytes, write_csv


def checked_paths(options: dict[str, Any]) -> tuple[Path, Path | None]:
    """The model's path, and the path of --out if that is a file."""
    model = Path(options["model"]).expanduser()
    model = model / MODEL if model.is_dir() else model
    sources = list(given(options, ("file", "history")).values())
    if sources == ["-", "-"]:
        raise DataError("Standard input can be read only once. Give FILE or --history as a path.")
    out = options.get("out", "-")
    return model, None if out == "-" else check_file(out, "force" in options, [str(model), *sources])


def deliver(
    fit: Fit, table: pd.DataFrame, target: Path | None, options: dict[str, Any], warned: list[str]
) -> None:
    """Writes an answer to `target` or to standard output, as the options ask."""
    if target is not None:
        with process.cleaning_up():
            write_csv(target, [table])
        console.tell(f"Wrote {count(len(table), 'row')} to {target}.")
    if "json" in options:
        key = "predictions" if options["command"] == "predict" else options["command"].replace("-", "_")
        console.say(
            to_json(Findings(fit, warned).identity() | table.attrs | {key: table, "warnings": warned})
        )
    elif target is None:
        for piece in csv_bytes([table]):
            console.say_bytes(piece)


def read_for(fit: Fit, path: str, options: dict[str, Any], is_history: bool) -> pd.DataFrame:
    """A file as a long table in the fit's columns.

    With --history, --wide describes that file, since a wide table has only times that were measured.
    """
    columns = record_of(fit).description.columns
    subject = list(columns.subject_parts) or columns.subject
    table = read_file(path, options, subject, columns.cycles is not None)
    if "wide" not in options or (not is_history and "history" in options and has_column(table, columns.time)):
        return table
    others = (*columns.covariates, columns.weights, columns.size)
    used = [name for name in others if name and has_column(table, name)]
    return lengthen(table, options, subject, columns.time, columns.value, used)
