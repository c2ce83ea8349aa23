"""Residuals that follow each other within a subject, where the model takes them as independent.

A smoother leaves its residuals negatively correlated, so a test against zero errs toward silence.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.diagnostics.evidence import STRONG_CORRELATION, is_significant
from jaxmixed.diagnostics.sample import SampledResiduals
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note

LARGEST_RESIDUAL = 2.5  # so that no few rows decide


def correlated_in_time(fit: Fitted, residuals: SampledResiduals) -> Note | None:
    rows = residuals.rows
    visits = _bounded(rows.visit_sums(residuals.standardized) / np.sqrt(rows.visit_sizes))
    follows = np.diff(rows.visit_subject) == 0
    earlier, later = visits[:-1][follows], visits[1:][follows]
    if (correlation := _strong(earlier * later, (earlier**2 + later**2) / 2, fit)) is None:
        return None
    lowest = "random_basis" if fit.model.within is None else "within_basis"
    sizes = f"mean_basis (now {fit.model.mean.basis.size}) or {lowest} (now {fit.model.bases[-1].size})"
    otherwise = (
        "If a subject's cycles differ, name the column that numbers them in within=."
        if fit.model.random.periodic and fit.model.within is None
        else "If that detail is of no interest, average the rows over longer stretches of time."
    )
    return Note(
        "correlated_residuals",
        f"A subject's successive residuals are correlated ({correlation:.2f}), so the curves miss some "
        f"detail and their intervals are too narrow. The basis may be too small: raise {sizes}"
        f"{'' if fit.model.priors else ', or use smooth'}. {otherwise}",
    )


def correlated_within_visits(fit: Fitted, residuals: SampledResiduals) -> Note | None:
    rows, bounded = residuals.rows, _bounded(residuals.standardized)
    repeated = rows.visit_sizes > 1
    sums, squares = rows.visit_sums(bounded)[repeated], rows.visit_sums(bounded**2)[repeated]
    if (correlation := _strong((sums**2 - squares) / (rows.visit_sizes[repeated] - 1), squares, fit)) is None:
        return None
    return Note(
        "correlated_replicates",
        f"Times repeat within subjects, and residuals at the same time are correlated ({correlation:.2f}). "
        "Such rows count as independent, so the intervals are too narrow. If they are replicates of one "
        "sample, average them; if they are of several days or sessions, name that column in within=; if the "
        "curves miss detail, raise mean_basis or random_basis.",
    )


def _bounded(residuals: np.ndarray) -> np.ndarray:
    return np.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)


def _strong(products: np.ndarray, squares: np.ndarray, fit: Fitted) -> float | None:
    """The correlation, if it is strong and significant. Products of independent errors are uncorrelated."""
    total, variance, scale = fit.cluster.sum(np.array([products.sum(), products @ products, squares.sum()]))
    if total <= STRONG_CORRELATION * scale or not is_significant(total / np.sqrt(variance)):
        return None
    return float(total / scale)
