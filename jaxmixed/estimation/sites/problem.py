"""A problem whose deviance is that of expectation propagation, corrected by importance sampling.

At each point the sites are settled, and the weighted normal model does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmixed.core.vech import vech_gradient
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample, sample_under, standardize
from jaxmixed.estimation.sites.blocks import SiteBlocks
from jaxmixed.estimation.sites.importance import shortfall
from jaxmixed.estimation.sites.propagation import (
    Propagation,
    Settled,
    first_sites,
    matching_sites,
    measured,
    response_parameters,
)
from jaxmixed.estimation.sites.sensitivity import added_derivatives
from jaxmixed.model.families.family import first_estimates
from jaxmixed.model.model import Model
from jaxmixed.model.noise import Noise
from jaxmixed.model.response import Response
from jaxmixed.model.rows import Rows, Sites
from jaxmixed.runtime.cluster import Cluster

Result = TypeVar("Result")

FINE, FAIR, LOOSE = 1e-4, 2e-3, 0.01  # tolerances of the sites: at a maximum, on the way, and at the start


class Propagated(NamedTuple):
    """All that the sites give at one point."""

    deviance: Expansion
    sites: Sites
    scores: np.ndarray  # (rows, parameters): in the logarithm of σ², or of a family's parameters
    added: np.ndarray  # what the moving sites add to the log evidence's gradient
    converged: bool
    tol: float


@dataclass(frozen=True, eq=False)
class Correction:
    """The exact deviance less that of the sites, to first order in b, Γ and the rows' parameters."""

    at: Expansion
    parameters: np.ndarray
    error: float  # the standard error of the log-likelihood

    def expand(self, point: WhitenedPoint, parameters: np.ndarray) -> Expansion:
        origin, layout, ratio = self.at.point, point.layout, parameters / self.parameters
        value = self.at.value + self.at.mean_gradient @ (point.mean - origin.mean)
        gradient = self.at.gradient.copy()
        for j, (old, new) in enumerate(zip(origin.levels, point.levels, strict=True)):
            inverse = np.linalg.inv(old.frame)
            in_cov = inverse.T @ self.at.cov_gradient(j) @ inverse
            value += np.sum(in_cov * (new.cov - old.cov))
            gradient[layout.covs[j]] = vech_gradient(new.frame.T @ in_cov @ new.frame)
        value += gradient[layout.response] @ (ratio - 1)
        gradient[layout.response] *= ratio
        return Expansion(point, float(value), gradient, np.zeros_like(self.at.hessian))


@dataclass
class Latest:
    """Each point's sites start from those of the one before."""

    sites: Sites
    propagated: Propagated | None = None


