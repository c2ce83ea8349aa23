"""From a robust fit to one of the whole population.

A robust fit counts a subject by the reciprocal of its scale, and gives an extreme row little weight. Its β is
the curve of a typical subject on an ordinary day: a good centre for predicting each subject, but not their
mean. So the mean and the covariance are fitted again, and only rare gross errors count for less.

What is rare is judged by the study itself. Its few most extreme rows or subjects may be errors; the next one
is not, and an error must lie far beyond that one. So flares, being many, never are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.core.linalg import inverse_root
from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.estimation.fitted.weighing import in_time_order, left_out, whole_subjects
from jaxmixed.model.covariance import Unstructured
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.cluster import Cluster

RARE = 0.01  # the share of rows or subjects that may be errors, besides two rows or one subject
# In standard deviations: no row nearer than this is an error, nor one under this multiple of a sound one.
LEAST_Z, BEYOND_ROWS = 8.0, 2.5
BEYOND_SUBJECTS = 8.0  # likewise in size, times the ratio of that sound subject's size to the typical one
FADE = 0.25  # a row loses its weight gradually, over this share beyond the limit
# The mean may always leave its prior by this many of the standard errors that the subjects' curves give it.
MEAN_ERRORS = 4.0
ROWS_FOR_PROJECTION = 4096


def _beyond_rare(sizes: np.ndarray, spared: int, cluster: Cluster) -> float:
    """The largest of `sizes` over all processes, once `spared` of them and a rare share are set aside."""
    total = int(cluster.sum(len(sizes)))
    rank = min(spared + RARE * total, total - 1)
    largest = np.zeros(int(rank) + 2)
    largest[: len(sizes)] = np.sort(sizes)[::-1][: len(largest)]
    ordered = np.sort(cluster.gather(largest).ravel())[::-1]
    return float(np.interp(rank, np.arange(len(ordered)), ordered))


def scale_limits(scales: np.ndarray, cluster: Cluster) -> tuple[float, float]:
    """The scale beyond which a subject is a gross error, and the mean scale with those held at that."""
    logs, count = cluster.sum([np.log(scales).sum(), len(scales)])
    sound = _beyond_rare(scales, 1, cluster)
    limit = BEYOND_SUBJECTS**2 * sound * max(sound / np.exp(logs / count), 1)
    return float(limit), float(cluster.sum(np.minimum(scales, sound).sum()) / count)


def format_2_scale_limits(scales: np.ndarray) -> tuple[float, float]:
    """The `scale_limits` that a model of format 2 was fitted with: four times the ninetieth percentile."""
    grid, rank = np.arange(-12, 24, 0.02), max(1, int(0.9 * len(scales)))
    limit = 4 * np.exp(grid[np.searchsorted(grid[:-1], np.log(np.sort(scales)[rank - 1]))])
    return float(limit), float(np.minimum(scales, limit).mean())


def evened_scales(scales: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """The scales in the population's fit: 1 for all but gross errors."""
    # Beyond the limit a subject's weight falls fast, until it widens the covariance no more than any other.
    limit, usual = limits
    return np.maximum(np.minimum((scales / limit) ** 2, scales / usual), 1)


def population_trust(conditioner: Conditioner, rows: Rows, cluster: Cluster, copies: int) -> np.ndarray:
    """Each row's trust in the population's fit: 1, or for a gross error that of the robust fit."""
    assert rows.trust is not None
    if not cluster.sum(np.sum(rows.trust < 1)):
        return rows.trust
    z = np.zeros(len(rows.time))
    for piece in whole_subjects(rows, in_time_order(rows)) if len(z) else ():
        z[piece] = np.abs(left_out(conditioner, rows.subset(piece)).z(conditioner.model.robustness))
    limit = max(LEAST_Z, BEYOND_ROWS * _beyond_rare(z, 2 + copies, cluster))
    return np.maximum(rows.trust, np.clip(1 - (z / limit - 1) / FADE, 0, 1))


