"""What estimating Γ and σ² adds to an interval, to second order.

This is Kackar and Harville's mean squared error, with the bias of maximum likelihood removed. Prasad and Rao,
and Kenward and Roger, double its extra term; where Γ is often singular, as here, that overshoots.

An error in the variances is written (D, τ): a subject's covariance W changes by Z D Zᵀ + τ W. All else
follows from P = Zᵀ W⁻¹ Z and A = Zᵀ W⁻¹ F. Z is taken in the local frame of the fit's information, where a
typical subject has P near I.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxmixed.core.linalg import inverse_root
from jaxmixed.core.theta import VARIANCES
from jaxmixed.core.vech import form_slopes, vech_indices, vech_multiplicity, vech_positions, vech_size
from jaxmixed.estimation.fitted.conditioning import condition, leading
from jaxmixed.estimation.fitted.parts import VarianceErrors, expected_sandwich
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.solvers.terms.shrinkage import Shrinkage
from jaxmixed.inference.curves.nested_correction import corrected_conditioner, first_sums, second_sum
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows, Schedule
from jaxmixed.runtime.threads import serial_blas

# The correction falls as 1 / n. Beyond this it is not worth a pass over the subjects.
MAX_SUBJECTS = 20_000
# The mean's part takes q² numbers for each variance parameter, and is left out of a model that needs more.
MAX_MEAN_SLOPES = 4_000_000
# With almost no noise the expansion runs away, so it may add at most this multiple of the mean's variance.
MAX_MEAN_EXCESS = 3.0
NUMBERS_AT_ONCE = 1 << 20


def _chunks(fit: Fitted, evidence: Rows, subjects: np.ndarray) -> list[tuple[np.ndarray, int]]:
    step = max(1, NUMBERS_AT_ONCE // (fit.model.random.size * (fit.model.random.size + fit.model.mean.size)))
    parts = evidence.index.similar_lengths(subjects)
    return [(part[j : j + step], length) for part, length in parts for j in range(0, len(part), step)]


def _root_given_variances(fit: Fitted) -> np.ndarray:
    """Of the covariance of β. Where sites stand in for rows, `mean_root` includes the doubt about Γ."""
    estimates, q = fit.estimates, fit.model.mean.size
    if fit.model.response.approximate and estimates.joint_root is not None:
        return estimates.joint_root[:q, :q]
    return estimates.mean_root


def _precisions(fit: Fitted, evidence: Rows, part: tuple[np.ndarray, int], mean: bool) -> np.ndarray:
    """P of each subject; with `mean`, [P A] where F is in units of `_root_given_variances`."""
    model, m = fit.model, fit.model.random.size

    def columns(batch: Batch, random: np.ndarray) -> list[np.ndarray]:
        of_mean = [model.mean(batch.time, batch.covariates) @ _root_given_variances(fit)] if mean else []
        return [random @ fit.information.cov_frame, *map(batch.unscaled, of_mean)]

    whitened = condition(
        model, leading(fit.estimates, fit.estimates.fitted_rank), evidence, part, columns
    ).whitened[:, :m]
    return whitened[..., :m].mT @ whitened


def _local_cov(fit: Fitted, level: int = 0) -> np.ndarray:
    factor = np.linalg.solve(fit.information.frames[level], fit.estimates.factors[level])
    return factor @ factor.T


def _information(precisions: np.ndarray, n_rows: float) -> np.ndarray:
    """The expected information in (vech D, τ) of subjects with these P."""
    (n, m, _), (rows, cols) = precisions.shape, vech_indices(precisions.shape[1])
    flat, half = precisions.reshape(n, m * m), vech_multiplicity(m) / 2
    products, h, k = (flat.T @ flat).reshape(m, m, m, m), rows[:, None], cols[:, None]
    within = (products[h, rows, k, cols] + products[h, cols, k, rows]) * np.outer(half, half)
    across = precisions.sum(axis=0)[rows, cols] * half
    return np.block([[within, across[:, None]], [across, n_rows / 2]])


def _prior_information(fit: Fitted) -> np.ndarray:
    """In (vech D, τ), of which a prior sees only the change in Γ, which is D + τ Γ.

    One imagined subject keeps the errors in entries without information to the size of Γ itself.
    """
    sizes = [basis.size for basis in fit.model.bases]
    total, start = np.zeros((VARIANCES.size(sum(map(vech_size, sizes))),) * 2), 0
    for level, m in enumerate(sizes):
        own = _information(np.eye(m)[None], m)
        if fit.model.priors:
            spread = np.sqrt(_local_cov(fit, level).diagonal())
            prior = Shrinkage.of(fit.model.priors[level], fit.information.frames[level])
            to_cov = np.column_stack([np.eye(vech_size(m)), np.diag(spread**2)[vech_indices(m)]])
            own += to_cov.T @ prior.curvature(np.diag(spread), spread) @ to_cov / 2
        at = np.append(start + np.arange(vech_size(m)), VARIANCES.noise)
        total[np.ix_(at, at)] += own
        start += vech_size(m)
    return total


@remembered
def variance_errors(fit: Fitted) -> VarianceErrors | None:
    """None where there is nothing to correct."""
    return _estimate_errors(fit) if fit.saved is None else fit.saved.errors


def _parts(fit: Fitted) -> Iterator[tuple[np.ndarray, np.ndarray, int, float]]:
    """P, A and the rows of some subjects; and the share of all subjects that this process has."""
    evidence, m = fit.rows_for("This"), fit.model.random.size
    for part in _chunks(fit, evidence, np.arange(evidence.n_subjects)):
        both, share = (
            _precisions(fit, evidence, part, mean=True),
            evidence.n_subjects / fit.description.n_subjects,
        )
        yield both[..., :m], both[..., m:], evidence.index.sizes[part[0]].sum(), share


def _first_sums(fit: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The information; the slopes of the covariance of β in D, if there is room; and their traces."""
    if fit.model.within is not None:
        information, slopes = first_sums(fit)
        return (
            information,
            slopes[: len(slopes) * (slopes.size <= MAX_MEAN_SLOPES)],
            np.trace(slopes, 0, 1, 2),
        )
    m, q = fit.model.random.size, fit.model.mean.size
    (rows, cols), r = vech_indices(m), VARIANCES.size(vech_size(m))
    information, leverage = np.zeros((r, r)), np.zeros((m, m))
    slopes = np.zeros((r - 1 if r * q * q <= MAX_MEAN_SLOPES else 0, q, q))
    for precisions, cross, n_rows, share in _parts(fit):
        information += _information(precisions, n_rows) / share
        leverage += np.tensordot(cross, cross, ((0, 2), (0, 2))) / share
        if len(slopes):
            pairs = np.tensordot(cross, cross, (0, 0))[rows, :, cols] / share
            slopes += (pairs + pairs.mT) * (vech_multiplicity(m) / 2)[:, None, None]
    return information, slopes, leverage[rows, cols] * vech_multiplicity(m)


