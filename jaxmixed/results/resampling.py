"""Simulation from a fit, and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.prepare import observe_history, prediction_rows
from jaxmixed.errors import DataError
from jaxmixed.io.frames import as_frame, get_column, has_column, resolve_column
from jaxmixed.io.source import Source
from jaxmixed.model.design import encode_covariates
from jaxmixed.problem.batches import Rows
from jaxmixed.results.base import rows_of
from jaxmixed.results.bootstrap import Bootstrap, Layout
from jaxmixed.results.prediction import Prediction, first_visits
from jaxmixed.results.replicates import MAX_REPLICATES, Replicates, require_refittable
from jaxmixed.results.simulation import draw, generator, resampled_observations

MAX_SIMULATED_SUBJECTS = 100_000_000

# Rows to draw, and the subjects' labels, the times and the covariates as the user writes them.
Design = tuple[Rows, pd.Index, Any, pd.DataFrame | None]


class Resampling(Prediction):
    def simulate(
        self, design: Any = None, *, seed: Any = None, n_subjects: int | None = None
    ) -> pd.DataFrame:
        """Draw new subjects from the fitted model.

        Args:
            design: A table with the fit's subject and time columns, its covariates and optionally weights.
                Without a subject column it is the schedule of each of `n_subjects`. By default, the
                fit's own rows.
            seed: A whole number or a NumPy generator. Without one, every call differs.
            n_subjects: How many, labelled from 1. Without `design`, each has the schedule and covariates of
                one of the fit's subjects, picked at random.

        Returns:
            A long table in the fit's columns, and `truth`: the subject's curve without noise.
        """
        rng, columns = generator(seed), self._description.columns
        if n_subjects is not None:
            n_subjects = checks.integer("n_subjects", n_subjects, 1, MAX_SIMULATED_SUBJECTS)
        rows, labels, times, covariates = (
            self._own_design(n_subjects, rng) if design is None else self._given_design(design, n_subjects)
        )
        truth, values = draw(self, rows, rng)
        table = {columns.subject: labels.take(rows.subject), columns.time: times, columns.value: values}
        for name, column in () if covariates is None else covariates.items():
            table.setdefault(name, column.array.copy())
        if rows.weights is not None:
            name = _unused("weights", table) if columns.weights is None else columns.weights
            table.setdefault(name, rows.weights.copy())
        return pd.DataFrame(table | {_unused("truth", table): truth}, copy=False)

    def bootstrap(
        self,
        statistic: Callable[[Any], Any],
        n: int = 500,
        *,
        kind: Literal["parametric", "subject"] = "parametric",
        seed: Any = 0,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> Bootstrap:
        """The sampling distribution of any statistic of the fit, from `n` refits.

        Args:
            statistic: Takes a Fit; returns a number, or an array, Series, DataFrame or dict of numbers.
            kind: "parametric" draws new values from the fitted model at the same rows. "subject" draws whole
                subjects with replacement, and so does not assume normal curves or noise.
            progress: Show a bar; by default on a terminal or in a notebook.

        The bases, the strengths of penalties and the shape of the noise stay as they are in the fit.
        """
        if not callable(statistic):
            raise DataError("statistic must be a function of a fit, such as lambda fit: fit.noise_var.")
        n, level = checks.integer("n", n, 2, MAX_REPLICATES), checks.level(level)
        by_subject = checks.choice("kind", kind, ("parametric", "subject")) == "subject"
        show = None if progress is None else checks.flag("progress", progress)
        require_refittable(self, "bootstrap")
        replicates = Replicates(self, n, generator(seed), by_subject, show)
        layout = Layout.of(value := statistic(self))
        estimate = layout.flatten(value)
        if not (defined := np.isfinite(estimate)).any():
            raise DataError("The statistic is not finite for the fit itself. Check what it returns.")
        samples = np.full((n, len(estimate)), np.nan)
        for number, replicate, _ in replicates:
            try:
                sample = layout.flatten(statistic(replicate))
            except Exception as error:  # it worked on the fit, so this replicate is the cause
                replicates.fail(f"{type(error).__name__}: {error}")
                continue
            samples[number] = np.where(np.isfinite(sample), sample, np.nan)
            if not np.isfinite(sample[defined]).all():
                replicates.fail("the statistic is not finite")
        replicates.report(fewest=2)
        return Bootstrap(
            kind, level, replicates.n_failed, replicates.n_not_converged, layout, estimate, samples
        )

    def _own_design(self, n_subjects: int | None, rng: np.random.Generator) -> Design:
        if (data := self._data) is None:
            raise DataError("This model was saved without its subjects' rows. Give simulate a design.")
        if n_subjects is not None:
            data = resampled_observations(self, rng.integers(data.n_subjects, size=n_subjects))
        times = data.time.copy() if data.first_visit is None else data.time + data.first_visit[data.subject]
        shown = replace(data.axis, since_first=False).decode(times)
        return rows_of(data, self._model.mean.encoding), data.labels, shown, data.covariates

    def _given_design(self, design: Any, n_subjects: int | None) -> Design:
        columns, axis = self._description.columns, self._description.axis
        frame = as_frame(design, text_columns=(columns.subject,))
        if has_column(frame, columns.subject) == (n_subjects is not None):
            raise DataError(
                f"Give either a column {columns.subject!r} in the design or n_subjects, not both."
            )
        if n_subjects is not None:
            labels = np.repeat(np.arange(1, n_subjects + 1), len(frame))
            frame = frame.take(np.tile(np.arange(len(frame)), n_subjects))
            frame[columns.subject] = labels
        origins = None
        if axis.since_first:
            measured = frame.copy(deep=False)
            measured[columns.value] = 0.0
            origins = first_visits(observe_history(measured, columns, axis))
        given = prediction_rows(frame, columns, axis, first_visit=origins)
        self._check_domain(given.time, None, "design")
        encoded = encode_covariates(self._model.mean.encoding, given.covariates)
        rows = Rows(given.subject, given.time, given.time, given.weights, encoded, len(given.labels))
        times = get_column(frame, resolve_column(frame, columns.time), Source.of(frame))
        return rows, given.labels, times.array.copy(), given.covariates


def _unused(name: str, table: dict[Any, Any]) -> str:
    return _unused(f"{name}_", table) if name in table else name
