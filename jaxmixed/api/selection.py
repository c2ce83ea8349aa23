"""The result of `select`: every candidate's criteria, and the chosen fit."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from jaxmixed import checks
from jaxmixed.api.fit import Fit
from jaxmixed.api.summary import Text, on_findings, on_model, wrapped_notes
from jaxmixed.notes import texts_of
from jaxmixed.selection.candidates import CRITERIA, Choice, candidate_table, choose, ranked_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """`best` has the smallest `criterion` of the candidates whose curves the data determine.

    `notes` say what to know about that choice.
    """

    _choice: Choice

    @cached_property
    def best(self) -> Fit:
        return Fit(self._choice.best)

    @property
    def criterion(self) -> str:
        return self._choice.criterion

    @property
    def notes(self) -> tuple[str, ...]:
        return texts_of(self._choice.notes)

    @property
    def table(self) -> pd.DataFrame:
        """A row a candidate, in order of size. `rank` and `mean_penalty` appear where they are in play."""
        return candidate_table(self._choice)

    def best_by(self, criterion: str) -> Fit:
        """The maximum likelihood fit that another criterion would choose, without fitting again."""
        fit = choose(self._choice.candidates, checks.choice("criterion", criterion, CRITERIA)).fit
        assert fit is not None
        return self.best if fit is self._choice.best else Fit(fit)

    def summary(self, top: int = 5) -> Text:
        """The findings, the `top` best candidates, the notes and the chosen fit, as text."""
        shown = ranked_table(self._choice).head(checks.integer("top", top, 1)).drop(columns="note")
        heading = f"Best {len(shown)} of {len(self._choice.candidates)} candidates by {self.criterion}:"
        formats = {"mean_penalty": "{:.3g}".format}
        lines = [heading, shown.to_string(index=False, float_format="{:.2f}".format, formatters=formats)]
        best, own_notes = self._choice.best, [note for note in self.notes if note not in self.best.notes]
        return Text(
            "\n".join(
                [*on_findings(best), *lines, *wrapped_notes(own_notes), "", "Chosen model:", *on_model(best)]
            )
        )

    def plot(self, criterion: str | None = None, ax: Axes | None = None) -> Axes:
        """A heat map of how far each candidate is behind the best, by default in the choosing criterion."""
        from jaxmixed.reporting.plots.criteria import plot_criterion

        return plot_criterion(self._choice, criterion, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that works offline: the data, the model, the plots and what to watch for."""
        from jaxmixed.reporting.report.page import write_report

        write_report(self, path)

    def _repr_html_(self) -> str:
        from jaxmixed.reporting.report.page import render_summary

        return render_summary(self)

    def __repr__(self) -> str:
        count = len(self._choice.candidates)
        return f"Selection({count} candidates, criterion={self.criterion!r}, best={self.best!r})"


def choice_of(selection: Selection) -> Choice:
    """The one way into a Selection, for the folders above this one."""
    return selection._choice
