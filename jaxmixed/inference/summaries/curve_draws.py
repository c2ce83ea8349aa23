"""Whole curves to draw from, as `Curve`s of their coefficients in the levels' bases and the mean's.

All curves share their standard normals, so a subject's draws do not depend on which others are asked for.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.curve import Curve, canonical_root
from jaxmixed.inference.curves.mean_errors import default_correction
from jaxmixed.inference.curves.posterior import over_posteriors
from jaxmixed.model.rows import Rows, Schedule


def curve_bases(fit: Fitted, times: np.ndarray, derivative: int, levels: int) -> np.ndarray:
    """The bases of so many levels, the lowest first, and then the mean's, with a row for each time."""
    bases = (*fit.model.bases[:levels][::-1], fit.model.mean.basis)
    return np.hstack([basis(times, derivative) for basis in bases])


def _in_mean_basis(fit: Fitted, covariates: np.ndarray | None, of_beta: np.ndarray) -> np.ndarray:
    """From rows for β, (curves, q, k), to rows for the coefficients of each curve's own mean."""
    if covariates is None:
        return of_beta
    design, n = fit.model.mean, len(covariates)
    split = design.basis.size * design.n_curves
    shares = np.column_stack([np.ones(n), covariates[:, : design.n_curves - 1]])[:, None]
    curves = (shares @ of_beta[:, :split].reshape(n, design.n_curves, -1)).reshape(n, design.basis.size, -1)
    constants = covariates[:, None, design.n_curves - 1 :] @ of_beta[:, split:]
    return curves + np.array(design.onset or design.basis.constant)[:, None] * constants


def mean_coefficients(fit: Fitted, covariates: np.ndarray | None, basis: np.ndarray, z: float) -> Curve:
    """The mean curve at one row of covariates, widened as its values in `basis` are on average."""
    estimates = fit.estimates
    jacobian = _in_mean_basis(fit, covariates, np.eye(fit.model.mean.size)[None])[0]
    curve = Curve(jacobian @ estimates.mean_coef, jacobian @ estimates.mean_root, jacobian)
    values = curve.combined(basis)
    widths = values.pointwise(default_correction(fit)).half_width(z)
    widening = np.linalg.norm(widths) / max(z * np.linalg.norm(values.root), 1e-300)
    return Curve(curve.estimate[None], widening * canonical_root(curve.root)[None])


def over_subjects(
    fit: Fitted,
    evidence: Rows,
    codes: np.ndarray,
    owners_only: bool,
    z: float,
    use: Callable[[np.ndarray, Curve], None],
) -> None:
    """Calls `use` with some places among `codes`, and those curves. Each has its own average covariates."""
    covariates, q = None, fit.model.mean.size
    if evidence.covariates is not None:
        of_rows = evidence.owner if owners_only else evidence.subject
        own = evidence.owners[codes] if owners_only and evidence.owners is not None else codes
        covariates = pd.DataFrame(evidence.covariates).groupby(of_rows).mean().loc[own].to_numpy()

    def in_own_bases(places: np.ndarray, curves: Curve) -> None:
        rows = None if covariates is None else covariates[places]
        use(
            places,
            curves.mapped(lambda part: np.hstack([part[:, :-q], _in_mean_basis(fit, rows, part[:, -q:])])),
        )

    times = np.full(len(codes), fit.model.random.low)
    targets = Schedule(codes, times, None, covariates, evidence.n_subjects, owners_only=owners_only)
    over_posteriors(fit, evidence, targets, z, in_own_bases)
