"""Sites for the tuning rows of a family or of censored values. Tuning alternates with their updates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.estimation.sites.moments import Tilted, tilted
from jaxmixed.estimation.sites.propagation import blended, matching_sites, measured
from jaxmixed.model.families.family import first_estimates
from jaxmixed.model.rows import Sites
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.selection.smoothing.optimize import minimize
from jaxmixed.selection.smoothing.state import State, TuningSites
from jaxmixed.selection.smoothing.subsample import Subsample

DAMPING = 0.7
MAX_ROUNDS, UPDATES_A_ROUND = 40, 2
SETTLED = 0.1  # the squared change of all sites together, in their standard deviations


def first_tuning_sites(subsample: Subsample) -> TuningSites | None:
    if subsample.rows.measured is None:
        return None
    rows, family = subsample.rows, subsample.study.response.family
    if family is None:
        return TuningSites(rows.value, np.zeros(len(rows.value)), True, ())
    assert subsample.first_variance is not None
    return TuningSites(rows.value, subsample.first_variance, False, first_estimates(family))


def with_settled_sites(state: State, tol: float) -> State:
    """Alternates updates of the sites with Newton's steps. Settled sites give the evidence's own gradient."""
    if state.sites is None:
        return state
    for _ in range(MAX_ROUNDS):
        moved = 0.0
        for _ in range(UPDATES_A_ROUND):
            state, change = _renewed(state)
            moved += change
        cost, state = state.cost, minimize(state, tol, 2)
        if moved < SETTLED * tol and cost - state.cost < tol / 10:
            break
    return state


def _renewed(state: State) -> tuple[State, float]:
    """One update of all sites and of a family's parameters, given the mean; and how much that changed."""
    subsample, old = state.layout.subsample, state.sites
    assert old is not None and subsample.rows.measured is not None
    terms, variance, total = state.evidence.row_terms, state.row_var, subsample.cluster.sum
    errors, free = terms.residual * np.sqrt(variance), np.clip(terms.precision, 1e-12, 1)
    # On the model's scale, where a family's density is.
    offset, spread, family = subsample.offset, subsample.spread, subsample.study.response.family
    sites = Sites(offset + spread * old.value, 1 / (spread**2 * variance))
    cavity = sites.value - spread * errors / free, (1 / free - 1) / sites.precision
    rows, unit = measured(subsample.study.response, subsample.rows.measured), spread**2
    if family is None:
        rows = rows._replace(size=1 / (spread**2 * state.noise_var))
    near = sites.value - spread * errors, sites.precision
    found = tilted(family, rows, cavity, near, (1.0,) if family is None else old.family, unit)
    new = blended(sites, matching_sites(cavity[0], found, unit), DAMPING)

    extra, parameters = 1 / (spread**2 * new.precision), old.family
    gradients = [each.precision * (each.value - sites.value + spread * errors) for each in (sites, new)]
    change = total(np.sum((gradients[1] - gradients[0]) ** 2 / (new.precision + 1 / unit)))
    if family is None:
        extra = np.where(rows.side == 0, 0.0, np.maximum(extra - state.noise_var, 0))
    elif parameters:
        step, size = _step_in_parameters(found, subsample.cluster)
        parameters, change = tuple((parameters * np.exp(step)).tolist()), change + size
    renewed = TuningSites((new.value - offset) / spread, extra, old.has_noise, parameters)
    return replace(state, sites=renewed), float(change)


def _step_in_parameters(found: Tilted, cluster: Cluster) -> tuple[np.ndarray, float]:
    """A damped step in their logarithms, and its squared size in standard errors.

    In each direction it takes the largest of the observed information, the scores' squares and 1.
    """
    score, squares = cluster.sum(found.score.sum(axis=0)), cluster.sum(found.score.T @ found.score)
    observed = -cluster.sum(found.score_slope.sum(axis=0))
    information = _larger(_larger(observed, squares), np.eye(len(score)))
    step = np.linalg.solve(information, score)
    step *= DAMPING / max(1, np.abs(step).max())
    return step, float(step @ information @ step)


def _larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A symmetric matrix that is at least both of these in every direction."""
    values, vectors = np.linalg.eigh(first - second)
    return second + vectors * np.maximum(values, 0) @ vectors.T