def _second_sum(fit: Fitted, root: np.ndarray) -> np.ndarray:
    if fit.model.within is not None:
        return second_sum(fit, root)
    m, sandwich, total = fit.model.random.size, expected_sandwich(root), np.zeros((fit.model.mean.size,) * 2)
    for precisions, cross, _, share in _parts(fit):
        spread = (precisions.reshape(-1, m * m) @ sandwich).reshape(-1, m, m)
        total += np.tensordot(cross, spread @ cross, ((0, 1), (0, 1))) / share
    return total


@serial_blas()
def _estimate_errors(fit: Fitted) -> VarianceErrors | None:
    model, q = fit.model, fit.model.mean.size
    if model.known_variances or (fit.description.n_subjects > MAX_SUBJECTS and model.within is None):
        return None
    information, slopes, leverage = _first_sums(fit)
    information, r = information + _prior_information(fit), len(information)
    free = np.ones(r, dtype=bool)
    free[: vech_size(model.random.size)] = vech_indices(model.random.size)[0] < model.rank
    free[VARIANCES.noise] = model.response.has_noise_parameter
    root = np.zeros((r, r))
    root[np.ix_(free, free)] = inverse_root(information[np.ix_(free, free)], floor=1e-12)
    score = np.append(leverage, fit.criteria.edf) / 2
    shortfall = np.zeros(r) if model.reml else root @ (root.T @ score)
    excess = shortfall[VARIANCES.noise] * np.eye(q)
    if len(slopes):
        excess += np.tensordot(shortfall[VARIANCES.cov], slopes, 1)
        slopes = np.tensordot(root[VARIANCES.cov].T, slopes, 1)
        excess += _second_sum(fit, root) - np.tensordot(slopes, slopes, ((0, 1), (0, 1)))
        slopes += root[VARIANCES.noise, :, None, None] * np.eye(q)
    if model.response.approximate:
        within = np.linalg.solve(fit.estimates.mean_root, _root_given_variances(fit))
        excess, slopes = within @ excess @ within.T, within @ slopes @ within.T
    return VarianceErrors(root, shortfall, excess, slopes)


