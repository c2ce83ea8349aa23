"""Expectation propagation: sites that give each row's curve the mean and variance that its likelihood would.

Given θ the subjects are independent, so each batch of them settles on its own. All is on the model's scale.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmixed.core.linalg import lower_inverse
from jaxmixed.estimation.sites.moments import POINTS_PER_CALL, Measured, Tilted, misfit, tilted
from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.response import Response
from jaxmixed.model.rows import Rows, Sites
from jaxmixed.runtime.lazy import lazy
from jaxmixed.runtime.threads import parallel_map, serial_blas

Result = TypeVar("Result")

TOLERANCE = 1e-6  # in the change of a site, in standard deviations
MAX_SWEEPS = 200
# The weighted model needs positive precisions, and this one is as good as none beside a typical site's.
LEAST_PRECISION = 1e-8
NUMBERS_AT_ONCE = 1 << 21


def measured(response: Response, rows: Rows, precision: np.ndarray | None = None) -> Measured:
    """`precision` is that of normal noise."""
    side = np.zeros(len(rows.time)) if rows.censored is None else rows.censored
    if response.family is None or rows.size is None:
        return Measured(rows.value, np.ones(len(side)) if precision is None else precision, side, rows.value)
    return Measured(
        rows.value, rows.size, side, np.asarray(response.family.start(rows.value, rows.size), float)
    )


def first_sites(response: Response, rows: Measured, noise_var: float = 1.0) -> Sites:
    """From each row alone. A censored value starts as if it were at its limit."""
    if (family := response.family) is None:
        return Sites(rows.value, rows.size / noise_var)
    certain = rows.knee, np.zeros(len(rows.knee))
    precision = np.abs(tilted(family, rows, certain, certain, family.dispersion or 1.0, 1.0).precision)
    return Sites(rows.knee, np.maximum(precision, 1e-3 * np.nanmedian(precision)))


def matching_sites(cavity_mean: np.ndarray, found: Tilted, unit: float) -> Sites:
    """Where the likelihood is not log-concave, a site can match only the mean."""
    precision = np.maximum(found.precision, LEAST_PRECISION / unit + 1e-6 * found.slope**2)
    return Sites(cavity_mean + found.slope * (found.cavity_var + 1 / precision), precision)


def blended(old: Sites, new: Sites, share: np.ndarray | float) -> Sites:
    precision = old.precision + share * (new.precision - old.precision)
    return Sites(old.value + share * new.precision / precision * (new.value - old.value), precision)


class Posterior(NamedTuple):
    """A subject's curve at its rows is mean + loadings @ x, for a standard normal x."""

    mean: np.ndarray  # (subjects, length)
    loadings: np.ndarray  # (subjects, length, k)
    root: np.ndarray  # (subjects, k, k): the prior's loadings times this are those

    @classmethod
    def of(cls, mean: np.ndarray, loadings: np.ndarray, sites: Sites) -> Posterior:
        weighted = loadings.mT * sites.precision[:, None]
        root = lower_inverse(np.linalg.cholesky(weighted @ loadings + np.eye(loadings.shape[2]))).mT
        narrowed = loadings @ root
        pull = (sites.precision * (sites.value - mean))[:, None] @ narrowed
        return cls(mean + (narrowed @ pull.mT)[..., 0], narrowed, root)


@dataclass(frozen=True, eq=False)
class Settled:
    """Some subjects, padded to one length. Padding has no precision."""

    positions: np.ndarray
    real: np.ndarray
    rows: Measured
    mean_design: np.ndarray
    random_design: np.ndarray
    sites: Sites
    posterior: Posterior
    cavity_mean: np.ndarray
    tilted: Tilted
    converged: bool

    def write(self, columns: Iterable[np.ndarray], into: Iterable[np.ndarray]) -> None:
        """From this padded layout to that of the rows."""
        for own, whole in zip(columns, into, strict=True):
            whole[self.positions[self.real]] = own[self.real]

    @lazy
    def heights(self) -> np.ndarray:
        """A site's logarithm is its height − precision × (eta − value)² / 2."""
        (value, precision), widened = self.sites, 1 + self.sites.precision * self.tilted.cavity_var
        apart = precision * (value - self.cavity_mean) ** 2 / widened
        return self.tilted.log_evidence + (np.log(widened) + apart) / 2


