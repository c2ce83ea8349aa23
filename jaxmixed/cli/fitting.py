"""The commands that fit: demo, fit, select and smooth."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import jaxmixed as jm
from jaxmixed.cli import console, process
from jaxmixed.cli.cache import compilation_cache
from jaxmixed.cli.parser import in_flags
from jaxmixed.reporting.report.folder import REPORT, check_folder

if TYPE_CHECKING:
    from jaxmixed.reporting.report.findings import Findings

_NOTE = re.compile(r"^Note: .*(\n  .*)*", re.MULTILINE)


def run_fitting(options: dict[str, Any], warned: list[str]) -> None:
    out, force = options.get("out"), "force" in options
    inputs = [options["file"]] if "file" in options else []
    if out is not None:
        folder = check_folder(out, force, inputs)  # before anything slow
    from jaxmixed.reporting.report.findings import Findings, to_json

    with compilation_cache("no_cache" not in options):
        if options["command"] == "demo":
            from jaxmixed.cli.demo import run_demo

            findings, text = run_demo(options, warned)
        else:
            findings = Findings(getattr(jm, options["command"])(**_arguments(options)), warned)
            text = _text(findings)
        if out is not None:
            from jaxmixed.reporting.report.files import write_files

            with process.cleaning_up():
                write_files(findings, out, force, inputs)
            console.tell(f"Wrote the results to {folder}. Open {folder / REPORT} in a browser.")
        console.say(to_json(findings.record()) if "json" in options else text)


def _arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The Python function's arguments, with the file read."""
    from jaxmixed.cli.reading import READING, WIDE, for_python, lengthen, read_file
    from jaxmixed.data.readers.names import names_of

    arguments = for_python(options, {*READING, *WIDE} - {"dayfirst"})
    table = read_file(options["file"], options, options.get("subject"), "period" in options)
    if "wide" in options:
        used = [
            options[name] for name in ("weights", "trials", "exposure") if isinstance(options.get(name), str)
        ]
        if "covariates" in options or "varying" in options:
            from jaxmixed.data.formula.encoding import formula_columns
            from jaxmixed.data.readers.frames import has_column
            from jaxmixed.data.subject_columns import GROUP

            # With subjects in columns, their shared headers become a column of the long table.
            made = [] if has_column(table, GROUP) else [GROUP]
            named = formula_columns(
                options.get("covariates"), options.get("varying"), [*table.columns, *made]
            )
            used += [name for name in named if name not in made]
        names = options.get("subject"), options.get("time", "time"), options.get("value", "value")
        if "within" in options:  # a row of the wide table is then an inner curve
            arguments["subject"] = names[0] or "subject"
            table = lengthen(
                table, options, [*names_of(arguments["subject"]), options["within"]], *names[1:], used
            )
            return arguments | {"data": table}
        table = lengthen(table, options, *names, used)
        if not isinstance(names[0], list):
            arguments["subject"] = table.columns[0]
    return arguments | {"data": table}


def _text(findings: Findings) -> str:
    from jaxmixed.reporting.report.findings import format_cell

    parts = [_NOTE.sub(lambda note: in_flags(note[0]), findings.result.summary())]
    for title, table in (("Constant effects", findings.constant_effects), ("Tests of terms", findings.tests)):
        if table is not None and len(table):
            parts.append(f"{title}:\n{table.map(format_cell).rename_axis(None).to_string()}")
    return "\n\n".join(parts)
