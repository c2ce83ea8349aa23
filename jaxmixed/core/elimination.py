"""The elimination of random coefficients, innermost level first, for NumPy or JAX arrays.

In units of the noise, a subject's rows have the covariance W = I + Σ Z_u Γ_l Z_uᵀ, summed over the units u of
every level l. Level 0 is the subjects, and V_l is W with only level l and those inside it. Each step
multiplies the remaining columns by a root of its inverse covariance, so no signal is squared and subtracted.

An array of level l has one leading axis for each level down to l: (subjects, slots, ...). A slot without a
unit holds zeros, which change nothing. Columns run from the innermost design outward, and then come any
further ones C, such as the mean's design and the values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmixed.core.elementwise import inverse_factor, orthonormal_basis
from jaxmixed.core.linalg import lower_inverse
from jaxmixed.core.params import Array
from jaxmixed.runtime.lazy import lazy

# A unit with at most this many more rows than coefficients is quicker to eliminate in the space of its rows.
SPARE_ROWS = 4
# Loadings beyond this many standard deviations of the noise would cost Cholesky's way digits that QR keeps.
# Compiled code cannot look, and always takes QR.
LARGE = 300.0


def namespace(array: Array) -> Any:
    """The module numpy or jax.numpy, whichever the array belongs to."""
    return array.__array_namespace__()


def on_right(stack: Array, matrix: Array) -> Array:
    """stack @ matrix, where each of `matrix` may serve a whole unit of a level above, or all units."""
    rows = stack.reshape(*matrix.shape[:-2], math.prod(stack.shape[matrix.ndim - 2 : -1]), stack.shape[-1])
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[-1])


def _inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ for each (I + matrix) = L Lᵀ, and the sum of the log-determinants."""
    xp, size = namespace(matrix), matrix.shape[-1]
    stack = (matrix + np.eye(size)).reshape(-1, size, size)
    if xp is np:
        lower = np.linalg.cholesky(stack)
        return lower_inverse(lower).reshape(matrix.shape), 2 * np.log(lower.diagonal(0, 1, 2)).sum()
    pivots, inverse = inverse_factor(xp.moveaxis(stack, 0, -1))
    return xp.moveaxis(inverse / xp.sqrt(pivots)[:, None], -1, 0).reshape(matrix.shape), xp.log(pivots).sum()


def _orthonormal(design: Array) -> Array:
    """Q of each QR decomposition."""
    return np.linalg.qr(design)[0] if namespace(design) is np else orthonormal_basis(design)


