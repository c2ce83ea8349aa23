"""The small-sample correction: what estimating the variance parameters adds to an interval, to second order.

This is Kackar and Harville's mean squared error, with the bias of maximum likelihood removed. Prasad and Rao,
and Kenward and Roger, double its extra term; where Γ is often singular, as here, that overshoots.

An error in the variances is written (D, τ), with one D for each level: a subject's covariance W changes by
Σ Z D Zᵀ + τ W. Z is taken in the local frame of the fit's information, where a typical unit has Zᵀ W⁻¹ Z near
I. This module finds the distribution of those errors and their effect on β; `posterior` applies them to
subjects' curves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxmixed.core.derivatives import (
    expected_sandwich,
    gradient_sums,
    hessian_sums,
    second_order,
    summed,
    with_scale,
)
from jaxmixed.core.elimination import Elimination
from jaxmixed.core.linalg import block_diagonal, inverse_root
from jaxmixed.core.vech import (
    congruence,
    vech_gradient,
    vech_indices,
    vech_multiplicity,
    vech_positions,
    vech_size,
)
from jaxmixed.estimation.fitted.parts import MeanErrors, RowSummaries, VarianceErrors, single_if_large
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.estimation.problem.nests import Group
from jaxmixed.estimation.solvers.coordinates import free_directions
from jaxmixed.estimation.solvers.terms.shrinkage import Shrinkage
from jaxmixed.inference.curves.curve import Correction, uncorrected
from jaxmixed.inference.curves.empirical import unit_rows
from jaxmixed.model.rows import ROWS_PER_BATCH
from jaxmixed.runtime.threads import parallel_map, serial_blas

# The correction falls as 1 / n. Beyond this it is not worth a pass over the subjects of one level.
MAX_SUBJECTS = 20_000
# With almost no noise the expansion runs away, so it may add at most this multiple of the mean's variance.
MAX_MEAN_EXCESS = 3.0
# The most entries in `VarianceErrors.axes`, which is exact for up to 20 basis functions, and in each of
# `MeanErrors.pooled`. They bound the size of a saved model.
AXES_NUMBERS, POOLED_NUMBERS = 45_000, 30_000
NUMBERS_AT_ONCE = 1 << 20


def level_places(fit: Fitted) -> list[slice]:
    """Where each level's vech D lies among the errors."""
    ends = np.cumsum([0, *(vech_size(level.size) for level in fit.model.levels)])
    return list(map(slice, ends[:-1], ends[1:]))


def satterthwaite_df(variance: np.ndarray, variance_of_variance: np.ndarray) -> np.ndarray:
    """The degrees of freedom of the χ² with these two moments."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        df = 2 * (variance / np.sqrt(variance_of_variance)) ** 2
    return np.where((variance > 0) & (variance_of_variance > 0), np.maximum(df, 1.0), np.inf)


@remembered
@serial_blas()
def variance_errors(fit: Fitted) -> VarianceErrors | None:
    """The errors of the estimated variances, from the expected information. None if they are negligible.

    For free groups they are those of the average, which describes all subjects.
    """
    if fit.model.has_free_groups:
        return _averaged_errors(fit)
    if fit.saved is not None and fit.saved.correction is not None:
        return fit.saved.correction[0]
    return _variance_errors(fit, None)


@remembered
@serial_blas()
def group_errors(fit: Fitted) -> tuple[tuple[VarianceErrors | None, MeanErrors | None], ...]:
    """The errors of each free group's variances, which are independent, and their effect on β."""
    if fit.saved is not None and fit.saved.of_groups:
        return fit.saved.of_groups
    found = (_variance_errors(fit, code) for code in range(fit.model.n_sets))
    return tuple(
        (errors, _mean_errors(fit, errors, code) if errors else None) for code, errors in enumerate(found)
    )


@remembered
def _corrected_records(fit: Fitted) -> dict[int, Fitted]:
    return {}


