"""Whole curves drawn given the data, some subjects at a time.

A curve's coefficients, in its levels' bases and the mean's, are a matrix times standard normals and a 1.
All curves share those normals, so that a subject's draws do not depend on which others are asked for.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxmixed.estimation.fitted.nested_conditioning import Maps, NestedConditioner
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.correction import (
    MAX_MEAN_EXCESS,
    VarianceErrors,
    added_roots,
    for_doubtful_scale,
    mean_half_widths,
    variance_errors,
)
from jaxmixed.inference.curves.nested_correction import corrected_conditioner
from jaxmixed.model.rows import Rows, Schedule
from jaxmixed.runtime.threads import parallel_map

NUMBERS_AT_ONCE = 1 << 19

# Takes codes, and their matrices (curves, coefficients, normals + 1).
Use = Callable[[np.ndarray, np.ndarray], None]


def curve_bases(fit: Fitted, times: np.ndarray, derivative: int, levels: int) -> np.ndarray:
    """(coefficients, times), for the mean and so many levels."""
    bases = (*fit.model.bases[:levels][::-1], fit.model.mean.basis)
    return np.hstack([basis(times, derivative) for basis in bases]).T


def _in_mean_basis(fit: Fitted, covariates: np.ndarray | None, of_beta: np.ndarray) -> np.ndarray:
    """From rows for β, (curves, q, ...), to those for each one's own mean curve."""
    if covariates is None:
        return of_beta
    design, n = fit.model.mean, len(covariates)
    split = design.basis.size * design.n_curves
    shares = np.column_stack([np.ones(n), covariates[:, : design.n_curves - 1]])[:, None]
    curves = (shares @ of_beta[:, :split].reshape(n, design.n_curves, -1)).reshape(n, design.basis.size, -1)
    constants = covariates[:, None, design.n_curves - 1 :] @ of_beta[:, split:]
    return curves + np.array(design.onset or design.basis.constant)[:, None] * constants


def mean_matrices(
    fit: Fitted, covariates: np.ndarray | None, design: np.ndarray, quantile: float
) -> np.ndarray:
    """For one row of covariates. Its errors are widened as those of `design` would be, on average."""
    estimates, roots = fit.estimates, design @ fit.estimates.mean_root
    (widths,) = mean_half_widths(variance_errors(fit), roots, quantile)
    widening = np.linalg.norm(widths) / max(quantile * np.linalg.norm(roots), 1e-300)
    return _in_mean_basis(
        fit, covariates, np.column_stack([widening * estimates.mean_root, estimates.mean_coef])[None]
    )


def over_subjects(
    fit: Fitted, evidence: Rows, codes: np.ndarray, owners_only: bool, quantile: float, use: Use
) -> None:
    """With the corrections of `predict`. A covariate that changes is held at the curve's average of it."""
    errors, q = variance_errors(fit), fit.model.mean.size
    covariates, of_rows = None, evidence.owner if owners_only else evidence.subject
    if evidence.covariates is not None and evidence.covariates.size:
        sums = np.column_stack([np.bincount(of_rows, column) for column in evidence.covariates.T])
        covariates = sums / np.maximum(np.bincount(of_rows), 1)[:, None]
    widening = np.ones(evidence.n_subjects)
    if fit.model.noise_prior is not None:
        everyone = Schedule(
            np.arange(len(widening)), widening, None, None, len(widening), owners_only=owners_only
        )
        widening = for_doubtful_scale(fit, evidence, everyone, quantile)

    def finish(own: np.ndarray, matrix: np.ndarray, added: np.ndarray | None) -> None:
        if added is not None:
            matrix = np.concatenate(
                [matrix[..., :-1], np.pad(added, ((0, 0), (0, q), (0, 0))), matrix[..., -1:]], -1
            )
        matrix[..., :-1] *= widening[own, None, None]
        rows = (
            None
            if covariates is None
            else covariates[evidence.owners[own] if owners_only and evidence.owners is not None else own]
        )
        first = fit.model.bases[1].size * owners_only if fit.model.within else 0
        use(own, np.concatenate([matrix[:, first:-q], _in_mean_basis(fit, rows, matrix[:, -q:])], axis=1))

    def of_one_level(part: tuple[np.ndarray, int]) -> None:
        matrix, added = fit.conditioner.maps(evidence, part), None
        if errors is not None:
            matrix[..., :-1] *= np.sqrt(1 + max(errors.shortfall[-1], 0))
            added = added_roots(fit, errors, evidence, part)
            added *= 1.0 if evidence.scales is None else np.sqrt(evidence.scales[part[0], None, None])
        finish(part[0], matrix, added)

    if fit.model.within is not None and errors is not None:
        _over_inner_curves(fit, errors, evidence, codes, finish)
        return
    step = max(1, NUMBERS_AT_ONCE // (fit.model.random.size + q) ** 2)
    parts = [
        (own[j : j + step], n)
        for own, n in evidence.index.similar_lengths(codes)
        for j in range(0, len(own), step)
    ]
    list(parallel_map(of_one_level, parts))


def _over_inner_curves(
    fit: Fitted,
    errors: VarianceErrors,
    evidence: Rows,
    codes: np.ndarray,
    finish: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
) -> None:
    """The centres are the fit's own, and only the spread is corrected."""
    plain = NestedConditioner(fit.model, fit.estimates)
    centres = np.empty((evidence.n_subjects, sum(plain.sizes) + fit.model.mean.size))

    def keep_centres(own: np.ndarray, maps: Maps) -> None:
        centres[own] = maps.matrix[..., -1]

    def spread(own: np.ndarray, maps: Maps) -> None:
        assert maps.doubt is not None
        values, vectors = np.linalg.eigh(maps.doubt)
        maps.matrix[..., -1] = centres[own]
        finish(own, maps.matrix, (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT)

    plain.over_curves(evidence, codes, keep_centres)
    corrected_conditioner(fit, errors, MAX_MEAN_EXCESS).over_curves(evidence, codes, spread)
