"""Data drawn from a fit: from its model, or from its subjects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.observations import Observations
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.predictive import distribution
from jaxmixed.model.response import Response
from jaxmixed.model.rows import ROWS_PER_BATCH, RowIndex, Rows, Schedule


def generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))


def even_normals(n: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normals (n, size), more evenly spread than by chance. One half mirrors the other."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    half = ndtri(
        qmc.Sobol(size, seed=rng).random_base2(int(np.ceil(np.log2(n / 2))))[: n // 2].clip(1e-9, 1 - 1e-9)
    )
    return np.vstack([half, -half])


class Drawn(NamedTuple):
    """Simulated curves and measurements, on the model's scale unless the measurements are a family's."""

    truth: np.ndarray
    value: np.ndarray
    censored: np.ndarray | None = None


def draw(fit: Fitted, rows: Schedule, rng: np.random.Generator) -> Drawn:
    """The true curves and the measurements at these rows, for new subjects and with no gross errors."""
    model, estimates, scales = fit.model, fit.estimates, None
    # Only those with rows, so that the draws are the same with or without the empty curves of `evidence`.
    n_curves = int(rows.subject.max(initial=-1)) + 1
    if model.robustness is not None:
        scales = model.robustness.df / rng.chisquare(model.robustness.df, n_curves)
    rows, effects = replace(rows, trust=None, scales=scales), []
    levels = zip(
        range(len(model.levels))[::-1], (n_curves, rows.n_owners), (rows.subject, rows.owner), strict=False
    )
    for level, count, codes in levels:
        effects.append(normals := rng.standard_normal((count, model.levels[level].size)))
        for group, among in rows.by_group():
            # The symmetric root is unique, so a seed's draws do not hang on the signs in the solver's factor.
            vectors, spread, _ = np.linalg.svd(model.params_of(estimates, group).factors[level])
            units = among if group is None else np.unique(codes[among])
            normals[units] = normals[units] @ (vectors * spread @ vectors.T)
    if scales is not None:
        effects[0] *= np.sqrt(scales)[:, None]
    # Noise is drawn in order of subject and time, so that the order of the rows does not matter either.
    order, (truth, values) = np.lexsort((rows.time, rows.subject)), np.empty((2, len(rows.time)))
    values[order] = rng.standard_normal(len(order))
    if (exact := model.noise.exact(rows)) is not None:
        values *= np.sqrt(1.0 - exact)
    for start in range(0, len(truth), ROWS_PER_BATCH):
        at = slice(start, start + ROWS_PER_BATCH)
        own = rows.take(at)
        truth[at] = model.mean(own.time, own.covariates) @ fit.estimates.mean_coef
        for basis, drawn, codes in zip(model.bases[::-1], effects, (own.subject, own.owner), strict=False):
            truth[at] += np.einsum("rk,rk->r", basis(own.time), drawn[codes])
        values[at] = truth[at] + values[at] * np.sqrt(fit.noise_variance(own))
    if rows.size is not None:
        values[order] = distribution(fit, truth[order], rows.size[order], "Simulating").rvs(len(order), rng)
        return Drawn(truth, values)
    if model.response.limits is None:
        return Drawn(truth, values)
    low, high = _limits(model.response, rows)
    return Drawn(truth, np.clip(values, low, high), (values > high).astype(np.int8) - (values < low))


def _limits(response: Response, rows: Schedule) -> list[np.ndarray]:
    """A censored row shows its limit. Others get the usual one, unless their value lies beyond it."""
    assert response.limits is not None
    found = []
    for side, usual in zip((-1, 1), response.limits, strict=True):
        limit = np.full(
            len(rows.time), response.link.forward(np.array(usual)) if np.isfinite(usual) else usual
        )
        if isinstance(rows, Rows) and rows.censored is not None:
            limit[side * rows.value > side * limit] = side * np.inf
            limit[rows.censored == side] = rows.value[rows.censored == side]
        found.append(limit)
    return found


def in_data_units(fit: Fitted, drawn: Drawn) -> np.ndarray:
    transform = fit.model.response.transform
    return drawn.value if transform is None else transform.inverse(drawn.value)


def simulated_observations(fit: Fitted, rng: np.random.Generator) -> Observations:
    """The fit's own rows, with values drawn from the fitted model."""
    rows = fit.rows_for("Simulating")
    drawn = draw(fit, rows.measured or rows, rng)
    return replace(fit.subject_data("Simulating"), value=in_data_units(fit, drawn), censored=drawn.censored)


def resampled_observations(fit: Fitted, chosen: np.ndarray) -> Observations:
    """The rows of the chosen subjects, labelled 1, 2, ... so that one chosen twice counts as two."""
    data = fit.subject_data("Resampling")
    chosen, owners = RowIndex.of(data.outer[0], len(data.outer[1])).rows_of(chosen)
    (rows, subject), numbers = fit.rows.index.rows_of(chosen), owners + 1
    labels = pd.Index(numbers)
    if parts := data.columns.subject_parts:  # the other parts, such as the group, stay
        k = parts.index(data.columns.outer.own_subject_names[-1])
        renamed = [
            (*label[:k], n, *label[k + 1 :])
            for n, label in zip(numbers.tolist(), data.labels[chosen], strict=True)
        ]
        labels = pd.Index(renamed, dtype=object, tupleize_cols=False)
    return Observations(
        data.columns,
        data.axis,
        labels,
        subject,
        data.time[rows],
        data.value[rows],
        None if data.weights is None else data.weights[rows],
        None if data.covariates is None else data.covariates.iloc[rows].reset_index(drop=True),
        first_visit=None if data.first_visit is None else data.first_visit[chosen],
        size=None if data.size is None else data.size[rows],
        censored=None if data.censored is None else data.censored[rows],
    )
