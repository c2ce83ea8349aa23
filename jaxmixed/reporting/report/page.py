"""HTML: the report, and the summary that a notebook shows. The templates escape every value."""

from __future__ import annotations

import os
from functools import cache
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxmixed import __version__
from jaxmixed.api.fit import Fit
from jaxmixed.api.selection import Selection, choice_of
from jaxmixed.api.summary import ON_INTERVALS, facts
from jaxmixed.model.links import IDENTITY
from jaxmixed.notes import Note, Severity
from jaxmixed.reporting.report.findings import Findings, format_cell
from jaxmixed.runtime.atomic import atomic_path
from jaxmixed.selection.candidates import ranked_table

MAX_TABLE_ROWS = 50
CRITERION_NAMES = {
    "bic_i_scaled": "Matsui's improved Bayesian information criterion, made independent of the units",
    "bic_i": "Matsui's improved Bayesian information criterion",
    "bic": "the Bayesian information criterion",
    "aic": "Akaike's information criterion",
    "gic": "the generalized information criterion",
    "caic": "the conditional Akaike information criterion",
}
_SCORES = ("loglik", "aic", "bic", "bic_i", "bic_i_scaled", "gic", "caic")
# What a reader looks for comes first, where a narrow screen shows it without scrolling.
_HEADINGS = {
    "estimate": "estimate", "lower": "95% from", "upper": "to", "p_value": "p-value", "se": "standard error",
    "t": "t", "df": "df", "statistic": "F", "df_num": "df", "df_den": "error df",
}  # fmt: skip


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxmixed.reporting.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": format_cell, "count": "{:,}".format}
    environment.globals |= {"version": __version__, "on_intervals": ON_INTERVALS}
    return environment


def write_report(result: Fit | Selection, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(render_report(Findings(result)))


def render_summary(result: Fit | Selection) -> str:
    findings = Findings(result)
    fit = findings.fitted
    notes = [*findings.notes, *[f"{fit.criteria.note}."] * bool(fit.criteria.note)]
    return _templates().get_template("summary.html").render(_overview(findings, 5), notes=notes)


def render_report(findings: Findings) -> bytes:
    from jaxmixed.reporting.report.figures import draw_pictures

    fit = findings.fitted
    effects, tests = _table(findings.constant_effects), _table(findings.tests)  # these may add warnings
    contrasts = _table(_average_contrasts(findings))
    cautions, reading, notes = _sorted_notes(findings)
    columns, axis, link = fit.description.columns, fit.description.axis, fit.model.response.link
    visits = None if fit.data is None else np.bincount(fit.data.subject)
    template = _templates().get_template("report.html")
    page = template.render(
        _overview(findings, 10),
        fit=findings.fit,
        columns=columns,
        encoding=fit.model.mean.encoding,
        response=fit.model.response,
        model_scale=None if link == IDENTITY else link.of(str(columns.value)),
        smoothed=bool(fit.model.priors),
        domain=[axis.show(end) for end in (fit.model.random.low, fit.model.random.high)],
        time_label=axis.label(columns.time),
        visits=None if visits is None else (visits.min(), f"{np.median(visits):g}", visits.max()),
        contrasts=contrasts,
        cautions=cautions,
        reading=reading,
        notes=notes,
        accuracy=findings.accuracy,
        criterion_name=findings.selection and CRITERION_NAMES[findings.selection.criterion],
        effects=effects,
        tests=tests,
        pictures=draw_pictures(findings),
    )
    return page.encode("utf-8", "backslashreplace")


def _overview(findings: Findings, top: int) -> dict[str, Any]:
    """What both pages show, with the `top` candidates of a selection."""
    return {
        "findings": findings.sentences,
        "facts": facts(findings.fitted),
        "selection": findings.selection,
        "ranking": _ranking(findings, top),
    }


def _sorted_notes(findings: Findings) -> tuple[list[tuple[str, str | None]], list[Note], list[Note]]:
    """The warnings, each as plain words and any detail; the notes on reading the data; the other notes."""
    fit = findings.fitted
    reading = list(fit.data.notes) if fit.data is not None else []
    notes = [*findings.notes, *fit.convergence.notes]
    cautions: list[tuple[str, str | None]] = []
    others = []
    for note in notes:
        if note.plain_words:
            cautions.append((note.plain_words, note))
        elif note.severity is not Severity.REMARK:
            cautions.append((note, None))
        elif note not in reading:
            others.append(note)
    # A run also warns of what no note holds. One warning may join several notes.
    cautions += [(text, None) for text in findings.warnings if not any(note in text for note in notes)]
    return cautions, reading, others


def _ranking(findings: Findings, top: int) -> dict[str, Any] | None:
    if findings.selection is None:
        return None
    criterion, table = findings.selection.criterion, findings.selection.table
    ranked = ranked_table(choice_of(findings.selection))
    shown = ranked.head(top).drop(columns="note")
    for name in shown.columns.intersection(_SCORES):
        shown[name] = shown[name].map("{:.2f}".format).replace("nan", "undefined")
    return {
        "header": list(shown.columns),
        "rows": list(shown.itertuples(index=False)),
        "total": len(table),
        "lead": float(np.diff(ranked[criterion][:2])[0]) if len(ranked) > 1 else None,
    }


def _average_contrasts(findings: Findings) -> pd.DataFrame | None:
    if (table := findings.contrasts) is None:
        return None
    table = table[table["summary"] == "mean"]
    names = [f"{row.covariate}: {row.first} against {row.second}" for row in table.itertuples()]
    return table.set_axis(names)


def _table(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None or not len(table):
        return None
    table = table[[name for name in _HEADINGS if name in table]]
    header = ["", *(_HEADINGS[name] for name in table.columns)]
    return {"header": header, "rows": list(table.head(MAX_TABLE_ROWS).itertuples()), "total": len(table)}
