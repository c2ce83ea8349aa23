"""What a fit maximized, as a JAX function of its parameters in the user's units.

It is a sum of parts, each a function of a `Point` with its arrays bound, so fits of one shape share a
compilation. What a fit held fixed while it maximized, such as the rows' trust, is fixed here too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmixed.core.elementwise import inverse_factor
from jaxmixed.core.likelihood import log_likelihood
from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.nested import integrate_within
from jaxmixed.core.params import Array, NestedParams, Params, vech
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.compressing import compressed, level_designs, noise_precisions, rows_by_set
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.sites.problem import sample_to_fit
from jaxmixed.estimation.sites.propagation import Propagation, measured
from jaxmixed.estimation.sites.traced import TracedRows, log_evidence
from jaxmixed.estimation.solvers.approximate import sampled_correction, site_problem
from jaxmixed.estimation.solvers.estimate import make_objective
from jaxmixed.estimation.solvers.terms.restriction import mean_precision, of_aliases
from jaxmixed.estimation.solvers.terms.ridge import aliased_root
from jaxmixed.estimation.solvers.terms.term import LOG_2PI
from jaxmixed.estimation.solvers.terms.weak_prior import WeakPrior
from jaxmixed.model.families import Family
from jaxmixed.runtime.threads import own_jax, serial_blas


class Point(NamedTuple):
    """All of a model's parameters. A set of variances is the model's only one, or a free group's."""

    mean_coef: Array
    covs: tuple[tuple[Array, ...], ...]  # for each set, each level's
    noise_vars: Array  # (sets,)
    family: Array | None  # (parameters,), with a probability as its odds; None for normal noise

    @property
    def response(self) -> Array:
        """The positive parameters of the rows' distribution."""
        return self.noise_vars if self.family is None else self.family

    def of_set(self, code: int) -> Any:
        """The `core` parameters of one set."""
        kind: Any = Params if len(self.covs[code]) == 1 else NestedParams
        return kind(self.mean_coef, *self.covs[code], self.noise_vars[code])


@jax.jit
def _total(parts: tuple[Partial, ...], point: Point) -> Array:
    return sum(part(point) for part in parts)


@serial_blas()
def objective_of(fit: Fitted) -> Callable[[Point], Array]:
    """The function whose value at the estimates ends the fit's trace."""
    if fit.subject_data("objective").n_subjects < fit.description.n_subjects:
        raise DataError("objective needs all subjects in one process. Fit the model there.")
    fit.require_penalty_function("objective")
    ridge = _ridge_root(fit)
    with own_jax():
        of_rows = _of_sites(fit) if fit.model.response.approximate else _of_normal_rows(fit, ridge)
        parts = (*of_rows, Partial(_ridge, ridge), *_priors(fit))
        return partial(_total, jax.device_put(parts))


def _ridge_root(fit: Fitted) -> np.ndarray:
    """R for the penalty ‖R β‖² / 2: the mean's own, or that which holds coefficients no row determines."""
    model, root = fit.model, np.zeros((0, fit.model.mean.size))
    if model.mean_penalty is not None:
        root = model.mean_penalty.root
    elif model.mean.aliases:
        root = aliased_root(sample_to_fit(model, fit.rows.measured or fit.rows, fit.cluster), model.mean)
    return np.sqrt(fit.description.n_subjects) * root


def _ridge(root: Array, point: Point) -> Array:
    return -jnp.sum((root @ point.mean_coef) ** 2) / 2


def _of_normal_rows(fit: Fitted, ridge: np.ndarray) -> Iterator[Partial]:
    """The rows are centred on the fit's mean and their design is whitened, so that no units lose digits."""
    model, rows, centre = fit.model, fit.rows, fit.estimates.mean_coef
    design, sd = model.mean(rows.time, rows.covariates), np.sqrt(fit.estimates.noise_var)
    triangle = triangular_factor(np.vstack([design / sd, ridge]))
    frame = np.linalg.inv(triangle)
    data = compressed(fit, design @ frame, rows.value - design @ centre)
    yield Partial(_normal, data, centre, triangle)
    if model.reml:
        constant = len(frame) * LOG_2PI / 2 - np.log(np.abs(triangle.diagonal())).sum()
        if model.mean.aliases:
            constant -= of_aliases(sample_to_fit(model, rows, fit.cluster), model.mean)
        yield Partial(_restriction, data, ridge @ frame, constant)


def _normal(data: tuple, centre: Array, triangle: Array, point: Point) -> Array:
    point = point._replace(mean_coef=triangle @ (point.mean_coef - centre))
    return sum(log_likelihood(point.of_set(code), own) for code, own in enumerate(data))


def _restriction(data: tuple, ridge: Array, constant: Array, point: Point) -> Array:
    """What integrating β out adds: −½ log|C / 2π|, for its precision C."""
    precision = ridge.T @ ridge
    for own, (cov, *inner), noise_var in zip(data, point.covs, point.noise_vars, strict=True):
        subjects = integrate_within(inner[0], noise_var, own) if inner else own
        precision += mean_precision(Params(point.mean_coef, cov, noise_var), subjects)
    return constant - jnp.sum(jnp.log(inverse_factor(precision)[0])) / 2


