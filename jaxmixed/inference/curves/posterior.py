"""Subjects' curves given their rows, with the small-sample correction, at any number of levels.

A curve with the design t has the residual design v = (I − Zᵀ W⁻¹ Z Γ) t over all the units of its subject. An
error D moves its estimate by vᵀ D Zᵀ W⁻¹ (x − F β), and its variance by vᵀ D v. The mean square of that move
is summed unit by unit, which is exact at one level. At two it leaves out the covariances between units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmixed.core.derivatives import expected_sandwich
from jaxmixed.core.elimination import on_right
from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.vech import form_slopes, vech_positions
from jaxmixed.estimation.fitted.conditioning import Conditioner, GroupPosterior, Piece, squares
from jaxmixed.estimation.fitted.parts import VarianceErrors
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.correction import (
    NUMBERS_AT_ONCE,
    corrected_record,
    level_places,
    satterthwaite_df,
    variance_errors,
)
from jaxmixed.inference.curves.curve import Curve, Pointwise, canonical_root
from jaxmixed.inference.curves.own_gaps import OwnGaps, cov_in_gaps, variance_in_gaps
from jaxmixed.inference.curves.student import student_quantile
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows, Schedule
from jaxmixed.runtime.threads import serial_blas

FEWEST_DF = 2.0


@serial_blas()
def subject_values(
    fit: Fitted, evidence: Rows | None, targets: Schedule, derivative: int, with_noise: bool, z: float | None
) -> tuple[Pointwise, np.ndarray]:
    """Curves at the targets, or new measurements there; and their standard errors at the fitted variances.

    They are corrected for an interval whose normal quantile is `z`, or with None not at all.
    """
    if fit.model.spread is not None and (targets := targets.in_groups_of(evidence)).group is not None:
        found = np.empty((4, len(targets.time)))
        for code, at in targets.by_group():
            own = fit.of_group(code) if z is None else corrected_record(fit, code)
            values, plugin = subject_values(own, evidence, targets.take(at), derivative, with_noise, z)
            found[:, at] = *values, plugin
        return Pointwise(*found[:3]), found[3]
    errors, noise = None if z is None else variance_errors(fit), fit.model.noise
    plugin = np.zeros(len(targets.time)) + (new_noise(fit, evidence, targets) if with_noise else 0)
    inverse_df = np.zeros(len(plugin)) if z is None else _inverse_scale_df(fit, evidence, targets)
    if evidence is not None and errors is not None and z is not None:
        estimate, variance = _given_rows(fit, errors, evidence, targets, derivative, plugin, z)
    else:
        estimate, variance = uncorrected_values(fit.conditioner, evidence, targets, derivative)
        plugin[:] = np.add(variance, plugin, out=variance)
        if errors is not None:
            _correct_without_rows(fit, errors, targets, derivative, variance, inverse_df)
    if evidence is not None and z is not None:
        unseen = variance_in_gaps(fit, evidence, targets, derivative, estimate)
        variance, plugin = variance + unseen, plugin + unseen
    if errors is not None and with_noise and noise.changes_with_time and not fit.model.noise_prior:
        inverse_df += (1 + noise.dof) / fit.description.n_obs
    return Pointwise(estimate, np.sqrt(variance, out=variance), _df(inverse_df)), np.sqrt(plugin, out=plugin)


def uncorrected_values(
    conditioner: Conditioner, evidence: Rows | None, targets: Schedule, derivative: int
) -> tuple[np.ndarray, np.ndarray]:
    """The curves' estimates, and their error variances at the conditioner's variances."""
    if evidence is None:
        return conditioner.prior_curves(targets, derivative)
    return conditioner.curves(evidence, targets, derivative)


def new_noise(fit: Fitted, evidence: Rows | None, targets: Schedule) -> np.ndarray | float:
    """The noise variance of new measurements, which are fully trusted and have their subjects' scales."""
    return fit.noise_variance(
        replace(
            targets.in_groups_of(evidence), trust=None, scales=None if evidence is None else evidence.scales
        )
    )


