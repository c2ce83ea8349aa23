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
    from jaxmixed.cli.reading import fitting_arguments
    from jaxmixed.reporting.report.findings import Findings, to_json

    with compilation_cache("no_cache" not in options):
        if options["command"] == "demo":
            from jaxmixed.cli.demo import run_demo

            findings, text = run_demo(options, warned)
        else:
            findings = Findings(getattr(jm, options["command"])(**fitting_arguments(options)), warned)
            text = _text(findings)
        if out is not None:
            from jaxmixed.reporting.report.files import write_files

            with process.cleaning_up():
                write_files(findings, out, force, inputs)
            console.tell(f"Wrote the results to {folder}. Open {folder / REPORT} in a browser.")
        console.say(to_json(findings.record()) if "json" in options else text)


def _text(findings: Findings) -> str:
    from jaxmixed.reporting.report.findings import format_cell

    parts = [_NOTE.sub(lambda note: in_flags(note[0]), findings.result.summary())]
    for title, table in (("Constant effects", findings.constant_effects), ("Tests of terms", findings.tests)):
        if table is not None and len(table):
            parts.append(f"{title}:\n{table.map(format_cell).rename_axis(None).to_string()}")
    return "\n\n".join(parts)