@dataclass(frozen=True, eq=False)
class SiteProblem(Problem):
    """The problem of rows that sites stand in for. That of the `first` sites fixes the coordinates."""

    first: Problem
    propagation: Propagation
    latest: Latest
    correction: Correction | None = None
    tol: float = FINE

    @classmethod
    def of(cls, problem: Problem, model: Model) -> SiteProblem:
        sample = problem.sample
        assert sample.measured is not None
        noise_var = problem.mean.residual_var / 2 * units.noise_unit(problem)
        propagation = Propagation.of(model, sample.measured, noise_var)
        shared = sample, problem.mean, problem.spaces, problem.spanned
        return cls(*shared, problem, propagation, Latest(propagation.first), common=problem.common)

    @property
    def parts(self) -> tuple[Problem, ...]:
        return self.first.parts

    def on(self, sample: Sample) -> Problem:
        return self.first.on(sample)

    @property
    def first_family(self) -> np.ndarray | None:
        """Start values of the family's parameters; None for normal noise."""
        if (family := self.propagation.model.response.family) is None:
            return None
        return np.array(first_estimates(family))

    def point(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float) -> WhitenedPoint:
        return self.first.point(mean, factors, noise_var).with_family(self.first_family)

    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        deviance, correction = self.propagated(point).deviance, self.correction_at(point)
        return deviance if correction is None else deviance + correction

    def correction_at(self, point: WhitenedPoint) -> Expansion | None:
        return None if self.correction is None else self.correction.expand(point, self._parameters(point))

    def propagated(self, point: WhitenedPoint) -> Propagated:
        known = self.latest.propagated
        if known is None or known.deviance.point is not point or known.tol > self.tol:
            known = self.latest.propagated = self._propagate(point)
            if known.converged:
                self.latest.sites = known.sites
        return known

    def _parameters(self, point: WhitenedPoint) -> np.ndarray:
        model, params = self.propagation.model, units.to_user(self, point)
        if params.groups and model.response.family is None:
            return np.array([group.noise_var for group in params.groups])
        return np.array(response_parameters(model, params))

    def _part(self, settled: Settled) -> int:
        """Which of a point's parts these subjects have."""
        return (settled.group or 0) if self.propagation.model.has_free_groups else 0

    def _site_units(self, point: WhitenedPoint) -> np.ndarray:
        """The variance of each row's site at a weight of 1 in the weighted problem."""
        spread, sample = self.propagation.model.spread, self.sample
        if spread is None:
            return np.full(sample.n_obs, point.noise_var * sample.scale**2)
        of_groups = point.noise_vars * (np.array([tie.noise for tie in spread.ties]) if spread.ties else 1)
        return of_groups[sample.rows.group] * sample.scale**2

    def _over_subjects(
        self, point: WhitenedPoint, function: Callable[[Settled], Result], tol: float | None = None
    ) -> Iterator[Result]:
        params, start = units.to_user(self, point), self.latest.sites

        def of_part(part: np.ndarray) -> Result:
            with np.errstate(all="ignore"):
                return function(self.propagation.settle(params, part, start, tol or self.tol))

        return self.propagation.map(of_part)

    def _blocks(self, settled: Settled, point: WhitenedPoint) -> SiteBlocks:
        frames = self.propagation.model.frames_of(units.local_frames(self, point), settled.group)
        return SiteBlocks.of(settled, units.mean_frame(self), frames, point.parts[self._part(settled)].layout)

    def _next_sites(self, settled: Settled) -> Sites:
        """The last sweep has already said where they would go."""
        return matching_sites(settled.cavity_mean, settled.tilted, self.propagation.unit)

    def at_rough_sites(self, point: WhitenedPoint) -> Problem | None:
        """The weighted problem there; None if the sites are not finite."""
        sites = Sites(*np.empty((2, self.sample.n_obs)))
        list(self._over_subjects(point, lambda own: own.write(self._next_sites(own), sites), 30 * LOOSE))
        if not np.isfinite(sites).all():
            return None
        self.latest.sites = sites
        return self._weighted(point, sites)

    def _propagate(self, point: WhitenedPoint) -> Propagated:
        n_obs, layout, size = self.sample.n_obs, point.layout, point.size
        columns = np.zeros((4 + layout.n_noise + layout.n_family, n_obs))
        sites, following, scores = Sites(*columns[:2]), Sites(*columns[2:4]), columns[4:].T
        # For a first step the weighted model's Hessian will do, unless the rows have parameters.
        whole = self.tol < LOOSE or self.propagation.model.response.has_noise_parameter

        def of_part(settled: Settled) -> tuple[float, Any, Any, bool, np.ndarray]:
            of_rows = *settled.sites, *self._next_sites(settled), *np.moveaxis(settled.tilted.score, -1, 0)
            at = point.places[self._part(settled)]
            scored = (
                columns[4 + entry - layout.response.start] for entry in at if entry >= layout.response.start
            )
            settled.write(of_rows, [*columns[:4], *scored])
            gradient, hessian = added_derivatives(self._blocks(settled, point)) if whole else (0.0, 0.0)
            return settled.heights.sum(), gradient, hessian, settled.converged, at

        height, slope, added, converged = 0.0, np.zeros(size), np.zeros((size, size)), True
        try:
            for own in self._over_subjects(point, of_part):
                height += own[0]
                slope[own[4]] += own[1]
                added[np.ix_(own[4], own[4])] += own[2]
                converged &= own[3]
        except np.linalg.LinAlgError:
            height = np.nan
        if not (np.isfinite(height) and np.isfinite(columns).all() and np.isfinite(added).all()):
            too_far = Expansion(point, np.inf, np.zeros(size), np.eye(size))  # the solver takes the step back
            return Propagated(too_far, sites, scores, slope, False, 0.0)
        weighted = self._weighted(point, sites).expand(point.with_family(None))
        normalizer = np.log(2 * np.pi * self._site_units(point)).sum()
        value, response = weighted.value - 2 * height - normalizer, layout.response
        gradient, hessian = map(layout.from_normal, (weighted.gradient, weighted.hessian))
        hessian[response], hessian[:, response] = 0, 0  # σ² acts through the sites alone
        if np.linalg.eigvalsh((hessian - 2 * added)[layout.mean_block])[0] <= 0:
            # Only a family that is not log-concave does this.
            added[layout.mean], added[:, layout.mean] = 0, 0
        hessian -= 2 * added
        gradient[response] = -2 * scores.sum(axis=0)
        gradient -= 2 * slope
        hessian[response, response] -= np.diag(gradient[response])
        return Propagated(
            Expansion(point, float(value), gradient, hessian), following, scores, slope, converged, self.tol
        )

    def _weighted(self, point: WhitenedPoint, sites: Sites) -> Problem:
        sample = self.sample
        value = (sites.value - sample.offset) / sample.scale
        weights = sites.precision * self._site_units(point)
        return self.on(sample.reweighted(value, weights))

    def corrected(self, point: WhitenedPoint, error: float) -> SiteProblem:
        """Exact at this point, with about this standard error in the log-likelihood."""
        added = self.propagated(point).added
        model, params = self.propagation.model, units.to_user(self, point)

        def of_part(settled: Settled) -> tuple:
            share = len(settled.real) / self.sample.n_subjects
            own, gradient = (
                response_parameters(model, model.params_of(params, settled.group)),
                np.zeros(point.size),
            )
            value, gradient[point.places[self._part(settled)]], variance = shortfall(
                model.response.family, self._blocks(settled, point), own, share * error**2
            )
            return value, gradient, variance

        parts = zip(*self._over_subjects(point, of_part), strict=True)
        value, gradient, variance = (np.sum(each, axis=0) for each in parts)
        at = Expansion(point, -2 * value, -2 * (gradient - added), np.zeros((len(gradient),) * 2))
        return replace(self, correction=Correction(at, self._parameters(point), float(np.sqrt(variance))))

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        """The weighted model's expected Hessian; in the rows' parameters, that from their scores."""
        found, response = self.propagated(point), point.layout.response
        weighted = self._weighted(point, found.sites).expected_hessian(point.with_family(None))
        hessian = point.layout.from_normal(weighted)
        hessian[response], hessian[:, response] = 0, 0
        squares = found.scores.T @ found.scores
        hessian[response, response] = 2 * (squares + np.diag(squares.diagonal() == 0))
        return hessian

    def subject_scores(self, point: WhitenedPoint) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        found, layout = self.propagated(point), point.layout
        in_response = np.zeros((self.sample.rows.n_owners, found.scores.shape[1]))
        np.add.at(in_response, self.sample.rows.owner, -2 * found.scores)
        for subjects, scores in self._weighted(point, found.sites).subject_scores(point.with_family(None)):
            yield subjects, np.hstack([scores[:, : layout.response.start], in_response[subjects]])


def first_sample(response: Response, rows: Rows, noise: Noise, cluster: Cluster, name: str) -> Sample:
    """`name` is for messages."""
    if not response.approximate:
        return standardize(rows, noise, cluster, name)
    first = rows
    if response.family is not None:
        value, precision = first_sites(response, measured(response, rows))
        if not (usable := np.isfinite(value) & np.isfinite(precision)).all():
            raise DataError(
                f"The family {response.family.name} gives no finite log-density or start for the value "
                f"{rows.value[usable.argmin()]:g} of {name}."
            )
        first = replace(rows, value=value, weights=precision)
    return replace(standardize(first, noise, cluster, name), measured=rows)


def sample_to_fit(model: Model, rows: Rows, cluster: Cluster) -> Sample:
    if model.response.approximate:
        return first_sample(model.response, rows, model.noise, cluster, "the response")
    return sample_under(model, rows, cluster)
