"""What is known of the subjects that rows name, at one level or two."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.labels import match_labels, outer_labels
from jaxmixed.data.observations import Observations
from jaxmixed.estimation.fitted.conditioning import with_new_curves
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.fitted.weighing import rescaled, weighed
from jaxmixed.estimation.sites.propagation import stood_in
from jaxmixed.model.rows import Rows


class Evidence(NamedTuple):
    """Subjects' labels and rows. With two levels both are of inner curves, with a new one a subject."""

    labels: pd.Index
    rows: Rows

    @classmethod
    def of_fit(cls, fit: Fitted, owners_only: bool) -> Evidence:
        """Subjects' own curves, of two levels, come from the population's fit."""
        return cls(fit.subject_data("This").labels, (fit if owners_only else fit.individual).evidence)

    @classmethod
    def of_history(cls, fit: Fitted, history: Observations, owners_only: bool) -> Evidence:
        labels, rows = _weighed_history(fit.individual, history)
        return cls(labels, fit.evened(rows) if owners_only else rows)

    def find(self, labels: pd.Index, owners_only: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each label's code, or −1; and whether that is a new inner curve of a known subject."""
        if self.rows.owners is None:
            return match_labels(self.labels, labels), np.zeros(len(labels), dtype=bool)
        first = np.unique(self.rows.owners, return_index=True)[1]
        known = outer_labels(self.labels[first])[1]
        codes = np.full(len(labels), -1) if owners_only else match_labels(self.labels, labels)
        places, subjects = (np.arange(len(labels)), labels) if owners_only else outer_labels(labels)
        owners = match_labels(known, subjects)[places]
        new = (codes < 0) & (owners >= 0)
        return np.where(new, len(self.labels) + owners, codes), new & (not owners_only)


def as_measured(evidence: Rows) -> Rows:
    """The rows that the evidence's sites stand for, or itself if it has none."""
    return replace(evidence.measured or evidence, n_subjects=evidence.n_subjects, owners=evidence.owners)


def _weighed_history(fit: Fitted, history: Observations) -> tuple[pd.Index, Rows]:
    """The history's labels and rows. With two levels, its subjects keep their other inner curves."""
    if history.owners is None:
        return history.labels, fit.as_evidence(history)
    labels, rows = history.labels, fit.model.rows_of(history)
    if fit.data is not None:
        assert fit.data.owners is not None
        owners = match_labels(history.outer[1], fit.data.outer[1])[fit.data.owners]
        kept = np.flatnonzero((owners >= 0) & (match_labels(history.labels, fit.data.labels) < 0))
        labels, rows = _joined(labels, rows, fit, kept, owners[kept])
    rows = weighed(fit.conditioner, stood_in(fit.model, fit.estimates, rows))
    return labels, with_new_curves(rescaled(fit.conditioner, rows))


def _joined(
    labels: pd.Index, rows: Rows, fit: Fitted, curves: np.ndarray, owners: np.ndarray
) -> tuple[pd.Index, Rows]:
    """The labels and rows with these inner curves of the fit added, and each subject's curves together."""
    assert rows.owners is not None
    positions, codes = fit.rows.index.rows_of(curves)
    more, owners = as_measured(fit.rows).subset(positions), np.append(rows.owners, owners)
    order = np.argsort(owners, kind="stable")

    def both(name: str, usual: float = 0) -> Any:
        parts = [(getattr(each, name), len(each.time)) for each in (rows, more)]
        if all(part is None for part, _ in parts):
            return None
        return np.concatenate([np.full(n, usual) if part is None else part for part, n in parts])

    joined = replace(
        rows,
        subject=np.argsort(order)[np.append(rows.subject, rows.n_subjects + codes)],
        weights=both("weights", 1.0),
        **{name: both(name) for name in ("time", "value", "covariates", "size", "censored", "group")},
        n_subjects=len(owners),
        owners=owners[order],
    )
    all_labels = [*labels, *fit.subject_data("This").labels[curves]]
    labels = pd.Index(all_labels, dtype=object, tupleize_cols=False)[order]
    if (groups := fit.model.groups) is not None and joined.group is not None:
        joined = replace(
            joined, group=groups.one_for_each(joined.group, joined.owner, outer_labels(labels)[1])
        )
    return labels, joined