def corrected_record(fit: Fitted, code: int | None) -> Fitted:
    """`Fitted.of_group`, with the errors of that group's variances in place of the rows."""
    if code is None or fit.model.spread is None:
        return fit
    if code not in (known := _corrected_records(fit)):
        saved = RowSummaries(np.zeros(0), (_errors_in_group(fit, code), None))
        known[code] = replace(fit.of_group(code), saved=saved)
    return known[code]


def _errors_in_group(fit: Fitted, code: int) -> VarianceErrors | None:
    """The errors of one group's variances. A tied group has the model's, and those of its own scale."""
    assert fit.model.spread is not None
    if fit.model.spread.is_free:
        return group_errors(fit)[code][0]
    if (errors := variance_errors(fit)) is None:
        return None
    r = len(errors.sd)
    own = np.sqrt(fit.model.spread.ties[code].posterior_var) * np.eye(r)[:, -1:]
    return VarianceErrors.of(np.hstack([errors.root, own]), errors.shortfall, r)


def _averaged_errors(fit: Fitted) -> VarianceErrors | None:
    assert fit.model.spread is not None
    roots, shortfalls, counts = [], [], fit.model.spread.counts
    for code, (errors, _) in enumerate(group_errors(fit)):
        if errors is None:
            continue
        own, share = fit.of_group(code), counts[code] / counts.sum()
        frames = map(np.linalg.solve, fit.information.frames, own.information.frames)
        of_noise = own.estimates.noise_var / fit.estimates.noise_var
        to_average = share * block_diagonal([*map(congruence, frames), of_noise * np.eye(1)])
        # A group's τ scales its covariances too, where the average's τ scales the average ones.
        to_average[:-1, -1] = to_average[:-1, :-1] @ _local_covs(own) - to_average[-1, -1] * _local_covs(fit)
        roots.append(to_average @ errors.root)
        shortfalls.append(to_average @ errors.shortfall)
    return VarianceErrors.of(np.hstack(roots), np.sum(shortfalls, axis=0), len(roots[0])) if roots else None


def _local_covs(fit: Fitted) -> np.ndarray:
    """The vech of each level's covariance in its local frame."""
    factors = map(np.linalg.solve, fit.information.frames, fit.estimates.factors)
    return np.concatenate([(factor @ factor.T)[vech_indices(len(factor))] for factor in factors])


