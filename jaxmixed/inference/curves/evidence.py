"""What is known of the subjects that rows name, at one level or two."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.labels import match_labels, outer_labels
from jaxmixed.data.observations import Observations
from jaxmixed.estimation.fitted.conditioning import with_new_curves
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.fitted.weighing import rescaled, weighed
from jaxmixed.model.rows import Rows, rows_of


class Evidence(NamedTuple):
    """With two levels the labels are of inner curves, and `rows` has a new curve for each subject too."""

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


def _weighed_history(fit: Fitted, history: Observations) -> tuple[pd.Index, Rows]:
    """A subject's history replaces the fit's rows; with two levels, only the same inner curves'."""
    if history.owners is None:
        return history.labels, fit.as_evidence(history)
    labels, rows = history.labels, rows_of(history, fit.model.mean.encoding, fit.model.response)
    if fit.data is not None:
        assert fit.data.owners is not None
        owners = match_labels(history.outer[1], fit.data.outer[1])[fit.data.owners]
        kept = np.flatnonzero((owners >= 0) & (match_labels(history.labels, fit.data.labels) < 0))
        labels, rows = _joined(labels, rows, fit, kept, owners[kept])
    return labels, with_new_curves(rescaled(fit.conditioner, weighed(fit.conditioner, rows)))


def _joined(
    labels: pd.Index, rows: Rows, fit: Fitted, curves: np.ndarray, owners: np.ndarray
) -> tuple[pd.Index, Rows]:
    """With these inner curves of the fit, numbered so that each subject's are together."""
    assert rows.owners is not None
    positions, codes = fit.rows.index.rows_of(curves)
    more, owners = fit.rows.subset(positions), np.append(rows.owners, owners)
    order = np.argsort(owners, kind="stable")
    weights = [np.ones(len(each.time)) if each.weights is None else each.weights for each in (rows, more)]
    joined = replace(
        rows,
        subject=np.argsort(order)[np.append(rows.subject, rows.n_subjects + codes)],
        time=np.append(rows.time, more.time),
        value=np.append(rows.value, more.value),
        weights=np.concatenate(weights),
        covariates=None if rows.covariates is None else np.vstack([rows.covariates, more.covariates]),  # type: ignore[list-item]
        n_subjects=len(owners),
        owners=owners[order],
    )
    both = [*labels, *fit.subject_data("This").labels[curves]]
    return pd.Index(both, dtype=object, tupleize_cols=False)[order], joined
