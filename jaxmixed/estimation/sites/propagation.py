"""Expectation propagation: sites that give each row's curve the mean and variance that its likelihood would.

Given θ the subjects are independent, so each batch of them settles on its own. All is on the model's scale.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmixed.core.elimination import Elimination, namespace, on_right
from jaxmixed.core.linalg import without_zero_columns
from jaxmixed.core.params import Array
from jaxmixed.core.vech import vech_size
from jaxmixed.estimation.problem.nests import groups_of
from jaxmixed.estimation.sites.moments import (
    POINTS_PER_CALL,
    Measured,
    Tilted,
    misfit,
    tilted,
    tilted_columns,
)
from jaxmixed.model.families.family import first_estimates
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
# A subject with more rows is cut into blocks of few inner curves, whose few dimensions are sampled well.
ROWS_IN_A_BLOCK, CURVES_IN_A_BLOCK = 96, 6


def measured(response: Response, rows: Rows, precision: np.ndarray | None = None) -> Measured:
    """The rows as a likelihood of one row takes them. `precision` is that of normal noise."""
    side = np.zeros(len(rows.time)) if rows.censored is None else rows.censored
    if response.family is None or rows.size is None:
        return Measured(rows.value, np.ones(len(side)) if precision is None else precision, side, rows.value)
    return Measured(
        rows.value, rows.size, side, np.asarray(response.family.start(rows.value, rows.size), float)
    )


def first_sites(response: Response, rows: Measured, noise_var: float = 1.0) -> Sites:
    """The sites that each row suggests alone. A censored value starts as if it were at its limit."""
    if (family := response.family) is None:
        return Sites(rows.value, rows.size / noise_var)
    certain = rows.knee, np.zeros(len(rows.knee))
    precision = np.abs(tilted(family, rows, certain, certain, first_estimates(family), 1.0).precision)
    return Sites(rows.knee, np.maximum(precision, 1e-3 * np.nanmedian(precision)))


def cavity_of(sites: Sites, centre: Array, var: Array) -> tuple[Array, Array]:
    """The mean and variance of each row's curve without its site, from those with it."""
    cavity_var = var / namespace(var).maximum(1 - sites.precision * var, 1e-15)
    return centre - cavity_var * sites.precision * (sites.value - centre), cavity_var


def site_heights(sites: Sites, cavity_mean: Array, found: Tilted) -> Array:
    """A site's logarithm is its height − precision × (eta − value)² / 2."""
    widened = 1 + sites.precision * found.cavity_var
    apart = sites.precision * (sites.value - cavity_mean) ** 2 / widened
    return found.log_evidence + (namespace(widened).log(widened) + apart) / 2


def matching_sites(cavity_mean: Array, found: Tilted, unit: float) -> Sites:
    """The sites that match the tilted moments; where a likelihood is not log-concave, only the mean."""
    least = LEAST_PRECISION / unit + 1e-6 * found.slope**2
    precision = namespace(least).maximum(found.precision, least)
    return Sites(cavity_mean + found.slope * (found.cavity_var + 1 / precision), precision)


def blended(old: Sites, new: Sites, share: np.ndarray | float) -> Sites:
    precision = old.precision + share * (new.precision - old.precision)
    return Sites(old.value + share * new.precision / precision * (new.value - old.value), precision)


class Posterior(NamedTuple):
    """The curves at some subjects' rows, given their sites."""

    mean: np.ndarray  # (subjects, rows)
    loadings: list[np.ndarray]  # by level, (subjects, ..., length, k): on their unit's standard normals

    @classmethod
    def of(cls, mean: np.ndarray, loadings: np.ndarray, ranks: list[int], sites: Sites) -> Posterior:
        """The posterior for a prior with this mean and these loadings, whose last column is zeros."""
        root = np.sqrt(sites.precision).reshape(*loadings.shape[:-1], 1)
        rows = loadings * root
        rows[..., -1:] = root * (sites.value - mean).reshape(root.shape)
        subjects = Elimination([*[None] * (len(ranks) - 1), rows], factors=list(map(np.eye, ranks)))
        narrowed, moved = subjects.condition(loadings)
        return cls(mean - moved.reshape(mean.shape), narrowed)

    @property
    def variance(self) -> np.ndarray:
        return np.reshape(
            sum(np.einsum("...k,...k->...", own, own) for own in self.loadings), self.mean.shape
        )


