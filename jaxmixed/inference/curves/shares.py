"""With two levels: how much of the variation at each time is between subjects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.core.vech import form_slopes
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.components import level_of
from jaxmixed.inference.curves.correction import variance_errors
from jaxmixed.inference.curves.tables import normal_quantile, table_with_keys
from jaxmixed.inference.curves.times import before_the_seam, grid_or_positions
from jaxmixed.model.rows import Schedule

SHARES = np.linspace(0, 1, 1001)


def variance_shares(fit: Fitted, times: Any, level: float) -> pd.DataFrame:
    level_of(fit, True, "variance_shares")
    quantile, positions = normal_quantile(level), grid_or_positions(fit, times)
    designs = [basis(before_the_seam(fit, positions)) for basis in fit.model.bases]
    between, within = (
        np.sum((z @ factor) ** 2, axis=1) for z, factor in zip(designs, fit.estimates.factors, strict=True)
    )
    total = np.where(between + within > 0, between + within, np.nan)
    lower, upper = _limits(fit, designs, between, within, quantile)
    noise = fit.noise_variance(Schedule.at(positions)) if fit.model.response.has_noise_var else np.nan
    results = {
        "between": between,
        "within": within,
        "noise": np.full(len(positions), noise),
        "share": between / total,
        "lower": np.fmin(lower, between / total),
        "upper": np.fmax(upper, between / total),
    }
    return table_with_keys({fit.description.columns.time: fit.description.axis.decode(positions)}, results)


def _limits(
    fit: Fitted, designs: list[np.ndarray], between: np.ndarray, within: np.ndarray, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """The limits of the share, as for an intraclass correlation.

    Both between + c × within and within are independent χ², where c follows from the errors of the two
    variances, and the interval from a fixed sample of those χ².
    """
    from scipy.special import chdtri, ndtr

    if (errors := variance_errors(fit)) is None:  # the variances are known
        return np.full(len(between), np.nan), np.full(len(between), np.nan)
    of_outer, of_inner = (
        form_slopes(z @ frame) for z, frame in zip(designs, fit.information.frames, strict=True)
    )
    gradients = [
        np.column_stack([of_outer, 0 * of_inner, between]),
        np.column_stack([0 * of_outer, of_inner, within]),
    ]
    between, within = (
        np.maximum(own + gradient @ errors.shortfall, 0)
        for own, gradient in zip((between, within), gradients, strict=True)
    )
    outer, inner = (gradient @ errors.root for gradient in gradients)
    of_within = np.sum(inner**2, axis=1)
    c = np.maximum(-np.sum(outer * inner, axis=1) / of_within, 0)
    # Noise hides a variance as if this much were added to it, which matters where the variance is small.
    whole, of_whole = between + c * within, np.sum((outer + c[:, None] * inner) ** 2, axis=1)
    description = fit.description
    df = description.n_subjects - 1, (description.n_within or 0) - description.n_subjects
    sizes = [
        np.maximum(np.sqrt(variance * n / 2), own)
        for variance, n, own in zip((of_whole, of_within), df, (whole, within), strict=True)
    ]
    rng, tail = np.random.default_rng(0), ndtr(-quantile)
    drawn = [
        np.maximum(own + size * (n / chdtri(n, rng.permutation(SHARES[1:-1])[:, None]) - 1), 0)
        for own, size, n in zip((whole, within), sizes, df, strict=True)
    ]
    of_subjects = np.maximum(drawn[0] - c * drawn[1], 0)
    return tuple(
        np.quantile(of_subjects / np.maximum(of_subjects + drawn[1], 1e-300), [tail, 1 - tail], axis=0)
    )
