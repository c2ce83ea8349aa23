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
from jaxmixed.reporting.report.findings import Findings, format_cell
from jaxmixed.reporting.report.plain_words import CRITERION_NAMES, sort_notes
from jaxmixed.runtime.atomic import atomic_path
from jaxmixed.selection.candidates import ranked_table

MAX_TABLE_ROWS = 50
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
    return environment


def write_report(result: Fit | Selection, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(render_report(Findings(result)))


def render_summary(result: Fit | Selection) -> str:
    findings = Findings(result)
    fit = findings.fitted
    return (
        _templates()
        .get_template("summary.html")
        .render(
            findings=findings.sentences,
            on_intervals=ON_INTERVALS,
            facts=facts(fit),
            notes=[*findings.notes, *[f"{fit.criteria.note}."] * bool(fit.criteria.note)],
            selection=findings.selection,
            ranking=_ranking(findings, 5),
        )
    )


def render_report(findings: Findings) -> bytes:
    from jaxmixed.reporting.report.figures import draw_pictures

    fit = findings.fitted
    effects, tests = _table(findings.constant_effects), _table(findings.tests)  # these may add warnings
    contrasts = _table(_average_contrasts(findings))
    cautions, reading, notes = sort_notes(findings)
    link = fit.model.response.link
    visits = None if fit.data is None else np.bincount(fit.data.subject)
    page = (
        _templates()
        .get_template("report.html")
        .render(
            version=__version__,
            fit=findings.fit,
            columns=fit.description.columns,
            encoding=fit.model.mean.encoding,
            response=fit.model.response,
            model_scale=None if link == IDENTITY else link.of(str(fit.description.columns.value)),
            smoothed=bool(fit.model.priors),
            domain=[fit.description.axis.show(end) for end in (fit.model.random.low, fit.model.random.high)],
            time_label=fit.description.axis.label(fit.description.columns.time),
            visits=None if visits is None else (visits.min(), f"{np.median(visits):g}", visits.max()),
            facts=facts(fit),
            findings=findings.sentences,
            on_intervals=ON_INTERVALS,
            contrasts=contrasts,
            cautions=cautions,
            reading=reading,
            notes=notes,
            accuracy=findings.accuracy,
            selection=findings.selection,
            criterion_name=findings.selection and CRITERION_NAMES[findings.selection.criterion],
            ranking=_ranking(findings, 10),
            effects=effects,
            tests=tests,
            pictures=draw_pictures(findings),
        )
    )
    return page.encode("utf-8", "backslashreplace")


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