@dataclass(frozen=True, eq=False)
class Settled:
    """Some subjects with their settled sites. Arrays are (subjects, rows), and padding has no precision."""

    positions: np.ndarray
    real: np.ndarray
    rows: Measured
    mean_design: np.ndarray  # (subjects, ..., length, q), with an axis of slots for inner curves
    random_designs: list[np.ndarray]  # likewise, of each level
    curves_in_a_block: int  # of `SiteBlocks`; it divides the number of slots
    sites: Sites
    posterior: Posterior
    cavity_mean: np.ndarray
    tilted: Tilted
    converged: bool
    group: int | None = None  # whose variances these subjects have

    def write(self, columns: Iterable[np.ndarray], into: Iterable[np.ndarray]) -> None:
        """Copies columns from this padded layout to that of the rows."""
        for own, whole in zip(columns, into, strict=True):
            whole[self.positions[self.real]] = own[self.real]

    @lazy
    def heights(self) -> np.ndarray:
        return site_heights(self.sites, self.cavity_mean, self.tilted)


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
    def parts(self) -> list[np.ndarray]:
        """Subjects' innermost units, in sets small enough for each row's derivatives in all of θ."""
        most_rows = NUMBERS_AT_ONCE // (
            self.model.mean.size + sum(vech_size(b.size) for b in self.model.bases) + 128
        )
        return [
            curves[start : start + step]
            for _, subjects in self.model.alike(self.rows)
            for _, curves in groups_of(self.rows, 1, subjects)
            for step in [
                max(1, most_rows // (curves[0].size * self.rows.index.sizes[curves[curves >= 0]].max()))
            ]
            for start in range(0, len(curves), step)
        ]

    def map(self, function: Callable[[np.ndarray], Result]) -> Iterator[Result]:
        """`function` of each part. Threads gain only when there are many."""
        return parallel_map(function, self.parts, threads=len(self.rows.time) > 50_000)

    def _padded(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """A part's row numbers, (subjects, ..., length); which are real; and the curves in a block."""
        length, slots = self.rows.index.sizes[curves[curves >= 0]].max(), curves[0].size
        most = int(np.clip(ROWS_IN_A_BLOCK // length, 2, CURVES_IN_A_BLOCK))
        n_blocks = 1 if slots * length <= ROWS_IN_A_BLOCK else -(-slots // most)
        if slots % n_blocks:
            curves = np.pad(curves, ((0, 0), (0, -slots % n_blocks)), constant_values=-1)
        positions, real = self.rows.index.positions(
            np.where(curves < 0, curves.max(), curves).ravel(), length
        )
        real = real.reshape(*curves.shape, length) & (curves >= 0)[..., None]
        return positions.reshape(real.shape), real, curves[0].size // n_blocks

    def settle(
        self, params: FactoredParams, part: np.ndarray, start: Sites, tol: float = TOLERANCE
    ) -> Settled:
        """A part with settled sites. A subject's move at once, by a share that falls as they turn back."""
        positions, real, curves_in_a_block = self._padded(part)
        own = self.rows.take(positions)
        group = None if self.model.spread is None else int(self.rows.owner_groups[own.owner[real][0]])
        params = self.model.params_of(params, group)
        factors = [without_zero_columns(factor) for factor in params.factors]
        design = self.model.mean(own.time, own.covariates)
        random = [basis(own.time) for basis in self.model.bases]
        loadings = [on_right(*pair) for pair in zip(random, factors, strict=True)]
        prior = np.concatenate([*loadings[::-1], np.zeros((*real.shape, 1))], -1)
        ranks = [f.shape[1] for f in factors]
        mean, positions, real = (
            each.reshape(len(part), -1) for each in (design @ params.mean_coef, positions, real)
        )
        rows = Measured(*(column[positions] for column in self.measured))
        sites = Sites(start.value[positions], start.precision[positions] * real)
        p = len(parameters := response_parameters(self.model, params))
        cavity_mean, found = np.zeros(real.shape), np.zeros((Tilted.length(p), *real.shape))
        active, share, before = np.arange(len(real)), np.ones(len(real)), None
        for sweep in range(MAX_SWEEPS):
            old, seen = Sites(sites.value[active], sites.precision[active]), real[active]
            posterior = Posterior.of(mean[active], prior[active], ranks, old)
            centre, var = posterior.mean, posterior.variance
            cavity, cavity_var = cavity_of(old, centre, var)
            at = np.nonzero(seen)
            of_rows = tilted_columns(
                self.model.response.family,
                Measured(*(column[active][at] for column in rows)),
                (cavity[at], cavity_var[at]),
                (centre[at], old.precision[at]),
                parameters,
                self.unit,
            )
            cavity_mean[active], found[:, active[at[0]], at[1]] = cavity, of_rows
            new = matching_sites(cavity, Tilted.of(found[:, active], p), self.unit)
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
            positions, real, rows, design, random, curves_in_a_block, sites,
            Posterior.of(mean, prior, ranks, sites), cavity_mean, Tilted.of(found, p),
            bool(np.abs(steps).max() <= tol), group,
        )  # fmt: skip

    def _steps(self, old: Sites, new: Sites, centre: np.ndarray, var: np.ndarray) -> np.ndarray:
        """The sites' changes in standard deviations: the curve's and their own, as β follows them too."""
        scale = var + 1 / (old.precision + 1 / self.unit)
        moved = new.precision * (new.value - centre) - old.precision * (old.value - centre)
        return np.hstack([moved * np.sqrt(scale), (new.precision - old.precision) * scale])


@serial_blas()
def sites_of(model: Model, params: FactoredParams, rows: Rows) -> Sites:
    """The settled sites of rows that have none yet, such as a history."""
    propagation = Propagation.of(model, rows, params.noise_var)
    sites = Sites(*np.empty((2, len(rows.time))))

    def fill(part: np.ndarray) -> None:
        settled = propagation.settle(params, part, propagation.first)
        settled.write(settled.sites, sites)

    list(propagation.map(fill))
    return sites


def log_densities(model: Model, params: FactoredParams, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """The log-density of each row, if its curve is `eta` there."""
    precision = params.noise_var / model.noise_variance(params, rows) * np.ones(len(eta))
    own = measured(model.response, rows, precision)
    etas = np.broadcast_to(eta[:, None], (len(eta), POINTS_PER_CALL))
    at = misfit(model.response.family, own, (eta, 0 * eta, 0 * eta), response_parameters(model, params))
    return at(etas)[0][:, 0]


def response_parameters(model: Model, params: FactoredParams) -> tuple[float, ...]:
    """The positive parameters of a row's likelihood: σ², or the family's."""
    if model.response.family is None:
        return (params.noise_var,)
    return params.family or first_estimates(model.response.family)


def stood_in(model: Model, params: FactoredParams, rows: Rows, sites: Sites | None = None) -> Rows:
    """Rows that the weighted normal model can take, in place of measured ones."""
    if not model.response.approximate:
        return rows
    sites = sites_of(model, params, rows) if sites is None else sites
    weights = sites.precision * model.noise_variance(params, replace(rows, weights=None))
    return replace(rows, value=sites.value, weights=weights, measured=rows)
