"""A command's options and its input file as Python's arguments and a long table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from jaxmixed.data.readers.frames import has_column, resolve_column
from jaxmixed.data.readers.names import names_of
from jaxmixed.data.readers.read import read_with_labels
from jaxmixed.data.readers.source import ROW_NAMES
from jaxmixed.errors import DataError

READING = (
    "sep", "decimal", "thousands", "encoding", "sheet", "header_row", "missing", "dayfirst", "text_columns",
    "max_bytes",
)  # fmt: skip
WIDE = ("wide", "subjects_in", "times", "keep")
_OWN = ("command", "model", "file", "history", "no_history", "chart", "out", "force", "json", "no_cache")


def for_python(options: dict[str, Any], without: Iterable[str]) -> dict[str, Any]:
    """The options that a Python function takes as they are: all but the command's own and `without`."""
    skipped = {*_OWN, *without}
    return {name: value for name, value in options.items() if name not in skipped and name[0] != "_"}


def fitting_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `fit`, `select` or `smooth`, with the file read."""
    arguments, subject = for_python(options, {*READING, *WIDE} - {"dayfirst"}), options.get("subject")
    table = read_file(options["file"], options, subject, "period" in options)
    if arguments.get("spread_by") == "none" and not has_column(table, "none"):
        arguments["spread_by"] = None
    if "wide" not in options:
        return arguments | {"data": table}
    used = [name for name in map(options.get, ("weights", "trials", "exposure")) if isinstance(name, str)]
    if "covariates" in options or "varying" in options:
        from jaxmixed.data.formula.encoding import formula_columns
        from jaxmixed.data.subject_columns import GROUP

        # With subjects in columns, their shared headers become a column of the long table.
        made = [] if has_column(table, GROUP) else [GROUP]
        named = formula_columns(options.get("covariates"), options.get("varying"), [*table.columns, *made])
        used += [name for name in named if name not in made]
    if (by := arguments.get("spread_by")) and by not in used and has_column(table, by):
        used.append(by)
    if "within" in options:  # a row of the wide table is then an inner curve
        arguments["subject"] = subject or "subject"
        subject = [*names_of(arguments["subject"]), options["within"]]
    table = lengthen(
        table, options, subject, options.get("time", "time"), options.get("value", "value"), used
    )
    if not isinstance(subject, list):
        arguments["subject"] = table.columns[0]
    return arguments | {"data": table}


def given(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def read_file(
    path: str, options: dict[str, Any], subject: str | list[str] | None, local: bool
) -> pd.DataFrame:
    """The table as the file lays it out, with the subjects' labels as typed.

    With `local`, timestamps keep their offsets from UTC.
    """
    if "wide" not in options and given(options, WIDE):
        raise DataError(
            "--subjects-in, --times and --keep describe a wide table. Add --wide, or name the column with "
            "--time."
        )
    labels = ("subject", ROW_NAMES) if subject is None else names_of(subject)
    if isinstance(within := options.get("within"), str) and within != options.get("time", "time"):
        labels = (*labels, within)
    return read_with_labels(path, labels, keep_offsets=local, **given(options, READING))


def lengthen(
    table: pd.DataFrame,
    options: dict[str, Any],
    subject: str | list[str] | None,
    time: str,
    value: str,
    used: Sequence[str],
) -> pd.DataFrame:
    """A wide table in long form, with the subjects first. `used` are the model's other columns."""
    from jaxmixed.data.wide import from_wide

    keep = dict.fromkeys(resolve_column(table, name) for name in (*used, *options.get("keep", ())))
    return from_wide(
        table,
        subject=subject,
        **given(options, ("times", "subjects_in")),
        keep=list(keep),
        time_name=time,
        value_name=value,
    )
