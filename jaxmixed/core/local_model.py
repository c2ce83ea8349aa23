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
from jaxmixed.core.theta import theta_layout
from jaxmixed.core.vech import n_cov_params, vech_indices, vech_positions

# Scaled curvature below this is a flat direction: an entry of Γ that the objective does not see.
FLAT = 1e-10


@sequential_vmap  # batched LAPACK calls can deadlock
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


class FactorChart(NamedTuple):
    mean_coef: Array
    frame: Array  # (m, m)
    spread: Array  # (rank,)
    noise_var: Array
    scaling: Array  # from the argument z to (β, T, log σ²)

    @classmethod
    def at(cls, params: Params, units: Array, rank: int) -> FactorChart:
        """`units` (m,) are the standard deviations at which the random coefficients begin to matter."""
        variances, axes = _eigh(params.random_cov / units / units[:, None])
        variances, axes = jnp.maximum(variances[::-1], 0), axes[:, ::-1]
        frame = units[:, None] * axes * jnp.sqrt(variances + 1)
        size = theta_layout(len(params.mean_coef)).size(n_cov_params(len(units), rank))
        spread = jnp.sqrt(variances / (variances + 1))[:rank]
        return cls(params.mean_coef, frame, spread, params.noise_var, jnp.eye(size))

    @property
    def origin(self) -> Array:
        return jnp.zeros(len(self.scaling))

    def __call__(self, z: Array) -> Params:
        step, layout, m = self.scaling @ z, theta_layout(len(self.mean_coef)), len(self.frame)
        column, row = (index[: layout.n_cov(len(z))] for index in vech_indices(m))
        factor = self.frame @ (np.eye(m, len(self.spread)) * self.spread[None]).at[row, column].add(
            step[layout.cov]
        )
        return Params(
            self.mean_coef + step[layout.mean],
            factor @ factor.T,
            self.noise_var * jnp.exp(step[layout.noise]),
        )


class LocalModel(NamedTuple):
    """loss(chart(z)) ≈ value + size (slopes · y + curvatures · y² / 2), for z = directions @ y."""

    chart: FactorChart
    value: Array
    size: Array
    slopes: Array
    curvatures: Array  # rising
    directions: Array

    @classmethod
    def of(cls, loss: Callable[[Params], Array], params: Params, rank: int) -> LocalModel:
        layout, m = theta_layout(len(params.mean_coef)), len(params.random_cov)

        def slope(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(lambda at: loss(from_vector(at, m)))(theta)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(to_vector(params))
        chart = FactorChart.at(params, _units(params, gradient, hessian), rank)
        tangents = jax.jacfwd(lambda z: to_vector(chart(z)))(chart.origin)
        bend = jax.hessian(lambda z: gradient @ to_vector(chart(z)))(chart.origin)
        gradient, hessian = gradient @ tangents, tangents.T @ hessian @ tangents + bend

        diagonal = jnp.abs(hessian.diagonal())
        size = jnp.median(
            diagonal[np.append(layout.cov.start + vech_positions(m).diagonal()[:rank], layout.noise)]
        )
        size = jnp.where(size > 0, size, jnp.maximum(diagonal[layout.variances].max(), 1e-300))
        # Stiff variance directions are scaled down, but flat ones must not be scaled up to look real.
        scaling = jnp.diag(jnp.maximum(diagonal / size, 1) ** -0.5)
        scaling = scaling.at[layout.mean_block].set(_whitening(hessian[layout.mean_block] / size))
        curvatures, directions = _eigh(scaling.T @ hessian @ scaling / size)
        slopes = gradient @ scaling @ directions / size
        return cls(chart._replace(scaling=scaling), value, size, slopes, curvatures, directions)

    @property
    def gain(self) -> Array:
        """What a Newton step would take off the loss, over `size`."""
        return jnp.sum(self.slopes**2 / (jnp.abs(self.curvatures) + FLAT)) / 2

    def solve(self, gradient: Array) -> Array:
        """The Hessian's pseudo-inverse times `gradient`: nothing moves along flat directions."""
        inverse = jnp.where(self.curvatures > FLAT, 1 / self.curvatures, 0) / self.size
        return self.directions @ (inverse * (gradient @ self.directions))


def _units(params: Params, gradient: Array, hessian: Array) -> Array:
    """Curvature in Γ_jj falls as the fourth power of that unit; the one in log σ² gives the constant."""
    layout = theta_layout(len(params.mean_coef))
    entries = layout.cov.start + vech_positions(len(params.random_cov)).diagonal()
    reference = (
        jnp.abs(hessian[layout.noise_block]) * params.noise_var**2
        + jnp.abs(gradient[layout.noise]) * params.noise_var
    )
    units = (reference / jnp.abs(hessian[entries, entries])) ** 0.25
    return jnp.where(jnp.isfinite(units) & (units > 0), units, rough_units(params))


def rough_units(params: Params) -> Array:
    return jnp.sqrt(jnp.abs(params.random_cov.diagonal()) + params.noise_var)


def _whitening(hessian: Array) -> Array:
    diagonal = jnp.abs(hessian.diagonal())
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = _eigh(hessian * scale * scale[:, None])
    return scale[:, None] * vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-14))
