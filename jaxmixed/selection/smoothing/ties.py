"""Rows that tie: in time, which makes them one visit, or in value, which heavy tails cannot describe."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.model.ramps import ramp
from jaxmixed.model.rows import Rows
from jaxmixed.selection.clocks import SAME_VISIT
from jaxmixed.selection.study import Study

# Shares of a large step, on the scale of logarithms, at which a step is no tie and at which it is one.
TIED = np.log([1e-2, 3e-4])
# With many ties, heavy tails would take the tied value for exact and all others for errors. So robustness
# fades between these shares of ties.
ROBUST = (0.45, 0.25)
LEAST_POWER = 1e-3
# The families in which rows of one visit have the likelihood of their total.
ADDITIVE = ("binomial", "poisson")


def share_of_repeats(study: Study, rows: Rows) -> float:
    """The share of the steps from one of a subject's visits to the next at which the value all but stays."""
    weights = _new_visits(study, rows) * (np.diff(rows.subject) == 0)
    weights, steps = weights[weights > 0], np.abs(np.diff(rows.value))[weights > 0]
    # Gross errors must not set the scale, unless nearly all steps are nothing beside them.
    large = np.quantile(steps, [0.9, 0.98]) @ [1, 1e-3] if len(steps) else 0.0
    large, count = study.cluster.sum([large * len(steps), len(steps)])
    tied = ramp(np.log((steps + 1e-300) / (large / max(count, 1) + 1e-200)), *TIED)
    same, total = study.cluster.sum([weights @ tied, weights.sum()])
    return float(same / max(total, 1))


def power_of_robustness(repeats: float) -> float:
    """`Robustness.power` for that share of ties; 0 for no robustness."""
    power = float(ramp(repeats, *ROBUST))
    return power if power > LEAST_POWER else 0.0


def as_totals(study: Study, rows: Rows) -> Rows:
    """Rows in time order, with those of one visit and the same covariates added up if the family allows it.

    The likelihood is the same either way, but the priors' scale and shapes are taken from single rows.
    """
    family = study.response.family
    if family is None or family.name not in ADDITIVE or rows.size is None or rows.censored is not None:
        return rows
    opens = np.r_[True, (np.diff(rows.subject) != 0) | (_new_visits(study, rows) > 0)][: len(rows.time)]
    if opens.all():
        return rows
    keys = np.column_stack([opens.cumsum(), *([] if rows.covariates is None else [rows.covariates])])
    _, first, total = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    value, size = (np.bincount(total.ravel(), column) for column in (rows.value, rows.size))
    return replace(rows.subset(first), value=value, size=size)


def _new_visits(study: Study, rows: Rows) -> np.ndarray:
    """How far each step in time, of rows in time order, leads to another visit."""
    # With very many rows to a subject, even the shortest steps are real ones.
    span = np.ptp(study.domain) * min(1, 1000 / rows.index.sizes.max(initial=1))
    return ramp(np.diff(rows.time) / span, *SAME_VISIT)