def _of_sites(fit: Fitted) -> Iterator[Partial]:
    model, rows, estimates = fit.model, fit.rows.measured, fit.estimates
    assert rows is not None
    sampled = fit.sampled or sampled_correction(fit.exact_solution("objective"))
    assert sampled is not None
    own = measured(model.response, rows, noise_precisions(model, rows))
    unit = Propagation.of(model, rows, estimates.noise_var).unit
    traced = TracedRows.of(
        rows, rows_by_set(model, rows), level_designs(model, rows), own, fit.settled_sites, unit
    )
    sets = rows.group if model.has_free_groups else np.zeros(len(rows.time), dtype=np.intp)
    design, family = model.mean(rows.time, rows.covariates), model.response.family
    yield Partial(_propagated(family), traced, design, sets, rows.log_jacobian + sampled.value)

    variances = [model.params_of(estimates, code) for code in range(len(estimates.groups))] or [estimates]
    origin = Point(
        estimates.mean_coef,
        tuple(each.covariances for each in variances),
        np.array([each.noise_var for each in variances]),
        None if family is None else np.array(estimates.family),
    )
    loadings = estimates.loadings(model, rows.time)
    of_mean = triangular_factor(design) / np.sqrt(np.sum(loadings**2) + unit * len(design))
    to_local = tuple(map(np.linalg.inv, fit.information.own_frames))
    yield Partial(_sampled, origin, sampled.gradient, of_mean, to_local)

    if fit.is_held:
        problem = site_problem(make_objective(sample_to_fit(model, rows, fit.cluster), model))
        weak = replace(WeakPrior.of(problem), of_subjects=sampled.prior_width)
        inverses = [np.linalg.inv(units.cov_frame(problem, j)) for j in range(len(problem.spaces))]
        of_covs = [weight * each.T @ each for weight, each in zip(weak.weights, inverses, strict=True)]
        to_solver = np.linalg.inv(units.mean_frame(problem))
        yield Partial(_weak_prior, units.mean_origin(problem), to_solver, weak.form, of_covs)


@lru_cache(maxsize=32)
def _propagated(family: Family | None) -> Callable:
    def evidence(rows: TracedRows, design: Array, sets: Array, constant: Array, point: Point) -> Array:
        positive = point.response[None, sets] if family is None else point.response[:, None]
        logs = jnp.broadcast_to(jnp.log(positive), (len(positive), len(sets)))
        return constant + log_evidence(family, rows, design @ point.mean_coef, point.covs, logs)

    return evidence


def _sampled(origin: Point, gradient: Array, of_mean: Array, to_local: tuple, point: Point) -> Array:
    """The sampled correction's linear term. It levels off once curves move by more than they differ."""
    mean, logs = point.mean_coef - origin.mean_coef, jnp.log(point.response / origin.response)
    covs = jax.tree.leaves(jax.tree.map(jnp.subtract, point.covs, origin.covs))
    local = [of_mean @ mean, logs, *(k @ cov @ k.T for k, cov in zip(to_local, covs, strict=True))]
    linear = gradient @ jnp.concatenate([mean, *map(vech, covs), logs])
    return linear / jnp.sqrt(1 + sum(jnp.sum(each**2) for each in local) / len(covs))


def _weak_prior(origin: Array, to_solver: Array, form: Array, of_covs: list, point: Point) -> Array:
    at, covs = jnp.append(to_solver @ (point.mean_coef - origin), 1.0), jax.tree.leaves(point.covs)
    return -(at @ form @ at + sum(map(jnp.vdot, of_covs, covs))) / 2


def _priors(fit: Fitted) -> Iterator[Partial]:
    model = fit.model
    if model.priors:
        inverses = (np.linalg.inv(np.linalg.cholesky(prior.target)) for prior in model.priors)
        pairs = zip(model.priors, inverses, strict=True)
        yield Partial(_shrinkage, [(float(own.strength), float(own.ceiling), k) for own, k in pairs])
    if model.noise_prior is not None and model.response.has_noise_var:
        yield Partial(_noise_shrinkage, float(model.noise_prior.strength), model.noise_prior.target)
    if model.custom_penalty is not None:
        yield Partial(_custom, model.custom_penalty)


def _shrinkage(priors: list, point: Point) -> Array:
    """Each level's `covariance.divergence`, in coordinates where its target is the identity."""
    total = 0.0
    for (strength, ceiling, whiten), cov in zip(priors, point.covs[0], strict=True):
        pivots, inverse = inverse_factor(ratio := whiten @ cov @ whiten.T)
        log_det, m = jnp.sum(jnp.log(pivots)), len(ratio)
        down, up = jnp.sum(inverse**2 / pivots[:, None]) + log_det - m, jnp.trace(ratio) - log_det - m
        total -= strength * ((1 - ceiling) * down + ceiling * up) / 2
    return total


def _noise_shrinkage(strength: Array, target: Array, point: Point) -> Array:
    ratio = target / point.noise_vars
    return -strength * jnp.sum(ratio - jnp.log(ratio) - 1) / 2


def _custom(penalty: Callable, point: Point) -> Array:
    return -penalty(point.of_set(0))