class Step:
    """The elimination of one level: for each unit, a root H with Hᵀ H = (I + Z Γ Zᵀ)⁻¹.

    For few rows, H is the triangular matrix `half`. For many, H C stacks C − Q Qᵀ C on `half` Qᵀ C, where Q
    is `basis`. With a factor of Γ those are the residuals and coefficients of penalized least squares.
    Without one Q is orthonormal, which costs more but is smooth in Γ itself, also where that is singular.
    """

    def __init__(self, design: Array, cov: Array, factor: Array | None, spare_rows: int = SPARE_ROWS) -> None:
        self.design, self.cov, self.factor, self.basis = design, cov, factor, None
        many = design.shape[-2] > (cov if factor is None else factor).shape[-1] + spare_rows
        if factor is None:
            if many:
                self.basis = _orthonormal(design)
                design = self.basis.mT @ design
            self.half, self.log_det = _inverse_cholesky(on_right(design, cov) @ design.mT)
            return
        on_host = namespace(design) is np
        whitened = on_host and np.array_equal(factor, np.eye(len(factor)))
        self.loadings = loadings = design if whitened else on_right(design, factor)
        if not on_host or max(loadings.max(initial=0), -loadings.min(initial=0)) > LARGE:
            xp, k = namespace(design), loadings.shape[-1]
            prior = xp.broadcast_to(xp.eye(k), (*loadings.shape[:-2], k, k))
            both = _orthonormal(xp.concatenate([prior, loadings], axis=-2))
            self.half, self.basis = both[..., :k, :], both[..., k:, :]
            self.log_det = -2 * xp.log(xp.abs(self.half.diagonal(0, -2, -1))).sum()
        elif many:
            inverse, self.log_det = _inverse_cholesky(loadings.mT @ loadings)
            self.half, self.basis = inverse.mT, loadings @ inverse.mT
        else:
            self.half, self.log_det = _inverse_cholesky(loadings @ loadings.mT)

    def whiten(self, columns: Array) -> Array:
        """H times the columns: rows whose cross-products are those of the columns under the inverse."""
        if self.basis is None:
            return self.half @ columns
        inside, rows = self.basis.mT @ columns, columns.shape[-2]
        if namespace(inside) is not np:
            return namespace(inside).concatenate([columns - self.basis @ inside, self.half @ inside], axis=-2)
        white = np.concatenate([self.basis, self.half], axis=-2) @ inside  # the same, in one large array
        np.subtract(columns, white[..., :rows, :], out=white[..., :rows, :])
        return white

    def solve(self, columns: Array) -> Array:
        """The inverse times the columns. It needs a factor."""
        if self.basis is None:
            return self.half.mT @ (self.half @ columns)
        return columns - self.basis @ (self.basis.mT @ columns)

    def inverse_diagonal(self) -> Array:
        """The diagonal of the inverse, which is 1 less each row's leverage. It needs a factor."""
        if self.basis is None:
            return namespace(self.half).einsum("...kr,...kr->...r", self.half, self.half)
        return 1 - namespace(self.basis).einsum("...rk,...rk->...r", self.basis, self.basis)

    def explained(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of the columns that a unit's curve follows, and each row's leverage. It needs a factor.

        Both keep their digits in a row of almost no weight, which `solve` and `inverse_diagonal` would not.
        """
        if self.basis is not None:
            return self.basis @ (self.basis.mT @ columns), np.einsum("...k,...k", self.basis, self.basis)
        inverse = self.half.mT @ self.half
        followed = inverse.diagonal(0, -2, -1)[..., None] < 0.5
        smoother = np.where(
            followed, np.eye(inverse.shape[-1]) - inverse, self.loadings @ self.loadings.mT @ inverse
        )
        return smoother @ columns, smoother.diagonal(0, -2, -1).clip(0)

    @lazy
    def white_design(self) -> Array:
        return self.whiten(self.design)

    @lazy
    def posterior_root(self) -> Array:
        """A factor of the covariance of a unit's coefficients, given its rows and the levels above."""
        if self.basis is None:
            return self.factor @ _inverse_cholesky(self.loadings.mT @ self.loadings)[0].mT
        return self.factor @ self.half

    def coefficients(self, white: Array) -> Array:
        """The posterior mean of a unit's coefficients, with each whitened column in turn as the values."""
        if self.factor is None:
            return self.cov @ (self.white_design.mT @ white)
        if self.basis is None:
            return self.factor @ ((self.half @ self.loadings).mT @ white)
        return self.factor @ white[..., self.design.shape[-2] :, :]


class Precisions(NamedTuple):
    """The blocks of W⁻¹ between the designs of one level's units u and of the units v at that level or above.

    For v at level j, Z_uᵀ W⁻¹ Z_v is `along[j]` if v is u or holds it, less X_u Y_vᵀ for each level above j
    at which they share a unit. X and Y are the two levels' entries of `shared` for that level.
    """

    along: list[Array]
    shared: list[tuple[Array, Array]]
    solved: Array  # Z_uᵀ W⁻¹ C


class Elimination:
    """Some subjects with all their random coefficients integrated out.

    Args:
        rows: For each level, from the subjects inward, the rows that have no design of a level inside it:
            (subjects, ..., rows, columns), in units of the noise. None for none, so that rows as they were
            measured are `(None, ..., rows)`.
        covs: Each level's Γ, (k, k).
        factors: In their place, each level's L with Γ = L Lᵀ, (k, rank).

    Attributes:
        steps: For each level, its `Step`.
        log_det: Σ log|W| over the subjects.
        white: (subjects, rows, c), whose cross-products are each subject's Cᵀ W⁻¹ C.
    """

    def __init__(
        self, rows: Sequence[Array | None], covs: Sequence[Array] = (), factors: Sequence[Array] = ()
    ) -> None:
        covs = covs or [factor @ factor.T for factor in factors]
        self.steps: list[Step] = []
        self._white: list[Array] = []  # each level's whitened rows, without its own design
        for level in reversed(range(len(covs))):
            parts: list[Array] = [] if rows[level] is None else [rows[level]]
            if self._white:
                *units, slots, length, width = self._white[0].shape
                parts.insert(0, self._white[0].reshape(*units, slots * length, width))
            own = parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts, axis=-2)
            k = len(covs[level])
            self.steps.insert(0, Step(own[..., :k], covs[level], factors[level] if factors else None))
            self._white.insert(0, self.steps[0].whiten(own[..., k:]))
        self.white, self.log_det = self._white[0], sum(step.log_det for step in self.steps)

    @property
    def sizes(self) -> list[int]:
        """The number of coefficients in a unit of each level."""
        return [len(step.cov) for step in self.steps]

    @lazy
    def products(self) -> Array:
        """Σ Cᵀ W⁻¹ C over the subjects."""
        flat = self.white.reshape(-1, self.white.shape[-1])
        return flat.T @ flat

    @lazy
    def coefficients(self) -> list[Array]:
        """For each level, its units' posterior means given the levels above, for each further column."""
        return list(map(Step.coefficients, self.steps, self._white))

    @lazy
    def precisions(self) -> list[Precisions]:
        """The `Precisions` of each level."""
        found: list[Precisions] = []
        above: list[tuple[Step, Array, Array]] = []  # with each one's precision, and Γ times its products
        for step, white in zip(self.steps, self._white, strict=True):
            own, products = step.white_design.mT @ step.white_design, step.white_design.mT @ white
            along, solved = [own], products
            shared: list[tuple[Array, Array]] = []
            for outer, precision, coefficients in above:
                coupled = solved[..., : (m := len(outer.cov))]
                solved = solved - on_right(coupled, coefficients)
                along.insert(0, solved[..., :m])
                if outer.factor is None:
                    posterior = outer.cov - outer.cov @ precision @ outer.cov
                    shared.insert(0, (on_right(coupled, posterior), coupled))
                else:
                    shared.insert(0, (on_right(coupled, outer.posterior_root),) * 2)
                solved = solved[..., m:]
            found.append(Precisions(along, shared, solved))
            if step is not self.steps[-1]:
                above.insert(0, (step, own, step.cov @ namespace(own).concatenate([own, products], -1)))
        return found

    def solved(self, combinations: Array | None = None) -> list[Array]:
        """For each level, Z_uᵀ W⁻¹ C of its units; or the same of C @ `combinations`."""
        return [
            own.solved if combinations is None else on_right(own.solved, combinations)
            for own in self.precisions
        ]

    def posterior_means(self) -> list[Array]:
        """For each level, its units' coefficients given all rows, with the last column as the values."""
        means: list[Array] = []
        for of_columns in self.coefficients:
            own, start = of_columns[..., -1:], 0
            for above in means[::-1]:
                own = own - on_right(of_columns[..., start : (start := start + above.shape[-2])], above)
            means.append(own)
        return [own[..., 0] for own in means]

    def condition(self, rows: Array, units: tuple[Array, ...] | None = None) -> tuple[list[Array], Array]:
        """The posterior of the random part at other rows, which have all the columns. It needs factors.

        Args:
            rows: (subjects, ..., rows, columns) for every innermost unit, or (n, rows, columns) with `units`.
            units: An index of length n into each leading axis. With fewer, the rows lack the inner designs.

        Returns:
            For each level, the rows' loadings on the independent standard normals of their unit there; and
            the rows' C, less the posterior mean of the random part with each column as the values.
        """
        loadings: list[Array] = []
        for level in reversed(range(len(units or self.steps))):
            at = () if units is None else units[: level + 1]
            own, rows = conditioned(rows, self.steps[level].posterior_root[at], self.coefficients[level][at])
            loadings.insert(0, own)
        return loadings, rows


def conditioned(rows: Array, posterior_root: Array, coefficients: Array) -> tuple[Array, Array]:
    """One level's part of `Elimination.condition`: the loadings, and the columns beyond its design."""
    design, rest = rows[..., : coefficients.shape[-2]], rows[..., coefficients.shape[-2] :]
    return on_right(design, posterior_root), rest - on_right(design, coefficients)