def mean_half_widths(errors: VarianceErrors | None, roots: np.ndarray, *quantiles: float) -> list[np.ndarray]:
    """For rows of design @ mean_root, the half-widths that stand in for these normal quantiles."""
    variance, wobble = mean_variances(errors, roots)
    return [_student(quantile, variance, wobble) for quantile in quantiles]


def mean_variances(errors: VarianceErrors | None, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For such rows, the corrected variances, and the variances of those."""
    variance, wobble = np.einsum("rk,rk->r", roots, roots), np.zeros(len(roots))
    if errors is not None:
        variance += np.clip(_forms(roots, errors.mean_excess), 0, MAX_MEAN_EXCESS * variance)
        for slope in errors.mean_slopes:
            wobble += _forms(roots, slope) ** 2
    return variance, wobble


def _added_cov(errors: VarianceErrors, precisions: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """To that of each subject's coefficients, in the local frame."""
    m = len(cov)
    # With u = (I − P Γ) z, the estimate moves by uᵀ D Zᵀ W⁻¹ (x − F β), and its variance by uᵀ D u.
    unknown = np.eye(m) - precisions @ cov
    spread = (precisions.reshape(-1, m * m) @ errors.sandwich).reshape(-1, m, m)
    return unknown.mT @ (spread + errors.shortfall[vech_positions(m)]) @ unknown


def added_roots(
    fit: Fitted, errors: VarianceErrors, evidence: Rows, part: tuple[np.ndarray, int]
) -> np.ndarray:
    """Factors of that in the user's units, at scale 1. It adds at most a typical subject's whole variance."""
    values, vectors = np.linalg.eigh(
        _added_cov(errors, _precisions(fit, evidence, part, mean=False), _local_cov(fit))
    )
    return fit.information.cov_frame @ (vectors * np.sqrt(np.clip(values, 0, 1))[:, None]) @ vectors.mT


@serial_blas()
def subject_half_widths(
    fit: Fitted,
    errors: VarianceErrors,
    evidence: Rows | None,
    targets: Schedule,
    derivative: int,
    variance: np.ndarray,
    noise: np.ndarray | float,
    quantile: float,
) -> np.ndarray:
    """For curves, or measurements, whose error variance at known Γ and σ² is `variance`, `noise` included."""
    m, half_widths = fit.model.random.size, np.empty(len(variance))
    step = min(ROWS_PER_BATCH, NUMBERS_AT_ONCE // m**2)

    def loadings(at: np.ndarray | slice, level: int = 0) -> np.ndarray:
        own, frame = targets.take(at), fit.information.frames[level]
        design = own.blended(partial(fit.model.bases[level], own.time), derivative)
        return design @ frame * (not (level and targets.owners_only))

    if evidence is None:
        for start in range(0, len(variance), step):
            piece = slice(start, start + step)
            levels = [loadings(piece, level) for level in range(len(fit.model.bases))]
            half_widths[piece] = _without_rows(errors, levels, variance[piece], quantile)
        return half_widths
    if fit.model.within is not None:
        conditioner = corrected_conditioner(fit, errors, MAX_MEAN_EXCESS)
        widened = conditioner.curves(evidence, targets, derivative)[1]
        widened += noise * conditioner.estimates.noise_var / fit.estimates.noise_var
        return quantile * np.sqrt(np.maximum(widened, variance))
    wanted, cov = targets.index, _local_cov(fit)
    for part in _chunks(fit, evidence, np.flatnonzero(wanted.sizes)):
        precisions = _precisions(fit, evidence, part, mean=False)
        forms = _added_cov(errors, precisions, cov)
        positions, owners = wanted.rows_of(part[0])
        for start in range(0, len(positions), step):
            at, own = positions[start : start + step], owners[start : start + step]
            z = loadings(at)
            if evidence.scales is not None:
                z *= np.sqrt(evidence.scales[targets.subject[at], None])
            corrected = variance[at] + np.maximum(
                _own_forms(z, forms[own]) + errors.shortfall[VARIANCES.noise] * variance[at], 0
            )
            half_widths[at] = quantile * np.sqrt(corrected)
            # The expansion can run away where Γ is unidentified. Rows never leave less known than no rows.
            wide = corrected > _forms(z, cov)
            explained = np.maximum(_own_forms(z[wide] @ cov, precisions[own[wide]]), 0)
            limit = _without_rows(errors, [z[wide]], variance[at[wide]] + explained, quantile)
            half_widths[at[wide]] = np.minimum(half_widths[at[wide]], limit)
    return half_widths


def _without_rows(
    errors: VarianceErrors, loadings: list[np.ndarray], variance: np.ndarray, quantile: float
) -> np.ndarray:
    """The estimate does not depend on Γ, but its variance is Γ itself: the case for Student's t."""
    gradient = np.column_stack([*map(form_slopes, loadings), variance])
    wobble = np.sum((gradient @ errors.root) ** 2, axis=1)
    return _student(quantile, variance + np.maximum(gradient @ errors.shortfall, 0), wobble)


def for_doubtful_scale(fit: Fitted, evidence: Rows | None, targets: Schedule, quantile: float) -> np.ndarray:
    """Student's t over z, for the doubt about the noise and about each target's subject's scale."""
    wobble = scale_wobble(fit, evidence, targets.owners_only)
    return (_student(quantile, np.ones(len(wobble)), wobble) / quantile)[
        0 if evidence is None else targets.subject
    ]


def scale_wobble(fit: Fitted, evidence: Rows | None, owners_only: bool = False) -> np.ndarray:
    """The relative variance of each subject's variances: 2 over their degrees of freedom."""
    robustness, prior = fit.model.robustness, fit.model.noise_prior
    sizes = np.zeros(1) if evidence is None else fit.model.noise.sizes(evidence)
    wobble = np.zeros(len(sizes)) if robustness is None or owners_only else 2 / (robustness.df + sizes)
    if prior is not None and evidence is not None:
        wobble += prior.doubt
    return wobble


def for_changing_noise(quantile: float, n_obs: int, shape_dof: float) -> float:
    """Student's t over z, for a variance that at each time rests on n_obs / (1 + shape_dof) rows."""
    return float(_student(quantile, np.ones(1), np.array([2 * (1 + shape_dof) / n_obs]))[0]) / quantile


def _student(z: float, variance: np.ndarray, wobble: np.ndarray) -> np.ndarray:
    """t × sd on Satterthwaite's degrees of freedom, at least 2; `wobble` is the variance of `variance`.

    Fisher's series for t in the normal quantile z is far faster than inverting the distribution row by row.
    """
    inverse_df = np.minimum(np.sqrt(wobble) / np.where(variance > 0, variance, np.inf), 1) ** 2 / 2
    series = [
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    ]
    return np.polynomial.polynomial.polyval(inverse_df, series) * np.sqrt(variance)


def _forms(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("rk,rk->r", rows @ matrix, rows)


def _own_forms(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("rj,rj->r", np.einsum("rjk,rk->rj", matrices, rows), rows)