def _variance_errors(fit: Fitted, code: int | None) -> VarianceErrors | None:
    """From all subjects, or from those of one free group."""
    model, own = fit.model, fit.of_group(code)
    if model.known_variances or (_n_subjects(fit, code) > MAX_SUBJECTS and len(model.levels) == 1):
        return None
    if not (share := _share(fit, code)):
        return None

    def sums(group: Elimination, solved: list[np.ndarray]) -> tuple:
        edf = 0.0 if code is None else _mean_share(fit, group).trace()
        return hessian_sums(group, solved, 1, -1), gradient_sums(group), _squares(solved), edf

    # What β leaves of the information. It is REML's in a balanced design, and a little more in others.
    hessian, traces, leverage, edf = summed(_over_groups(fit, sums, code))
    n_obs = fit.description.n_obs if code is None else np.sum(fit.rows.group == code) / share
    residual_df = n_obs - (edf := fit.criteria.edf if code is None else edf / share)
    information = with_scale(hessian / share, (traces - leverage) / share, residual_df) / 2
    (of_priors, least), free = _prior_information(own), _free_directions(own)
    root = free @ _floored_inverse_root(free.T @ (information + of_priors) @ free, free.T @ least @ free)
    # Maximum likelihood lacks this part of the restricted likelihood's score.
    score = np.append(leverage / share, edf) / 2
    shortfall = np.zeros(len(root)) if model.reml else root @ (root.T @ score)
    return VarianceErrors.of(root, shortfall, AXES_NUMBERS // len(root))


@remembered
@serial_blas()
def mean_errors(fit: Fitted) -> MeanErrors | None:
    """The effect of `variance_errors` on the covariance of β."""
    if fit.saved is not None and fit.saved.correction is not None:
        return fit.saved.correction[1]
    errors = None if fit.model.has_free_groups else variance_errors(fit)
    return _mean_errors(fit, errors, None) if errors else None


def weights_excess(fit: Fitted) -> np.ndarray:
    """What estimating the weights of the rows adds to the covariance of β, in units of `mean_root`.

    It is zero in a balanced study, whose means do not depend on the weights.
    """
    if (errors := variance_errors(fit)) is None:
        return np.zeros(fit.estimates.mean_root.shape)
    return _mean_errors(fit, replace(errors, shortfall=0 * errors.shortfall), None).excess


def _mean_errors(fit: Fitted, errors: VarianceErrors, code: int | None) -> MeanErrors:
    """From all subjects, or from those of one free group."""
    q, places, share = fit.model.mean.size, level_places(fit), _share(fit, code)
    (excess, held), pools = np.zeros((2, q, q)), [_Pool(errors.cov[at, at], q) for at in places]

    def sums(group: Elimination, solved: list[np.ndarray]) -> tuple:
        return second_order(group, solved, errors.cov), solved, 0 if code is None else _mean_share(fit, group)

    for part, solved, of_mean in _over_groups(fit, sums, code):
        excess += part + _sandwiches(solved, places, errors.shortfall)
        held += of_mean / share
        for pool, own in zip(pools, solved, strict=True):
            pool.add(own)
    pooled = [pool.result() / np.sqrt(share) for pool in pools]
    excess = excess / share + errors.shortfall[-1] * (np.eye(q) if code is None else held)
    if code is not None:  # a factor on all of W leaves β as it is, but one on a group's moves the weights
        with_tau = _sandwiches(pooled, places, errors.cov[-1]) + errors.cov[-1, -1] * held / 2
        excess += 2 * with_tau - with_tau @ held - held @ with_tau
    # The pooled matrices of a large mean model span few of its directions, and the sum is taken within those.
    span = np.linalg.qr(np.vstack([own.reshape(-1, q) for own in pooled]).T)[0]
    narrow = [own @ span for own in pooled]
    step = max(1, NUMBERS_AT_ONCE // max(span.size, *(own.size for own in pooled)))
    for directions in np.split(errors.root.T, range(step, len(errors.root), step)):
        changes = _sandwiches(narrow, places, directions).reshape(-1, span.shape[1])
        excess -= span @ (changes.T @ changes) @ span.T
    to_root = np.linalg.solve(fit.estimates.mean_root, _root_given_variances(fit))
    excess = to_root @ excess @ to_root.T
    return MeanErrors(
        single_if_large((excess + excess.T) / 2),
        tuple(single_if_large(own @ to_root.T) for own in pooled),
        share=None if code is None else single_if_large(to_root @ held @ to_root.T),
    )


def mean_correction(fit: Fitted) -> Correction:
    """The correction of estimates that are functions of β."""
    own = for_means(fit)
    found = group_errors(own) if fit.model.has_free_groups else [(variance_errors(own), mean_errors(own))]
    if not (sets := [(errors, of_mean) for errors, of_mean in found if errors and of_mean]):
        return uncorrected
    widest = max(
        len(sets[0][0].root), *(own[..., 0].size for _, of_mean in sets for own in of_mean.pooled), 1
    )
    step, excess = max(1, NUMBERS_AT_ONCE // widest), sum(of_mean.excess for _, of_mean in sets)

    def correction(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        directions = unit_rows(jacobian @ fit.estimates.mean_root)
        factor = 1 + np.clip(np.einsum("rq,rq->r", directions @ excess, directions), 0, MAX_MEAN_EXCESS)
        pieces = np.split(directions, range(step, len(directions), step))
        variances = [sum(_variance_of_variance(*each, piece) for each in sets) for piece in pieces]
        return factor, satterthwaite_df(np.ones(len(factor)), np.concatenate(variances))

    return correction


def for_means(fit: Fitted) -> Fitted:
    """The fit, less a saved correction of format 1 or 2 if its rows can give one with the right df."""
    of_mean = fit.saved and fit.saved.correction and fit.saved.correction[1]
    outdated = of_mean and of_mean.derivatives is not None and fit.data is not None and _share(fit) == 1
    return _from_rows(fit) if outdated else fit


@remembered
def _from_rows(fit: Fitted) -> Fitted:
    return replace(fit, saved=None)


def _variance_of_variance(errors: VarianceErrors, of_mean: MeanErrors, directions: np.ndarray) -> np.ndarray:
    """The variance of the estimated variance along each direction of β, given in units of `mean_root`."""
    if of_mean.derivatives is not None:
        moves = (np.einsum("rq,rq->r", directions @ each, directions) for each in of_mean.derivatives)
        return sum((move**2 for move in moves), np.zeros(len(directions)))
    gradients = []
    for pooled in of_mean.pooled:
        solved = np.tensordot(directions, pooled, (1, 2))
        gradients.append(vech_gradient(solved.mT @ solved))
    in_tau = np.sum(
        directions * (directions if of_mean.share is None else directions @ of_mean.share), axis=1
    )
    return np.sum((np.column_stack([*gradients, in_tau]) @ errors.root) ** 2, axis=1)


class _Pool:
    """A few matrices B whose sum of B ⊗ B stands for that of all units' Zᵀ W⁻¹ F: their principal components.

    It is exact for a small model, or for units of few designs. Otherwise it keeps what matters most under
    errors whose vech D has the covariance `cov`.
    """

    def __init__(self, cov: np.ndarray, q: int) -> None:
        m = int(np.sqrt(2 * len(cov)))
        values, vectors = np.linalg.eigh(expected_sandwich(np.eye(m), cov))
        self._weights = (vectors * np.abs(values) ** 0.25).T
        self._matrices, self._width = np.zeros((0, m, q)), m * q
        self._size = max(1, POOLED_NUMBERS // self._width)

    def add(self, solved: np.ndarray) -> None:
        solved, step = solved.reshape(-1, *solved.shape[-2:]), max(384, NUMBERS_AT_ONCE // self._width)
        for some in np.split(solved, range(step, len(solved), step)):
            if len(self._matrices) + len(some) > step:
                self._matrices = self._leading(max(128, self._size))
            self._matrices = np.concatenate([self._matrices, some])

    def result(self) -> np.ndarray:
        """The components. Even where all are kept they mix the units, so that none is one subject's."""
        return self._leading(self._size)

    def _leading(self, n: int) -> np.ndarray:
        weighted = (self._weights @ self._matrices).reshape(-1, self._width)
        if len(weighted) > self._width:
            mixtures = np.linalg.qr(weighted @ np.linalg.eigh(weighted.T @ weighted)[1][:, ::-1][:, :n])[0]
        else:
            mixtures = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1][:, :n]
        return np.tensordot(mixtures, self._matrices, (0, 0))


def _over_groups(
    fit: Fitted, function: Callable[[Elimination, list[np.ndarray]], tuple], code: int | None
) -> Iterator[tuple]:
    """Calls a function on groups of subjects, with each level's Zᵀ W⁻¹ F for F in standard errors of β."""
    rows, root = fit.rows_for("This"), np.pad(_root_given_variances(fit), ((0, 1), (0, 0)))

    def of_group(group: Group) -> tuple:
        subjects = fit.conditioner.eliminated(rows, group, fit.information.own_frames)
        return function(subjects, subjects.solved(root))

    groups = fit.conditioner.groups(rows, None if code is None else np.flatnonzero(rows.owner_groups == code))
    return parallel_map(of_group, groups, threads=len(rows.time) > ROWS_PER_BATCH)


def _mean_share(fit: Fitted, subjects: Elimination) -> np.ndarray:
    """What these subjects hold of the information on β, in its standard errors."""
    root = _root_given_variances(fit)
    return root.T @ subjects.products[:-1, :-1] @ root


def _n_subjects(fit: Fitted, code: int | None) -> int:
    return (
        fit.description.n_subjects if code is None or not fit.model.spread else fit.model.spread.counts[code]
    )


def _share(fit: Fitted, code: int | None = None) -> float:
    """The share of the subjects, or of one group's, that this process holds. They stand for all."""
    rows = fit.rows_for("This")
    return (rows.n_owners if code is None else np.sum(rows.owner_groups == code)) / _n_subjects(fit, code)


def _root_given_variances(fit: Fitted) -> np.ndarray:
    """A factor of the covariance of β at known variances, which under a family `mean_root` is not."""
    estimates, q = fit.estimates, fit.model.mean.size
    return estimates.mean_root if estimates.joint_root is None else estimates.joint_root[:q, :q]


def _squares(solved: list[np.ndarray]) -> np.ndarray:
    """The gradient in each level's vech D of Σ tr(Aᵀ D A), over the matrices A in `solved`."""
    flats = [own.mT.reshape(-1, own.shape[-2]) for own in solved]
    return np.concatenate([vech_gradient(flat.T @ flat) for flat in flats])


def _sandwiches(solved: list[np.ndarray], places: list[slice], errors: np.ndarray) -> np.ndarray:
    """Σ Aᵀ D A over the matrices A in `solved`, as (..., q, q) for errors of shape (..., r)."""
    total = 0
    for own, at in zip(solved, places, strict=True):
        m, q = own.shape[-2:]
        stacked = np.moveaxis(own, -2, 0).reshape(m, -1)
        moved = errors[..., at][..., vech_positions(m)].reshape(-1, m) @ stacked
        total = total + stacked.reshape(-1, q).T @ moved.reshape(*errors.shape[:-1], -1, q)
    return np.asarray(total)


def _free_directions(fit: Fitted) -> np.ndarray:
    """Columns that span the errors which the model allows."""
    blocks = map(free_directions, fit.model.levels, fit.estimates.factors, fit.information.frames)
    free_noise = fit.model.response.has_noise_parameter and not fit.model.noise_is_in_cov
    return block_diagonal([*blocks, np.eye(1, int(free_noise))])


def _floored_inverse_root(information: np.ndarray, least: np.ndarray) -> np.ndarray:
    """A factor of the inverse of `information`, after raising that to `least` where it is lower."""
    root = inverse_root(information + least, floor=1e-12)
    shares, axes = np.linalg.eigh(root.T @ least @ root)
    return root @ axes / np.sqrt(np.maximum(shares, 1 - shares))


def _prior_information(fit: Fitted) -> np.ndarray:
    """The information in the levels' priors, and in one subject, who both see only the change D + τ Γ.

    One subject's is the least that counts. It keeps the errors in unidentified entries to the size of Γ.
    """
    places = level_places(fit)
    of_priors, of_one = total = np.zeros((2, places[-1].stop + 1, places[-1].stop + 1))
    for level, frame, factor, place in zip(
        fit.model.levels, fit.information.frames, fit.estimates.factors, places, strict=True
    ):
        of_trace, at = vech_gradient(np.eye(level.size)), np.r_[place, -1]
        of_one[np.ix_(at, at)] += with_scale(np.diag(vech_multiplicity(level.size)), of_trace, level.size)
        if level.covariance.prior is not None:
            spread = np.linalg.norm(np.linalg.solve(frame, factor), axis=1)
            to_cov = np.column_stack([np.eye(len(at) - 1), np.diag(spread**2)[vech_indices(level.size)]])
            curvature = Shrinkage.of(level.covariance.prior, frame).curvature(np.diag(spread), spread)
            of_priors[np.ix_(at, at)] += to_cov.T @ curvature @ to_cov
    return total / 2
