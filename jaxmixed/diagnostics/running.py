"""Which checks run before a fit, after it, and when its groups are tested."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.diagnostics.baseline_rows import baseline_as_covariate, baseline_of_changes
from jaxmixed.diagnostics.carried_forward import carried_forward
from jaxmixed.diagnostics.correlation import correlated_in_time, correlated_within_visits
from jaxmixed.diagnostics.duplicates import duplicated_rows
from jaxmixed.diagnostics.far_times import far_times
from jaxmixed.diagnostics.group_ranges import unequal_ranges
from jaxmixed.diagnostics.group_spread import unequal_means, unequal_spread
from jaxmixed.diagnostics.groups import groupings
from jaxmixed.diagnostics.movers import movers
from jaxmixed.diagnostics.no_replicates import no_replicates
from jaxmixed.diagnostics.repeated_times import pooled_series
from jaxmixed.diagnostics.sample import SampledResiduals, SampledRows
from jaxmixed.diagnostics.scale import better_model
from jaxmixed.diagnostics.split_subjects import split_subjects
from jaxmixed.diagnostics.time_copies import copy_of_time
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster

# A test passes over all rows anyway, so it can afford a sample in which small groups show.
MOST_ROWS_TO_TEST = 100_000


def notes_on_data(data: Observations, cluster: Cluster, *, periodic: bool) -> list[Note]:
    """The notes that need no fit. What they find may be why there is none."""
    rows = SampledRows.of(data)
    found = [
        duplicated_rows(data, rows, cluster) or carried_forward(data, rows, cluster),
        None if periodic else far_times(data, rows, cluster),
        movers(data, cluster),
    ]
    if data.columns.covariates:
        found += [baseline_as_covariate(data, rows, cluster), copy_of_time(data, rows, cluster)]
    return [note for note in found if note]


def diagnosed(fit: Fitted, table: pd.DataFrame | None) -> Fitted:
    """The fit with notes on its residuals and groups. `table` is the input, with its unused columns."""
    residuals = SampledResiduals.of(fit, SampledRows.of(fit.subject_data("This")))
    found = [_on_dependence(fit, residuals, table), better_model(fit, residuals)]
    found += [baseline_of_changes(fit, residuals.rows), no_replicates(fit), unequal_means(fit, residuals)]
    notes = [note for note in found if note]
    if encoding := fit.model.mean.encoding:
        notes += _notes_on_groups(fit, residuals, encoding.columns)
    return replace(fit, notes=(*fit.notes, *notes)) if notes else fit


def notes_on_test(fit: Fitted, columns: Iterable[str], robust: bool) -> list[Note]:
    """The notes on a test of terms that are made from these columns."""
    residuals = SampledResiduals.of(fit, SampledRows.of(fit.subject_data("test"), MOST_ROWS_TO_TEST))
    notes = _notes_on_groups(fit, residuals, columns)
    return [note for note in notes if not (robust and note.code == "unequal_spread")]


def _on_dependence(fit: Fitted, residuals: SampledResiduals, table: pd.DataFrame | None) -> Note | None:
    """One cause shows in several ways, so only the most specific is told."""
    if any(note.code in ("duplicated_rows", "carried_forward", "no_noise") for note in fit.notes):
        return None
    return (
        split_subjects(fit, residuals, table)
        or (None if fit.model.response.approximate else pooled_series(fit, residuals))
        or correlated_in_time(fit, residuals)
        or correlated_within_visits(fit, residuals)
    )


def _notes_on_groups(fit: Fitted, residuals: SampledResiduals, columns: Iterable[str]) -> list[Note]:
    found = []
    for grouping in groupings(fit, residuals.rows, columns):
        # A family's sites are far from normal, and their spread follows the group's level.
        # `smooth` and `spread_by` see to the groups' spread themselves.
        if not (fit.model.response.family or fit.model.noise_prior or fit.model.spread):
            found.append(unequal_spread(*grouping.of_owners(fit, residuals.rows), residuals))
        found.append(unequal_ranges(grouping, residuals.rows, fit))
    return [note for note in found if note]
