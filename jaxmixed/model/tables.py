"""Bases and designs as a few small arrays, which a device evaluates at its own rows.

Domains, knots, sizes and derivatives are data here, so one compilation serves every basis of a kind.
Functions are on the first axis of a result, and those added as padding are zero.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.params import Array


def _horner(coefficients: Array, at: Array) -> Array:
    total = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * at + coefficients[power]
    return total


class Pieces(NamedTuple):
    """A polynomial on each piece, in the distance from its middle over its length."""

    starts: Array  # (pieces − 1,): the first time of each piece after the first; infinite for padding
    middles: Array  # (pieces,)
    lengths: Array
    coefficients: Array  # (degree + 1, size, pieces)

    def __call__(self, times: Array) -> Array:
        piece = jnp.sum(times >= self.starts[:, None], axis=0, dtype=jnp.int32)
        middle, length, *coefficients = (
            jnp.take(array, piece, axis=-1, mode="clip")
            for array in (self.middles, self.lengths, *self.coefficients)
        )
        return _horner(coefficients, (times - middle) / length)


class Waves(NamedTuple):
    low: Array
    amplitudes: Array  # (size, 1), as are the others
    frequencies: Array
    phases: Array

    def __call__(self, times: Array) -> Array:
        return self.amplitudes * jnp.cos((times - self.low) * self.frequencies + self.phases)


class Bumps(NamedTuple):
    """A polynomial in the standardized distance from each centre, times the normal density's shape."""

    low: Array
    centres: Array  # (size, 1), in standard deviations from `low`
    inverse_sds: Array  # (size, 1); zero for a constant
    coefficients: Array  # (powers, size, 1)

    def __call__(self, times: Array) -> Array:
        distance = (times - self.low) * self.inverse_sds - self.centres
        return _horner(self.coefficients, distance) * jnp.exp(-(distance**2) / 2)


class BasisTable(NamedTuple):
    functions: Pieces | Waves | Bumps
    cycle: Array | None  # its start and its length, if the basis is periodic

    def __call__(self, times: Array) -> Array:
        """(size, ...) for times (...)."""
        if self.cycle is not None:
            low, width = self.cycle
            times = times - width * jnp.floor((times - low) / width)
        return self.functions(times.ravel()).reshape(-1, *times.shape)


class Products(NamedTuple):
    """Each column of a design as one of [functions, in force, 0] times one of [1, covariates]."""

    function: Array  # (columns,)
    covariate: Array  # (columns,)
    in_force: Array  # (size + 1,): coefficients of [functions, 1] in what multiplies the constant columns


class DesignTable(NamedTuple):
    basis: BasisTable
    products: Products | None = None  # None for the basis alone

    def __call__(self, times: Array, covariates: Array | None) -> Array:
        """(columns, ...) for times (...) and encoded covariates (v + c, ...)."""
        curve = self.basis(times)
        if self.products is None or covariates is None:
            return curve
        function, covariate, in_force = self.products
        ones = jnp.ones((1, *times.shape))
        onset = jnp.tensordot(in_force[:-1], curve, 1) + in_force[-1] * ones
        functions, factors = jnp.concatenate([curve, onset, 0 * ones]), jnp.concatenate([ones, covariates])
        return jnp.take(functions, function, 0, mode="clip") * jnp.take(factors, covariate, 0, mode="clip")


def padded_to(array: np.ndarray, *shape: int, value: float = 0.0) -> np.ndarray:
    padded = np.full(shape, value, dtype=array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
