"""Subjects' curves given their rows, with the small-sample correction, at any number of levels.

A curve with the design t has the residual design v = (I − Zᵀ W⁻¹ Z Γ) t over all the units of its subject. An
error D moves its estimate by vᵀ D Zᵀ W⁻¹ (x − F β), and its variance by vᵀ D v. The mean square of that move
is summed unit by unit, which is exact at one level. At two it leaves out the covariances between units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmixed.core.derivatives import expected_sandwich
from jaxmixed.core.elimination import Elimination
from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.vech import form_slopes, vech_positions
from jaxmixed.estimation.fitted.parts import VarianceErrors
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.correction import (
    FEWEST_DF,
    NUMBERS_AT_ONCE,
    level_places,
    satterthwaite_df,
    variance_errors,
)
from jaxmixed.inference.curves.curve import Curve, Pointwise, canonical_root
from jaxmixed.inference.curves.student import student_quantile
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows, Schedule
from jaxmixed.runtime.threads import serial_blas


@serial_blas()
def subject_values(
    fit: Fitted,
    evidence: Rows | None,
    targets: Schedule,
    derivative: int = 0,
    *,
    with_noise: bool = False,
    z: float | None,
) -> tuple[Pointwise, np.ndarray]:
    """Curves at the targets, or new measurements there; and their standard errors at the fitted variances.

    They are corrected for an interval whose normal quantile is `z`, or with None not at all.
    """
    conditioner, noise = fit.conditioner, fit.model.noise
    if evidence is None:
        estimate, variance = conditioner.prior_curves(targets, derivative)
    else:
        estimate, variance = conditioner.curves(evidence, targets, derivative)
    if with_noise:
        variance += new_noise(fit, evidence, targets)
    se, errors = np.sqrt(variance), None if z is None else variance_errors(fit)
    if z is None:
        return Pointwise(estimate, se, np.inf), se
    inverse_df = _inverse_scale_df(fit, evidence, targets)
    if evidence is None and inverse_df.any():  # a scale acts on the lowest level and the noise alone
        above = sum(np.sum(part**2, axis=1) for part in _above_lowest(fit, targets, derivative))
        inverse_df = inverse_df * (1 - above / np.maximum(variance, 1e-300)) ** 2
    if errors is not None:
        if evidence is None:
            for at in _pieces(fit, np.arange(len(se))):
                variance[at], own = _without_rows(
                    errors, _designs(fit, targets, at, derivative), variance[at]
                )
                inverse_df[at] += 1 / own
        else:
            _correct(fit, errors, evidence, targets, derivative, variance, z)
        if with_noise and noise.changes_with_time and not fit.model.noise_prior:
            inverse_df += (1 + noise.dof) / fit.description.n_obs
    with np.errstate(divide="ignore"):
        return Pointwise(estimate, np.sqrt(variance, out=variance), np.maximum(1 / inverse_df, FEWEST_DF)), se


def new_noise(fit: Fitted, evidence: Rows | None, targets: Schedule) -> np.ndarray | float:
    """The noise variance of new measurements, which are fully trusted and have their subjects' scales."""
    return fit.noise_variance(
        replace(targets, trust=None, scales=None if evidence is None else evidence.scales)
    )


def posterior_curves(
    fit: Fitted, evidence: Rows, codes: np.ndarray, owners_only: bool, z: float
) -> Iterator[tuple[np.ndarray, Curve]]:
    """Batches of these codes, with their coefficients in each level's basis, the lowest first, and then β.

    The roots are corrected as in `subject_values`, and canonical. `owners_only` leaves out the lowest level.
    """
    errors, estimates, frames = variance_errors(fit), fit.estimates, fit.information.frames[::-1]
    growth, size = 1 + (0 if errors is None else max(errors.shortfall[-1], 0)), sum(map(len, frames))
    kept, mean_root = (
        slice(len(frames[0]) * owners_only, None),
        np.sqrt(growth) * canonical_root(estimates.mean_root),
    )
    frame, q = block_diagonal(frames)[kept, kept], len(mean_root)
    rotation = np.linalg.solve(frame, canonical_root(frame))
    everyone = Schedule(np.arange(evidence.n_subjects), np.zeros(0), None, None, 1, owners_only=owners_only)
    with np.errstate(divide="ignore"):
        widening = (
            student_quantile(z, np.maximum(1 / _inverse_scale_df(fit, evidence, everyone), FEWEST_DF)) / z
        )
    for own, units, subjects in _units(fit, evidence, codes, size + q):
        unit = np.broadcast_to(np.eye(size, size + q + 1)[kept], (len(own), len(frame), size + q + 1))
        loadings, rest = subjects.condition(unit, units)
        cov = growth * sum(each @ each.mT for each in loadings)
        if errors is not None:
            cov += _added_cov(fit, errors, subjects, units)[0][:, kept, kept]
        # The expansion may at most double the variance between typical units, which is 1 in the local frame.
        values, vectors = np.linalg.eigh(cov)
        local = (vectors * np.sqrt(np.clip(values, 0, 2 * growth))[:, None]) @ vectors.mT @ rotation
        to_user = frame * _scale_factors(fit, evidence, own)[:, None, kept]
        root = np.zeros((len(own), len(frame) + q, len(frame) + q))
        root[:, :-q] = to_user @ np.concatenate([local, rest[..., :-1] @ mean_root], axis=-1)
        root[:, -q:, -q:] = mean_root
        estimate = np.hstack(
            [-(to_user @ rest[..., -1:])[..., 0], np.tile(estimates.mean_coef, (len(own), 1))]
        )
        yield own, Curve(estimate, root * widening[own, None, None])