def over_posteriors(
    fit: Fitted, evidence: Rows, targets: Schedule, z: float, use: Callable[[np.ndarray, Curve], None]
) -> None:
    """Calls `use`, on threads, with some of the targets' places and the coefficients of their curves.

    Each target is another curve. Its coefficients are those in each level's basis, the lowest first, and then
    β. The roots are canonical, and corrected as in `subject_values`. `owners_only` drops the lowest level.
    """
    if fit.model.spread is not None:
        for code, at in targets.in_groups_of(evidence).by_group():
            among_all = partial(_in_places, use, np.arange(len(targets.time))[at])
            over_posteriors(corrected_record(fit, code), evidence, targets.take(at), z, among_all)
        return
    errors, estimates, frames = variance_errors(fit), fit.estimates, fit.information.frames[::-1]
    growth = 1 + (0 if errors is None else max(errors.shortfall[-1], 0))
    kept = slice(len(frames[0]) * targets.owners_only, None)
    frame, q, size = block_diagonal(frames)[kept, kept], len(estimates.mean_coef), sum(map(len, frames))
    mean_root = np.sqrt(growth) * canonical_root(estimates.mean_root)
    rotations = np.linalg.solve(frame, canonical_root(frame)), np.linalg.solve(estimates.mean_root, mean_root)
    widening = student_quantile(z, _df(_inverse_scale_df(fit, evidence, targets))) / z
    gaps = OwnGaps.of(fit, evidence, targets)

    def of_piece(posterior: GroupPosterior, piece: Piece) -> None:
        step = max(1, NUMBERS_AT_ONCE // (size + q) ** 2)
        for start in range(0, len(piece.curves), step):
            curves, places = piece.curves[start : start + step], piece.positions[start : start + step, 0]
            unit = np.tile(np.eye(size, size + q + 1)[kept], (len(curves), 1, 1))
            local, (of_mean, *of_levels) = posterior.at(curves, unit)
            cov = growth * sum(each @ each.mT for each in of_levels)
            if errors is not None:
                cov += _added_cov(fit, errors, posterior, curves)[0][:, kept, kept]
            # The expansion may at most double the variance between typical units: 1 in the local frame.
            most = (
                2 * growth * (1 if evidence.scales is None else np.maximum(evidence.scales[curves, None], 1))
            )
            values, vectors = np.linalg.eigh(cov)
            own = (vectors * np.sqrt(np.clip(values, 0, most))[:, None]) @ vectors.mT
            if gaps is not None:
                m, cov = len(frames[0]), own @ own
                codes, inverse = targets.subject[places], np.linalg.inv(frames[0])
                cov[:, :m, :m] += (
                    inverse @ cov_in_gaps(fit, gaps, codes, local[:, :m] @ frames[0].T) @ inverse.T
                )
                values, vectors = np.linalg.eigh(cov)
                own = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
            root = np.zeros((len(curves), len(frame) + q, len(frame) + q))
            root[:, :-q] = frame @ np.concatenate([own @ rotations[0], of_mean @ rotations[1]], axis=-1)
            root[:, -q:, -q:] = mean_root
            estimate = np.hstack([local @ frame.T, np.tile(estimates.mean_coef, (len(curves), 1))])
            use(places, Curve(estimate, root * widening[places, None, None]))

    fit.conditioner.over_targets(evidence, targets, 0, of_piece, fit.information.frames)


def _in_places(
    use: Callable[[np.ndarray, Curve], None], places: np.ndarray, at: np.ndarray, curve: Curve
) -> None:
    use(places[at], curve)


def _added_cov(
    fit: Fitted, errors: VarianceErrors, posterior: GroupPosterior, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What D adds to the covariance of some curves' coefficients, and what their rows explain of it.

    The coefficients are those of each level, the lowest first, in the local frames.
    """
    subjects, units = posterior.subjects, posterior.units(curves)
    levels, order = subjects.precisions, range(len(subjects.steps))[::-1]

    def precision(inner: int, outer: int) -> np.ndarray:
        """Zᵀ W⁻¹ Z between each unit of one level and itself, or the unit of another that holds it."""
        u, v = levels[inner], levels[outer]
        return u.along[outer] - sum(x @ y.mT for (x, _), (_, y) in zip(u.shared, v.shared, strict=False))

    middles = [
        expected_sandwich(precision(level, level), errors.cov[at, at])
        + errors.shortfall[at][vech_positions(m)]
        for level, (at, m) in enumerate(zip(level_places(fit), subjects.sizes, strict=True))
    ]
    blocks = {(a, b): precision(a, b)[units[: a + 1]] for a in order for b in range(a + 1)}
    cov = block_diagonal([subjects.steps[level].cov for level in order])
    gain = np.block([[blocks[a, b] if a >= b else blocks[b, a].mT for b in order] for a in order]) @ cov
    residual = np.split(np.eye(len(cov)) - gain, np.cumsum(subjects.sizes[:0:-1], dtype=int), axis=1)
    added = sum(
        v.mT @ middles[level][units[: level + 1]] @ v for v, level in zip(residual, order, strict=True)
    )
    for level in order[:-1]:  # a unit's siblings reach it through the unit that holds them all
        shared, (above, own) = levels[level].shared[-1][0], subjects.steps[level - 1 : level + 1]
        each, here = shared.mT @ middles[level] @ shared, units[: level + 1]
        loadings = np.concatenate([-own.cov @ shared[here], above.posterior_root[units[:level]]], axis=1)
        added = added + loadings @ (each.sum(axis=level)[units[:level]] - each[here]) @ loadings.mT
    sd = np.ones((len(curves), len(cov), 1))
    if posterior.scales is not None:
        sd[:, : subjects.sizes[-1]] = np.sqrt(posterior.scales[curves, None, None])
    return sd * added * sd.mT, sd * (cov @ gain) * sd.mT


def _given_rows(
    fit: Fitted,
    errors: VarianceErrors,
    evidence: Rows,
    targets: Schedule,
    derivative: int,
    plugin: np.ndarray,
    z: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and corrected variances of targets whose subjects have rows.

    `plugin` holds their noise variances, and gains the curves' variances without the correction.
    """
    (estimate, variance), factor = np.empty((2, len(plugin))), _local_factor(fit)

    def fill(posterior: GroupPosterior, piece: Piece) -> None:
        at, t = piece.positions, piece.design[..., : len(factor)]
        estimate[at], loadings = posterior.at(piece.curves, piece.design)
        plugin[at] = own = plugin[at] + sum(map(squares, loadings))
        added, explained = _added_cov(fit, errors, posterior, piece.curves)
        corrected = own + np.maximum(np.sum(t @ added * t, axis=-1) + errors.shortfall[-1] * own, 0)
        scaled = t if evidence.scales is None else t.copy()
        if evidence.scales is not None:
            scaled[..., : fit.model.levels[-1].size] *= np.sqrt(evidence.scales[piece.curves, None, None])
        # The expansion can run away where Γ is unidentified. Rows never leave less known than no rows.
        if (wide := corrected > squares(on_right(scaled, factor))).any():
            prior = own + np.maximum(np.sum(t @ explained * t, axis=-1), 0)
            limit, df = _between_subjects(fit, errors, scaled[wide], prior[wide])
            corrected[wide] = np.minimum(corrected[wide], limit * (student_quantile(z, df) / z) ** 2)
        variance[at] = corrected

    fit.conditioner.over_targets(evidence, targets, derivative, fill, fit.information.frames)
    return estimate, variance


def _correct_without_rows(
    fit: Fitted,
    errors: VarianceErrors,
    targets: Schedule,
    derivative: int,
    variance: np.ndarray,
    inverse_df: np.ndarray,
) -> None:
    """Corrects in place the variances and degrees of freedom of targets whose subjects have no rows."""
    frame, factor = block_diagonal(fit.information.frames[::-1]), _local_factor(fit)
    for start in range(0, len(variance), ROWS_PER_BATCH):
        at = slice(start, start + ROWS_PER_BATCH)
        t = fit.conditioner.design(targets.take(at), derivative)[:, : len(frame)] @ frame
        # A subject's scale acts on the lowest level and the noise alone.
        unscaled = squares(t @ factor[:, fit.model.levels[-1].size :]) / np.maximum(variance[at], 1e-300)
        variance[at], df = _between_subjects(fit, errors, t, variance[at])
        inverse_df[at] = inverse_df[at] * (1 - unscaled) ** 2 + 1 / df


def _between_subjects(
    fit: Fitted, errors: VarianceErrors, t: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corrected variances and degrees of freedom at the local designs t of curves that have no rows."""
    bias, spread = np.empty((2, len(t)))
    step = max(1, NUMBERS_AT_ONCE // len(errors.sd))
    ends = np.cumsum([basis.size for basis in fit.model.bases[::-1]])
    for start in range(0, len(t), step):
        at = slice(start, start + step)
        gradient = np.column_stack(
            [*map(form_slopes, np.split(t[at], ends[:-1], axis=1)[::-1]), variance[at]]
        )
        bias[at], spread[at] = gradient @ errors.shortfall, squares(gradient @ errors.root)
    return variance + np.maximum(bias, 0), satterthwaite_df(variance, spread)


def _local_factor(fit: Fitted) -> np.ndarray:
    """A factor of all levels' covariances in their local frames, the lowest first."""
    return block_diagonal(list(map(np.linalg.solve, fit.information.frames, fit.estimates.factors))[::-1])


def _inverse_scale_df(fit: Fitted, evidence: Rows | None, targets: Schedule) -> np.ndarray:
    """One over the degrees of freedom that each target's own scale and the noise's prior leave."""
    robustness, prior, found = fit.model.robustness, fit.model.noise_prior, np.zeros(len(targets.time))
    if robustness is not None and not targets.owners_only:
        n_rows = 0 if evidence is None else fit.model.noise.sizes(evidence)[targets.subject]
        found += 1 / (robustness.df + n_rows)
    if prior is not None and evidence is not None:
        found += prior.posterior_var / 2
    return found


def _df(inverse: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.maximum(1 / inverse, FEWEST_DF)
