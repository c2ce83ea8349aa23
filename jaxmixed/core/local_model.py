"""A function of Params to second order, in coordinates where its curvatures are of one size.

The coordinates are (β, T, log σ²) with Γ = F (diag(l) + T)(diag(l) + T)ᵀ Fᵀ for a lower triangular T. A
maximum at a singular Γ is then an ordinary stationary point, and rank k is T's first k columns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxmixed.core.params import Array, Params, from_vector, to_vector
from jaxmixed.core.theta import Theta, moved_factor, theta_blocks
from jaxmixed.core.trust_region import FLAT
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
    mean_coef: Array
    frame: Array  # (m, m)
    spread: Array  # (rank,)
    noise_var: Array
    scaling: Array  # from the argument z to (β, T, log σ²)

    @classmethod
    def at(cls, params: Params, units: Array, rank: int) -> FactorChart:
        """The chart at `params`. `units` are the standard deviations at which coefficients matter."""
        variances, axes = _eigh(params.random_cov / units / units[:, None])
        variances, axes = jnp.maximum(variances[::-1], 0), axes[:, ::-1]
        frame = units[:, None] * axes * jnp.sqrt(variances + 1)
        size = _blocks(params, rank).size
        spread = jnp.sqrt(variances / (variances + 1))[:rank]
        return cls(params.mean_coef, frame, spread, params.noise_var, jnp.eye(size))

    @property
    def origin(self) -> Array:
        return jnp.zeros(len(self.scaling))

    def __call__(self, z: Array) -> Params:
        step, m, rank = self.scaling @ z, len(self.frame), len(self.spread)
        layout = theta_blocks(len(self.mean_coef), (n_cov_params(m, rank),))
        factor = self.frame @ moved_factor(jnp.pad(self.spread, (0, m - rank)), step[layout.cov], rank, jnp)
        return Params(
            self.mean_coef + step[layout.mean],
            factor @ factor.T,
            self.noise_var * jnp.exp(step[layout.noise.start]),
        )


class LocalModel(NamedTuple):
    """loss(chart(z)) ≈ value + size (gradient · y + curvatures · y² / 2), for z = directions @ y."""

    chart: FactorChart
    value: Array
    size: Array
    gradient: Array
    curvatures: Array  # rising
    directions: Array

    @classmethod
    def of(cls, loss: Callable[[Params], Array], params: Params, rank: int) -> LocalModel:
        layout, m = _blocks(params, rank), len(params.random_cov)

        value, gradient, hessian = second_order(lambda theta: loss(from_vector(theta, m)), to_vector(params))
        chart = FactorChart.at(params, _units(params, gradient, hessian), rank)
        jacobian = jax.jacfwd(lambda z: to_vector(chart(z)))(chart.origin)
        of_chart = jax.hessian(lambda z: gradient @ to_vector(chart(z)))(chart.origin)
        gradient, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian + of_chart

        diagonal = jnp.abs(hessian.diagonal())
        size = jnp.median(
            diagonal[np.append(layout.cov.start + vech_positions(m).diagonal()[:rank], layout.noise.start)]
        )
        size = jnp.where(size > 0, size, jnp.maximum(diagonal[layout.variances].max(), 1e-300))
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


def _blocks(params: Params, rank: int) -> Theta:
    return theta_blocks(len(params.mean_coef), (n_cov_params(len(params.random_cov), rank),))


def _units(params: Params, gradient: Array, hessian: Array) -> Array:
    """Each coefficient's unit. Curvature in Γ_jj falls as its fourth power, from that in log σ²."""
    layout = _blocks(params, m := len(params.random_cov))
    entries, noise = layout.cov.start + vech_positions(m).diagonal(), layout.noise.start
    noise_var = params.noise_var
    reference = jnp.abs(hessian[noise, noise]) * noise_var**2 + jnp.abs(gradient[noise]) * noise_var
    units = (reference / jnp.abs(hessian[entries, entries])) ** 0.25
    return jnp.where(jnp.isfinite(units) & (units > 0), units, rough_units(params))


def rough_units(params: Params) -> Array:
    return jnp.sqrt(jnp.abs(params.random_cov.diagonal()) + params.noise_var)


def _whitening(hessian: Array) -> Array:
    diagonal = jnp.abs(hessian.diagonal())
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = _eigh(hessian * scale * scale[:, None])
    return scale[:, None] * vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-14))