def _units(
    fit: Fitted, evidence: Rows, codes: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, ...], Elimination]]:
    """Batches of these codes of the lowest level, with their places in the elimination of their subjects.

    Batches are small enough for a square matrix of this size for each code.
    """
    wanted = np.zeros(evidence.n_subjects + 1, dtype=bool)  # the last is for padding
    wanted[codes] = True
    owners = np.unique(codes if evidence.owners is None else evidence.owners[codes])
    for group in fit.conditioner.groups(evidence, owners, codes):
        subjects = fit.conditioner.eliminated(evidence, group, fit.information.frames)
        units, step = np.nonzero(wanted[group.curves]), max(1, NUMBERS_AT_ONCE // size**2)
        for start in range(0, len(units[0]), step):
            some = tuple(index[start : start + step] for index in units)
            yield group.curves[some], some, subjects


def _added_cov(
    fit: Fitted, errors: VarianceErrors, subjects: Elimination, units: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """What D adds to the covariance of some curves' coefficients, and what their rows explain of it.

    The coefficients are those of each level, the lowest first, in the local frames and at scale 1.
    """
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
    return np.asarray(added), cov @ gain


def _correct(
    fit: Fitted,
    errors: VarianceErrors,
    evidence: Rows,
    targets: Schedule,
    derivative: int,
    variance: np.ndarray,
    z: float,
) -> None:
    """Corrects in place the error variances of targets whose subjects have rows."""
    local = block_diagonal(list(map(np.linalg.solve, fit.information.frames, fit.estimates.factors))[::-1])
    cov = local @ local.T
    for codes, units, subjects in _units(fit, evidence, np.flatnonzero(targets.index.sizes), len(cov)):
        added, explained = _added_cov(fit, errors, subjects, units)
        factors, (positions, owners) = _scale_factors(fit, evidence, codes), targets.index.rows_of(codes)
        for at, own in zip(_pieces(fit, positions), _pieces(fit, owners), strict=True):
            designs = _designs(fit, targets, at, derivative)
            designs[-1] *= factors[own, :1]
            t, plugin = np.hstack(designs[::-1]), variance[at]
            variance[at] += np.maximum(_forms(t, added[own]) + errors.shortfall[-1] * plugin, 0)
            # The expansion can run away where Γ is unidentified. Rows never leave less known than no rows.
            if (wide := variance[at] > np.einsum("rk,rk->r", t @ cov, t)).any():
                prior = plugin[wide] + np.maximum(_forms(t[wide], explained[own[wide]]), 0)
                limit, df = _without_rows(errors, [design[wide] for design in designs], prior)
                variance[at[wide]] = np.minimum(
                    variance[at[wide]], limit * (student_quantile(z, df) / z) ** 2
                )


def _without_rows(
    errors: VarianceErrors, designs: list[np.ndarray], variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corrected variances and degrees of freedom of curves whose variance is that between subjects."""
    gradient = np.column_stack([*map(form_slopes, designs), variance])
    variance = variance + np.maximum(gradient @ errors.shortfall, 0)
    return variance, satterthwaite_df(variance, np.sum((gradient @ errors.root) ** 2, axis=1))


def _inverse_scale_df(fit: Fitted, evidence: Rows | None, targets: Schedule) -> np.ndarray:
    """One over the degrees of freedom that each target's own scale and the noise's prior leave."""
    robustness, prior, found = fit.model.robustness, fit.model.noise_prior, np.zeros(len(targets.subject))
    if robustness is not None and not targets.owners_only:
        found += 1 / (
            robustness.df + (0 if evidence is None else fit.model.noise.sizes(evidence)[targets.subject])
        )
    if prior is not None and evidence is not None:
        found += prior.doubt / 2
    return found


def _scale_factors(fit: Fitted, evidence: Rows, codes: np.ndarray) -> np.ndarray:
    """For each curve, the factors on its coefficients: the root of its scale at the lowest level, else 1."""
    factors = np.ones((len(codes), sum(level.size for level in fit.model.levels)))
    if evidence.scales is not None:
        factors[:, : fit.model.levels[-1].size] = np.sqrt(evidence.scales[codes, None])
    return factors


def _above_lowest(fit: Fitted, targets: Schedule, derivative: int) -> Iterator[np.ndarray]:
    for basis, factor in zip(fit.model.bases[:-1], fit.estimates.factors, strict=False):
        yield targets.blended(partial(basis, targets.time), derivative) @ factor


def _designs(fit: Fitted, targets: Schedule, at: np.ndarray, derivative: int) -> list[np.ndarray]:
    """Each level's design at some targets, in its local frame."""
    own = targets.take(at)
    return [
        own.blended(partial(basis, own.time), derivative) @ frame * (not (level and targets.owners_only))
        for level, (basis, frame) in enumerate(zip(fit.model.bases, fit.information.frames, strict=True))
    ]


def _pieces(fit: Fitted, rows: np.ndarray) -> list[np.ndarray]:
    step = min(ROWS_PER_BATCH, NUMBERS_AT_ONCE // sum(level.size for level in fit.model.levels) ** 2)
    return np.split(rows, range(step, len(rows), step))


def _forms(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("rj,rj->r", np.einsum("rjk,rk->rj", matrices, rows), rows)
