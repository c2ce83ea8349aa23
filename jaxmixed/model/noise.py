"""The measurement noise: how precise each row is. Whatever weights a row asks `Model.noise`.

A row's noise variance is σ² over its precision. σ² is a parameter of the likelihood; the rest is fixed here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxmixed.model.basis import Basis, basis_from_stored
from jaxmixed.model.limits import MAX_SIZE
from jaxmixed.model.rows import Schedule
from jaxmixed.stored import number, require, text

# Reads a named array of a given shape from a saved model.
ArrayReader = Callable[..., np.ndarray]


class Noise(ABC):
    kind: ClassVar[str]  # its key in NOISES
    changes_with_time: ClassVar[bool] = False
    dof: float  # effective parameters, besides σ², that were estimated from the data

    @abstractmethod
    def precision(self, rows: Schedule) -> np.ndarray | None:
        """σ² over each row's noise variance, with the user's weights; None when that is 1 throughout."""

    def variance(self, noise_var: float, rows: Schedule) -> np.ndarray | float:
        precision = self.precision(rows)
        return noise_var if precision is None else noise_var / precision

    def to_stored(self, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
        """Plain JSON. What is better kept as an array is put into `arrays`."""
        return {"kind": self.kind}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], array: ArrayReader) -> Noise:
        return cls()


@dataclass(frozen=True)
class ConstantNoise(Noise):
    """The paper's: every row of weight 1 has variance σ²."""

    kind: ClassVar[str] = "constant"
    dof = 0

    def precision(self, rows: Schedule) -> np.ndarray | None:
        return rows.weights


@dataclass(frozen=True, eq=False)
class ChangingNoise(Noise):
    """The variance is σ² exp(basis(t) @ coef), held level beyond the domain."""

    kind: ClassVar[str] = "changing"
    changes_with_time: ClassVar[bool] = True

    basis: Basis
    coef: np.ndarray
    dof: float

    def precision(self, rows: Schedule) -> np.ndarray:
        shape = np.exp(self.basis(np.clip(rows.time, self.basis.low, self.basis.high)) @ self.coef)
        return (1.0 if rows.weights is None else rows.weights) / shape

    def to_stored(self, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
        arrays["noise_shape_coef"] = self.coef
        return super().to_stored(arrays) | {"basis": self.basis.to_stored(), "dof": float(self.dof)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], array: ArrayReader) -> Noise:
        basis = basis_from_stored(stored["basis"], MAX_SIZE["mean_basis"])
        return cls(basis, array("noise_shape_coef", basis.size), number(stored, "dof"))


CONSTANT_NOISE = ConstantNoise()
NOISES: dict[str, type[Noise]] = {"constant": ConstantNoise, "changing": ChangingNoise}


def noise_from_stored(stored: dict[str, Any], array: ArrayReader) -> Noise:
    require(text(stored, "kind") in NOISES, "kind of noise")
    return NOISES[stored["kind"]].from_stored(stored, array)
