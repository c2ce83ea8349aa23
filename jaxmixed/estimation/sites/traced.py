"""Expectation propagation as one JAX function, for users to differentiate.

It takes a fixed number of sweeps from settled sites, so it is smooth, and its derivatives are those of its
own values. It needs no factor of a covariance, so that holds where one is singular too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.elimination import Elimination, on_right
from jaxmixed.core.params import Array
from jaxmixed.estimation.sites.moments import Measured, traced_tilted
from jaxmixed.estimation.sites.propagation import blended, cavity_of, matching_sites, site_heights
from jaxmixed.model.families import Family
from jaxmixed.model.rows import RowIndex, Rows, Sites

# The evidence is stationary in the sites, so its error is the square of theirs.
SWEEPS, SHARE = 8, 0.8
# Each padded shape is compiled for, so subjects whose sizes are within this factor share one.
MOST_PADDING = 8
# A gradient keeps every sweep's nodes. For more rows it computes them again, which takes longer to compile.
FEW_ROWS = 10_000


class Padded(NamedTuple):
    """Like subjects of one set of variances. Arrays are (subjects, length), or (subjects, slots, length)."""

    positions: Array  # among all rows
    real: Array
    design: Array  # (..., columns): the levels' designs, from the innermost outward


class TracedRows(NamedTuple):
    """A pytree of all that the sweeps need."""

    sets: tuple[tuple[Padded, ...], ...]  # for each set of variances
    places: Array  # where each row is, once all padded arrays are flattened and joined
    measured: Measured
    start: Sites
    unit: Array  # the variance of a typical site

    @classmethod
    def of(
        cls,
        rows: Rows,
        by_set: Sequence[np.ndarray],
        designs: Sequence[np.ndarray],
        measured: Measured,
        start: Sites,
        unit: float,
    ) -> TracedRows:
        """`by_set` has the rows of each set of variances, and `designs` each level's design at all rows."""
        joint = np.hstack(designs[::-1])
        sets = tuple(
            tuple(Padded(at, real, joint[at]) for at, real in _layouts(rows, np.unique(rows.owner[own])))
            for own in by_set
        )
        positions, real = (np.concatenate([g[k].ravel() for own in sets for g in own]) for k in range(2))
        places = np.flatnonzero(real)[np.argsort(positions[real])]
        return cls(sets, places, measured, start, np.float64(unit))


def _layouts(rows: Rows, subjects: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The `positions` and `real` of these subjects, in as few shapes as `MOST_PADDING` allows."""
    owners = np.arange(rows.n_subjects) if rows.owners is None else rows.owners
    curves, longest = RowIndex.of(owners, rows.n_owners), np.zeros(rows.n_owners, dtype=np.intp)
    np.maximum.at(longest, owners, rows.index.sizes)
    sizes = np.column_stack([curves.sizes, longest])[subjects]
    classes, found = np.floor(np.log(sizes.max(axis=0) / sizes) / np.log(MOST_PADDING + 1)), []
    for members in (subjects[(classes == each).all(axis=1)] for each in np.unique(classes, axis=0)):
        codes, filled = curves.positions(members, curves.sizes[members].max())
        positions, real = rows.index.positions(codes.ravel(), longest[members].max())
        shape = (len(members), -1) if rows.owners is None else (*codes.shape, -1)
        found.append((positions.reshape(shape), (real & filled.reshape(-1, 1)).reshape(shape)))
    return found


def log_evidence(
    family: Family | None, rows: TracedRows, mean: Array, covs: Sequence[Sequence[Array]], logs: Array
) -> Array:
    """The log-likelihood by expectation propagation.

    Args:
        mean: (rows,), F β.
        covs: For each set of variances, each level's covariance.
        logs: (parameters, rows): the logarithms of each row's σ², or of the family's parameters.
    """

    def sweep(sites: Sites, _: None) -> tuple[Sites, Array]:
        found = [
            _posterior(group, own, mean, sites)
            for groups, own in zip(rows.sets, covs, strict=True)
            for group in groups
        ]
        deviances, *moments = zip(*found, strict=True)
        centre, var = (jnp.concatenate(parts)[rows.places] for parts in moments)
        cavity = cavity_of(sites, centre, var)
        tilted = traced_tilted(family, rows.measured, cavity, (centre, sites.precision), logs, rows.unit)
        evidence = jnp.sum(site_heights(sites, cavity[0], tilted)) - sum(deviances) / 2
        return blended(sites, matching_sites(cavity[0], tilted, rows.unit), SHARE), evidence

    step = jax.checkpoint(sweep) if len(mean) > FEW_ROWS else sweep
    return jax.lax.scan(step, rows.start, length=SWEEPS)[1][-1]


def _posterior(group: Padded, covs: Sequence[Array], mean: Array, sites: Sites) -> tuple[Array, Array, Array]:
    """The weighted model's deviance without its constant, and the curves' flattened means and variances."""
    at, design = group.positions, group.design
    weighted = jnp.concatenate([design, (sites.value - mean)[at][..., None]], axis=-1)
    weighted *= (jnp.sqrt(sites.precision)[at] * group.real)[..., None]
    subjects = Elimination([*[None] * (len(covs) - 1), weighted], covs)
    rest, var = jnp.concatenate([design, jnp.zeros((*at.shape, 1))], axis=-1), jnp.zeros(at.shape)
    for step, coefficients in zip(subjects.steps[::-1], subjects.coefficients[::-1], strict=True):
        own, rest = jnp.split(rest, [len(step.cov)], axis=-1)
        var += jnp.sum(on_right(own, step.cov - step.coefficients(step.white_design) @ step.cov) * own, -1)
        rest -= on_right(own, coefficients)
    return subjects.log_det + subjects.products[0, 0], (mean[at] - rest[..., 0]).ravel(), var.ravel()
