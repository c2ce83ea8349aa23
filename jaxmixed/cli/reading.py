"""A command's input file as a long table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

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
    from jaxmixed.data.readers.frames import resolve_column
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
