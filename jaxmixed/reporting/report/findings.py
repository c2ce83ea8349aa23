"""What a run found, gathered once for the text, the JSON and the report."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import __version__
from jaxmixed.api.fit import Fit, record_of
from jaxmixed.api.selection import Selection, choice_of
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.predictive import has_distribution
from jaxmixed.inference.summaries.groups import group_span, settings_for
from jaxmixed.notes import Note, texts_of
from jaxmixed.reporting.findings import compared_columns, findings

CONTRAST_TIMES = 5
_IDENTITY = ("mean_basis", "random_basis", "loglik", "n_subjects", "n_obs")
_CRITERIA = ("n_params", "aic", "bic", "bic_i", "bic_i_scaled", "converged", "singular")
_ESTIMATES = (
    "n_dropped",
    "domain",
    "reml",
    "rank",
    "mean_penalty",
    "edf",
    "transform",
    "family",
    "dispersion",
    "family_params",
    "noise_var",
    "mean_coef",
    "random_cov",
)


@dataclass(frozen=True, eq=False)
class Findings:
    result: Fit | Selection
    warnings: Sequence[str] = ()
    accuracy: dict[str, float] = field(default_factory=dict)  # against the truth, where that is known

    @property
    def selection(self) -> Selection | None:
        return self.result if isinstance(self.result, Selection) else None

    @property
    def fit(self) -> Fit:
        return self.result.best if isinstance(self.result, Selection) else self.result

    @property
    def fitted(self) -> Fitted:
        return record_of(self.fit)

    @property
    def notes(self) -> list[Note]:
        on_choice = () if self.selection is None else choice_of(self.selection).notes
        return list(dict.fromkeys([*self.fitted.notes, *on_choice]))

    @property
    def criteria(self) -> pd.DataFrame:
        """A row for each candidate; a single fit is its own only candidate."""
        if self.selection is not None:
            return self.selection.table
        row = self._attributes(_IDENTITY[:3] + _CRITERIA) | {"note": self.fitted.criteria.note}
        return pd.DataFrame([row])

    @cached_property
    def coefficients(self) -> pd.DataFrame | None:
        return self._inference("coefficient table", self.fit.coefficients)

    @cached_property
    def tests(self) -> pd.DataFrame | None:
        return self._inference("tests", self.fit.test)

    @property
    def term_tables(self) -> dict[str, pd.DataFrame]:
        """The coefficients and the tests, where there are any, with their names in a column."""
        tables = ("coefficients", "name", self.coefficients), ("tests", "term", self.tests)
        return {name: table.reset_index(names=key) for name, key, table in tables if table is not None}

    @property
    def sentences(self) -> tuple[str, ...]:
        return findings(self.fitted)

    @cached_property
    def contrasts(self) -> pd.DataFrame | None:
        """Contrasts between each factor's groups, over their shared times: summaries, then a few times."""
        fit, encoding = self.fitted, self.fitted.model.mean.encoding
        factors = [column for column in compared_columns(fit) if encoding and column in encoding.levels]
        spans = {column: group_span(fit, *settings_for(fit, column)) for column in factors}

        def tables() -> Iterator[pd.DataFrame]:
            for column, span in spans.items():
                questions: dict[str, dict[str, Any]] = {
                    name: dict(over=span, summary=name) for name in ("mean", "area", "change")
                }
                times = None if fit.model.random.at_visits else np.linspace(*span, CONTRAST_TIMES)
                questions["at"] = dict(times=times)
                for name, question in questions.items():
                    table = self.fit.contrast(column, **question).drop(columns="measure", errors="ignore")
                    if name == "at":
                        table.insert(3, "end", table.iloc[:, 2])
                    table.columns = ["first", "second", "start", "end", *table.columns[4:]]
                    about = {"covariate": column, "summary": name, "measure": table.attrs.pop("measure")}
                    yield pd.DataFrame(about, index=table.index).join(table)

        spans = {column: span for column, span in spans.items() if span[0] < span[1]}
        return self._inference("contrasts", lambda: pd.concat(tables(), ignore_index=True)) if spans else None

    @property
    def constant_effects(self) -> pd.DataFrame | None:
        count = len(self.fitted.model.mean.constant_names)
        return self.coefficients.tail(count) if count and self.coefficients is not None else None

    def identity(self) -> dict[str, Any]:
        return self._attributes(_IDENTITY)

    def record(self) -> dict[str, Any]:
        record = self._attributes(_IDENTITY + _CRITERIA + _ESTIMATES) | self.accuracy
        if self.fit.within_basis is not None:
            record |= self._attributes(("within_basis", "n_within", "within_cov"))
        if self.selection is not None:
            record |= {"criterion": self.selection.criterion, "table": self.selection.table}
        record |= self.term_tables
        return record | {
            "findings": self.sentences,
            "notes": texts_of(self.notes),
            "warnings": self.warnings,
            "version": __version__,
        }

    def _attributes(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self.fit, name) for name in names}

    def _inference(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame | None:
        """A table of tests or coefficients; None without covariates. A refusal must not cost the curves."""
        if self.fitted.model.mean.encoding is None:
            return None
        try:
            return compute()
        except DataError as error:
            warn_user(f"Left out the {name}: {error}")
            return None


def has_centiles(fit: Fitted) -> bool:
    """Whether centiles need no further input, and are more than just 0 and 1."""
    response = fit.model.response
    is_yes_or_no = response.size_name == "trials" and (response.size or 1) == 1
    return has_distribution(fit) and fit.description.columns.size is None and not is_yes_or_no


def format_cell(value: Any) -> str:
    """Four significant digits, but every digit before the point of an everyday number."""
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def to_json(record: dict[str, Any]) -> str:
    """Strict JSON in ASCII: what is not a finite number is null, and a table is a list of rows."""
    return json.dumps(_plain(record), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    elif isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
