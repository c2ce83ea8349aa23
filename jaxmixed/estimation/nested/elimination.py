"""One elimination, twice: of each inner curve's coefficients, and then of its subject's.

V is the covariance of a subject's rows given its own curve, which is block diagonal, and W = V + Z Γ Zᵀ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import block_diagonal, lower_inverse
from jaxmixed.estimation.nested.nests import Nest
from jaxmixed.runtime.lazy import lazy


class Level(NamedTuple):
    """Its covariance is frame diag(spread²) frameᵀ, and results are for its basis times the frame."""

    frame: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, factor: np.ndarray, frame: np.ndarray | None = None) -> Level:
        """`frame` must make the covariance diagonal. By default it is the factor."""
        if frame is None:
            return cls(factor, np.ones(factor.shape[1]))
        return cls(frame, np.linalg.norm(np.linalg.solve(frame, factor), axis=1))


class Absorbed(NamedTuple):
    """For the cross-products Aᵀ [A C], where the coefficients of A are random and the noise is white."""

    products: np.ndarray
    root: np.ndarray  # given the rows, those coefficients have covariance root rootᵀ
    carried: np.ndarray  # root @ carried is what each column, as data, says of them
    log_det: float

    @classmethod
    def of(cls, products: np.ndarray, spread: np.ndarray) -> Absorbed:
        k = len(spread)
        lower = np.linalg.cholesky(np.eye(k) + np.outer(spread, spread) * products[..., :k])
        half = lower_inverse(lower.reshape(-1, k, k)).reshape(lower.shape) * spread
        return cls(products, half.mT, half @ products, float(2 * np.log(lower.diagonal(0, -2, -1)).sum()))

    def left(self) -> np.ndarray:
        """The same cross-products, with those coefficients counted as noise."""
        return self.products - self.carried[..., : self.root.shape[-1]].mT @ self.carried


class Pulls(NamedTuple):
    """Of some columns X."""

    outer: np.ndarray  # (subjects, m, d): Zᵀ W⁻¹ X
    inner: np.ndarray  # (subjects, slots, k, d): Uᵀ W⁻¹ X

    def times(self, matrix: np.ndarray) -> Pulls:
        return Pulls(*(on_right(each, matrix) for each in self))

    def take(self, columns: slice) -> Pulls:
        return Pulls(*(each[..., columns] for each in self))


class Eliminated:
    """A nest's subjects. `levels` are Γ and Δ, and the further columns are C @ `to_columns`."""

    def __init__(
        self, nest: Nest, levels: Sequence[Level], noise_var: float, to_columns: np.ndarray | None = None
    ) -> None:
        (outer, inner), (n, slots, _, _) = levels, nest.inner.shape
        to_columns = np.eye(nest.rest.shape[-1]) if to_columns is None else to_columns
        self.group, self.levels, self.m, self.k = nest.group, levels, len(outer.spread), len(inner.spread)
        m, k, beyond = self.m, self.k, block_diagonal([outer.frame, to_columns])
        framed = inner.frame.T / noise_var @ on_right(nest.inner, block_diagonal([inner.frame, beyond]))
        self.inner = Absorbed.of(framed, inner.spread)
        taken = self.inner.carried.reshape(n, slots * k, -1)[..., k:]
        framed = outer.frame.T / noise_var @ on_right(nest.outer, beyond) - taken[..., :m].mT @ taken
        self.outer = Absorbed.of(framed, outer.spread)
        self.log_det = self.inner.log_det + self.outer.log_det  # of W, but for the noise's own
        # Cᵀ W⁻¹ C, pooled if the nest is.
        self.products = to_columns.T / noise_var @ nest.rest @ to_columns
        for part in (taken[..., m:], self.outer.carried[..., m:]):
            part = part.reshape(len(nest.rest), -1, part.shape[-1])
            self.products -= part.mT @ part

    @lazy
    def _left(self) -> np.ndarray:
        return self.inner.left()

    @property
    def own(self) -> np.ndarray:
        """Uᵀ V⁻¹ U, (subjects, slots, k, k)."""
        return self._left[..., : self.k]

    @lazy
    def shared(self) -> np.ndarray:
        """E, (subjects, slots, k, m). For inner curves, U_jᵀ W⁻¹ U_l is −E_j E_lᵀ, plus `own` if j = l."""
        return _by_subject(self._left[..., self.k : self.k + self.m], self.outer.root)

    @lazy
    def _pulls(self) -> Pulls:
        return Pulls(
            self.outer.left(), self._left[..., self.k :] - _by_subject(self.shared, self.outer.carried)
        )

    @property
    def of_random(self) -> Pulls:
        """Those of Z."""
        return self._pulls.take(slice(self.m))

    @property
    def of_columns(self) -> Pulls:
        return self._pulls.take(slice(self.m, None))


def on_right(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """stack @ matrix, as one product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def over_slots(array: np.ndarray) -> np.ndarray:
    """(subjects, slots, k, d) as (subjects, slots × k, d)."""
    return array.reshape(len(array), -1, array.shape[-1])


def _by_subject(array: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (over_slots(array) @ matrices).reshape(*array.shape[:-1], -1)
