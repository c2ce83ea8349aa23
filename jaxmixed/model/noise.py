"""The measurement noise: how precise each row is. Whatever weights a row asks `Model.noise`.

A row's noise variance is σ² over its precision. σ² is a parameter of the likelihood; the rest is here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxmixed.model.basis import Basis, basis_from_stored
from jaxmixed.model.kinds import stored_class
from jaxmixed.model.limits import MAX_SIZE
from jaxmixed.model.rows import Schedule
from jaxmixed.stored import number, require

# Reads a named array of a given shape from a saved model.
ArrayReader = Callable[..., np.ndarray]


class Noise(ABC):
    kind: ClassVar[str]  # its name in a saved model
    changes_with_time: ClassVar[bool] = False
    dof: float  # effective parameters, besides σ², that were estimated from the data

    @abstractmethod
    def precision(self, rows: Schedule) -> np.ndarray | None:
        """σ² over each row's noise variance, with the user's weights; None when that is 1 throughout."""

    def variance(self, noise_var: float, rows: Schedule) -> np.ndarray | float:
        precision = self.precision(rows)
        return noise_var if precision is None else noise_var / precision

    def exact(self, rows: Schedule) -> np.ndarray | None:
        """The rows whose values are fixed by definition, and so say nothing of σ²; None for none."""
        return None

    def sizes(self, rows: Schedule) -> np.ndarray:
        """Each subject's number of rows that have noise."""
        exact = self.exact(rows)
        return np.bincount(rows.subject if exact is None else rows.subject[~exact], minlength=rows.n_subjects)

    def to_stored(self, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
        """Plain JSON. What is better kept as an array is put into `arrays`."""
        return {"kind": self.kind}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], array: ArrayReader) -> Noise:
        return cls()


@dataclass(frozen=True)
class ConstantNoise(Noise):
    """The paper's noise: every row of weight 1 has variance σ²."""

    kind: ClassVar[str] = "constant"
    dof = 0

    def precision(self, rows: Schedule) -> np.ndarray | None:
        return rows.trusted_weights


@dataclass(frozen=True, eq=False)
class ChangingNoise(Noise):
    """The variance is σ² exp(basis(t) @ coef), held level beyond the domain."""

    kind: ClassVar[str] = "changing"
    changes_with_time: ClassVar[bool] = True

    basis: Basis
    coef: np.ndarray
    dof: float

    def precision(self, rows: Schedule) -> np.ndarray:
        times = rows.time if self.basis.periodic else np.clip(rows.time, self.basis.low, self.basis.high)
        shape = np.exp(self.basis(times) @ self.coef)
        weights = rows.trusted_weights
        return (1.0 if weights is None else weights) / shape

    def to_stored(self, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
        arrays["noise_shape_coef"] = self.coef
        return super().to_stored(arrays) | {"basis": self.basis.to_stored(), "dof": float(self.dof)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], array: ArrayReader) -> Noise:
        basis = basis_from_stored(stored["basis"], MAX_SIZE["mean_basis"])
        return cls(basis, array("noise_shape_coef", basis.size), number(stored, "dof"))


@dataclass(frozen=True, eq=False)
class AnchoredNoise(Noise):
    """Another noise, but next to none at a time when all subjects have one value, such as baseline."""

    kind: ClassVar[str] = "anchored"
    PRECISION: ClassVar[float] = 1e4

    elsewhere: Noise
    time: float

    @property
    def dof(self) -> float:  # type: ignore[override]
        return self.elsewhere.dof

    @property
    def changes_with_time(self) -> bool:  # type: ignore[override]
        return self.elsewhere.changes_with_time

    def exact(self, rows: Schedule) -> np.ndarray:
        return rows.time == self.time

    def precision(self, rows: Schedule) -> np.ndarray:
        precision = self.elsewhere.precision(rows)
        return np.where(self.exact(rows), self.PRECISION, 1.0) * (1.0 if precision is None else precision)

    def to_stored(self, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
        return super().to_stored(arrays) | {"time": self.time, "elsewhere": self.elsewhere.to_stored(arrays)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], array: ArrayReader) -> Noise:
        require(stored["elsewhere"]["kind"] != cls.kind, "kind of noise")
        return cls(noise_from_stored(stored["elsewhere"], array), float(number(stored, "time")))


CONSTANT_NOISE = ConstantNoise()


def noise_from_stored(stored: dict[str, Any], array: ArrayReader) -> Noise:
    return stored_class(Noise, stored).from_stored(stored, array)