@dataclass(frozen=True, eq=False)
class Propagation:
    model: Model
    rows: Rows
    measured: Measured
    first: Sites
    unit: float  # the variance of a typical site

    @classmethod
    def of(cls, model: Model, rows: Rows, noise_var: float) -> Propagation:
        own = measured(model.response, rows, model.noise.precision(rows))
        first = first_sites(model.response, own, noise_var)
        return cls(model, rows, own, first, float(np.exp(-np.mean(np.log(first.precision)))))

    @lazy
    def parts(self) -> list[tuple[np.ndarray, int]]:
        """Small enough for a derivative in each parameter at each row."""
        index, m = self.rows.index, self.model.random.size
        most_rows = NUMBERS_AT_ONCE // (self.model.mean.size + m * (m + 1) // 2 + 128)
        return [
            (subjects[start : start + step], length)
            for subjects, length in index.similar_lengths(np.flatnonzero(index.sizes))
            for step in [max(1, most_rows // length)]
            for start in range(0, len(subjects), step)
        ]

    def map(self, function: Callable[[tuple[np.ndarray, int]], Result]) -> Iterator[Result]:
        """Over the parts. Threads gain only when there are many."""
        return parallel_map(function, self.parts, threads=len(self.rows.time) > 50_000)

    def settle(
        self, params: FactoredParams, part: tuple[np.ndarray, int], start: Sites, tol: float = TOLERANCE
    ) -> Settled:
        """All of a subject's sites move at once, by a share that falls when their steps turn back."""
        positions, real = self.rows.index.positions(*part)
        own, rows = self.rows.take(positions), Measured(*(column[positions] for column in self.measured))
        design, random = self.model.mean(own.time, own.covariates), self.model.random(own.time)
        factor = params.cov_factor[:, : max(1, int(params.cov_factor.any(axis=0).sum()))]
        mean, loadings = design @ params.mean_coef, random @ factor
        sites = Sites(start.value[positions], start.precision[positions] * real)
        cavity_mean, found = np.zeros(real.shape), np.zeros((len(Tilted._fields), *real.shape))
        active, share, before = np.arange(len(real)), np.ones(len(real)), None
        for sweep in range(MAX_SWEEPS):
            old, seen = Sites(sites.value[active], sites.precision[active]), real[active]
            centre, narrowed, _ = Posterior.of(mean[active], loadings[active], old)
            var = np.einsum("srk,srk->sr", narrowed, narrowed)
            cavity_var = var / np.maximum(1 - old.precision * var, 1e-15)
            cavity = centre - cavity_var * old.precision * (old.value - centre)
            at = np.nonzero(seen)
            of_rows = tilted(
                self.model.response.family,
                Measured(*(column[active][at] for column in rows)),
                (cavity[at], cavity_var[at]),
                (centre[at], old.precision[at]),
                dispersion_of(self.model, params),
                self.unit,
            )
            cavity_mean[active], found[:, active[at[0]], at[1]] = cavity, of_rows
            new = matching_sites(cavity, Tilted(*found[:, active]), self.unit)
            steps = self._steps(old, new, centre, var) * np.tile(seen, 2)
            moving = np.abs(steps).max(axis=1) > tol
            if not moving.any() or sweep == MAX_SWEEPS - 1 or not np.isfinite(steps).all():
                break
            if before is not None:
                kept = np.sum(steps * before, axis=1) / np.sum(before**2, axis=1)
                share = np.clip(share / np.maximum(1 - kept, 0.5), 0.05, 1)
            value, precision = blended(old, new, share[:, None])
            active, share, before = active[moving], share[moving], steps[moving]
            sites.value[active], sites.precision[active] = value[moving], (precision * seen)[moving]
        return Settled(
            positions, real, rows, design, random, sites, Posterior.of(mean, loadings, sites),
            cavity_mean, Tilted(*found), bool(np.abs(steps).max() <= tol),
        )  # fmt: skip

    def _steps(self, old: Sites, new: Sites, centre: np.ndarray, var: np.ndarray) -> np.ndarray:
        """A site matters to β even where the curve has no variance, so its own counts too."""
        scale = var + 1 / (old.precision + 1 / self.unit)
        pull = new.precision * (new.value - centre) - old.precision * (old.value - centre)
        return np.hstack([pull * np.sqrt(scale), (new.precision - old.precision) * scale])


@serial_blas()
def sites_of(model: Model, params: FactoredParams, rows: Rows) -> Sites:
    """For rows that have no sites yet, such as a history."""
    propagation = Propagation.of(model, rows, params.noise_var)
    sites = Sites(*np.empty((2, len(rows.time))))

    def fill(part: tuple[np.ndarray, int]) -> None:
        settled = propagation.settle(params, part, propagation.first)
        settled.write(settled.sites, sites)

    list(propagation.map(fill))
    return sites


def log_densities(model: Model, params: FactoredParams, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Of each row, if its subject's curve is `eta` there."""
    own = measured(model.response, rows, model.noise.precision(rows))
    etas = np.broadcast_to(eta[:, None], (len(eta), POINTS_PER_CALL))
    at = misfit(model.response.family, own, (eta, 0 * eta, 0 * eta), dispersion_of(model, params))
    return at(etas)[0][:, 0]


def dispersion_of(model: Model, params: FactoredParams) -> float:
    return params.noise_var if model.response.family is None else params.dispersion


def stood_in(model: Model, params: FactoredParams, rows: Rows, sites: Sites | None = None) -> Rows:
    """Rows that the weighted normal model can take, in place of measured ones."""
    if not model.response.approximate:
        return rows
    sites = sites_of(model, params, rows) if sites is None else sites
    shape = model.noise.precision(replace(rows, weights=None))
    weights = sites.precision * params.noise_var / (1.0 if shape is None else shape)
    return replace(rows, value=sites.value, weights=weights, measured=rows)