def population_start(
    conditioner: Conditioner, rows: Rows, cluster: Cluster, copies: int = 0
) -> tuple[Model, Rows, Estimates]:
    """The normal model, rows and start that follow a robust fit. Its priors widen to the mean scale.

    A bootstrap may draw `copies` of the errors, so that many more rows than usual may be errors.
    """
    model, start = conditioner.model, conditioner.estimates
    of_mean, of_cov, of_noise = model.mean_penalty, model.priors[-1], model.noise_prior
    assert of_mean and of_noise and rows.scales is not None
    scales = evened_scales(rows.scales, scale_limits(rows.scales, cluster))
    total, count = cluster.sum([np.sum(rows.scales / scales), len(scales)])
    level, rows = (
        total / count,
        replace(rows, scales=scales, trust=population_trust(conditioner, rows, cluster, copies)),
    )
    model = replace(
        model,
        robustness=None,
        mean_penalty=replace(of_mean, strength=of_mean.strength / level, root=of_mean.root / np.sqrt(level)),
        noise_prior=replace(of_noise, target=level * of_noise.target),
    )
    # Scales belong to the lowest level.
    model = model.with_covariance(Unstructured(prior=of_cov.scaled(level)), -1)
    factors = (*start.factors[:-1], np.sqrt(level) * start.factors[-1])
    start = replace(start, factors=factors, noise_var=level * start.noise_var)
    return with_open_mean(model, start, rows, cluster), rows, start


def with_open_mean(model: Model, estimates: Estimates, rows: Rows, cluster: Cluster) -> Model:
    """The model with a prior that smooths its mean's noise, but cannot pull it from the subjects' average.

    The mean may take any shape that subjects have. It and the effects may also be any multiple of what the
    rows make them, which priors that were tuned to typical subjects need not foresee.
    """
    n_subjects, n_curves, n_obs = cluster.sum([rows.n_owners, rows.n_subjects, len(rows.time)])
    design, some = model.mean, rows.time[:: len(rows.time) // ROWS_FOR_PROJECTION + 1]
    loadings = [
        MEAN_ERRORS * basis(some) @ factor / np.sqrt(count)
        for basis, factor, count in zip(model.bases, estimates.factors, (n_subjects, n_curves), strict=False)
    ]
    at_rows, size, bends = design.basis(some), design.basis.size, np.diff(np.eye(design.basis.size), axis=0)
    sums = cluster.sum(at_rows.T @ np.hstack([at_rows, *loadings]))
    of_subjects = np.linalg.solve(sums[:, :size] + 1e-6 * sums.trace() * bends.T @ bends, sums[:, size:])
    model = _widened(model, np.pad(of_subjects, ((0, design.size - size), (0, 0))), n_subjects)

    coef, of_mean = least_squares(Conditioner(model, estimates), rows, cluster)[0], np.zeros(design.size)
    average = None if rows.covariates is None else cluster.sum(rows.covariates.sum(axis=0)) / n_obs
    of_mean[:size] = coef[:size]
    if average is not None:
        shares = np.append(1, average[: design.n_curves - 1])
        of_mean[:size] = shares @ coef[: size * len(shares)].reshape(-1, size)
    return _widened(model, np.column_stack([of_mean, coef - of_mean]), n_subjects)


def _widened(model: Model, factor: np.ndarray, n_subjects: int) -> Model:
    """The model with factor factorᵀ added to the prior covariance of β."""
    penalty = model.mean_penalty
    assert penalty is not None
    axes, sizes, _ = np.linalg.svd(np.sqrt(n_subjects) * penalty.root @ factor, full_matrices=False)
    root = penalty.root + (axes * (1 / np.hypot(1, sizes) - 1)) @ (axes.T @ penalty.root)
    return replace(model, mean_penalty=replace(penalty, root=root))


def prior_rows(model: Model, n_subjects: int) -> np.ndarray:
    """R such that Rᵀ R is the prior precision of β."""
    penalty = model.mean_penalty
    return np.zeros((0, model.mean.size)) if penalty is None else np.sqrt(n_subjects) * penalty.root


def least_squares(
    conditioner: Conditioner, rows: Rows, cluster: Cluster, prior: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The best β for these rows at the conditioner's variances, and a factor of its posterior covariance.

    `prior` has rows [R, R β₀] for a prior of mean β₀ and precision Rᵀ R, in place of the model's.
    """
    coef, root = conditioner.estimates.mean_coef, conditioner.estimates.mean_root
    if prior is None:
        prior = np.pad(prior_rows(conditioner.model, int(cluster.sum(rows.n_owners))), ((0, 0), (0, 1)))
    # In standard errors of a neighbouring fit, the cross-products are well conditioned.
    to_local, own = np.pad(root, (0, 1)), np.column_stack([prior[:, :-1] @ root, prior @ np.append(-coef, 1)])
    to_local[-1, -1], products = 1, np.zeros(to_local.shape)
    for group in conditioner.groups(rows):
        white = conditioner.eliminated(rows, group).white.reshape(-1, len(to_local)) @ to_local
        products += white.T @ white
    products = cluster.sum(products) + own.T @ own
    local = inverse_root(products[:-1, :-1])
    return coef + root @ local @ (local.T @ products[:-1, -1]), root @ local
