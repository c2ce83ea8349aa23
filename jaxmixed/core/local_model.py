"""A function of `Unknowns` to second order, in coordinates where its curvatures are of one size.

The coordinates are the free numbers, a lower triangular T for each covariance, and each log σ², with
Γ = F (diag(l) + T)(diag(l) + T)ᵀ Fᵀ. A maximum at a singular Γ is then an ordinary stationary point, and
rank k is T's first k columns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxmixed.core.params import Array
from jaxmixed.core.theta import Theta, moved_factor, theta_blocks
from jaxmixed.core.trust_region import FLAT
from jaxmixed.core.unknowns import Unknowns
from jaxmixed.core.vech import n_cov_params, vech_positions


@sequential_vmap  # batched LAPACK calls can deadlock
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def second_order(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """A function's value, gradient and Hessian, from one trace of it."""

    def gradient_at(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(theta)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_at, has_aux=True)(at)
    return value, gradient, hessian


class FactorChart(NamedTuple):
    free: Array
    frames: tuple[Array, ...]  # (m, m) for each covariance
    spreads: tuple[Array, ...]  # (rank,) for each
    noise_vars: Array
    scaling: Array  # from the argument z to (the free numbers, each T, each log σ²)

    @classmethod
    def at(cls, point: Unknowns, units: list[Array], ranks: tuple[int, ...]) -> FactorChart:
        """The chart at `point`. `units` are the standard deviations at which coefficients matter."""
        frames, spreads = [], []
        for cov, unit, rank in zip(point.covs, units, ranks, strict=True):
            variances, axes = _eigh(cov / unit / unit[:, None])
            variances, axes = jnp.maximum(variances[::-1], 0), axes[:, ::-1]
            frames.append(unit[:, None] * axes * jnp.sqrt(variances + 1))
            spreads.append(jnp.sqrt(variances / (variances + 1))[:rank])
        chart = cls(point.free, tuple(frames), tuple(spreads), point.noise_vars, None)
        return chart._replace(scaling=jnp.eye(chart.layout.size))

    @property
    def layout(self) -> Theta:
        n_covs = map(n_cov_params, map(len, self.frames), map(len, self.spreads))
        return theta_blocks(len(self.free), tuple(n_covs), len(self.noise_vars))

    @property
    def origin(self) -> Array:
        return jnp.zeros(len(self.scaling))

    def __call__(self, z: Array) -> Unknowns:
        step, layout, covs = self.scaling @ z, self.layout, []
        for frame, spread, block in zip(self.frames, self.spreads, layout.covs, strict=True):
            diagonal = jnp.pad(spread, (0, len(frame) - len(spread)))
            factor = frame @ moved_factor(diagonal, step[block], len(spread), jnp)
            covs.append(factor @ factor.T)
        noise_vars = self.noise_vars * jnp.exp(step[layout.noise])
        return Unknowns(self.free + step[layout.mean], tuple(covs), noise_vars)


class LocalModel(NamedTuple):
    """loss(chart(z)) ≈ value + size (gradient · y + curvatures · y² / 2), for z = directions @ y."""

    chart: FactorChart
    value: Array
    size: Array
    gradient: Array
    curvatures: Array  # rising
    directions: Array

    @classmethod
    def of(
        cls,
        loss: Callable[[Unknowns], Array],
        point: Unknowns,
        ranks: tuple[int, ...],
        noises: tuple[int, ...],
    ) -> LocalModel:
        """`ranks` and `noises` give each covariance's largest rank, and which σ² belongs with it."""
        value, gradient, hessian = second_order(lambda theta: loss(point.like(theta)), point.vector)
        chart = FactorChart.at(point, _units(point, noises, gradient, hessian), ranks)
        jacobian = jax.jacfwd(lambda z: chart(z).vector)(chart.origin)
        of_chart = jax.hessian(lambda z: gradient @ chart(z).vector)(chart.origin)
        gradient, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian + of_chart

        diagonal, layout = jnp.abs(hessian.diagonal()), chart.layout
        spreads = [
            block.start + vech_positions(len(cov)).diagonal()[:rank]
            for block, cov, rank in zip(layout.covs, point.covs, ranks, strict=True)
        ]
        size = jnp.median(diagonal[np.r_[(*spreads, layout.noise)]]) if spreads else 0.0
        size = jnp.where(size > 0, size, diagonal[layout.variances].max(initial=0))
        size = jnp.where(size > 0, size, 1.0)
        # Stiff variance directions are scaled down, but flat ones must not be scaled up to look real.
        scaling = jnp.diag(jnp.maximum(diagonal / size, 1) ** -0.5)
        scaling = scaling.at[layout.mean_block].set(_whitening(hessian[layout.mean_block] / size))
        curvatures, directions = _eigh(scaling.T @ hessian @ scaling / size)
        gradient = gradient @ scaling @ directions / size
        return cls(chart._replace(scaling=scaling), value, size, gradient, curvatures, directions)

    @property
    def gain(self) -> Array:
        """What a Newton step would take off the loss, over `size`."""
        return jnp.sum(self.gradient**2 / (jnp.abs(self.curvatures) + FLAT)) / 2

    def solve(self, right: Array) -> Array:
        """The Hessian's pseudo-inverse times `right`: nothing moves along flat directions."""
        inverse = jnp.where(self.curvatures > FLAT, 1 / self.curvatures, 0) / self.size
        return self.directions @ (inverse * (right @ self.directions))


def _units(point: Unknowns, noises: tuple[int, ...], gradient: Array, hessian: Array) -> list[Array]:
    """Each coefficient's unit. Curvature in Γ_jj falls as its fourth power, from that in log σ²."""
    layout, curvatures, found = point.layout, jnp.abs(hessian.diagonal()), []
    variances = point.noise_vars
    references = curvatures[layout.noise] * variances**2 + jnp.abs(gradient[layout.noise]) * variances
    for block, noise, rough in zip(layout.covs, noises, rough_units(point, noises), strict=True):
        units = (references[noise] / curvatures[block][vech_positions(len(rough)).diagonal()]) ** 0.25
        found.append(jnp.where(jnp.isfinite(units) & (units > 0), units, rough))
    return found


def rough_units(point: Unknowns, noises: tuple[int, ...]) -> list[Array]:
    return [
        jnp.sqrt(jnp.abs(cov.diagonal()) + point.noise_vars[noise])
        for cov, noise in zip(point.covs, noises, strict=True)
    ]


def _whitening(hessian: Array) -> Array:
    """A basis in which the curvatures are ±1, but for those that are only rounding, which stay flat."""
    if not hessian.size:
        return hessian
    diagonal = jnp.abs(hessian.diagonal())
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = _eigh(hessian * scale * scale[:, None])
    return scale[:, None] * vectors / jnp.sqrt(jnp.where(jnp.abs(values) > 1e-14, jnp.abs(values), 1))
