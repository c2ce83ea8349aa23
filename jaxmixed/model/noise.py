"""The measurement noise: how precise each row is. Whatever weights a row asks `Model.noise`.

A row's noise variance is σ² over its precision. σ² is a parameter of the likelihood; the rest is here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmixed.model.basis import Basis, basis_from_stored
from jaxmixed.model.kinds import stored_class
from jaxmixed.model.limits import MAX_SIZE
from jaxmixed.model.ramps import ramp
from jaxmixed.model.rows import Schedule
from jaxmixed.stored import number, require

# Reads a named array of a given shape from a saved model.
ArrayReader = Callable[..., np.ndarray]
NEAR = 0.05  # the share of the way to the next visit over which a curve hardly changes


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
        """How far each row is fixed by definition and says nothing of σ², from 0 to 1; None for none."""
        return None

    def sizes(self, rows: Schedule) -> np.ndarray:
        """Each subject's number of rows that have noise."""
        exact = self.exact(rows)
        return np.bincount(rows.subject, None if exact is None else 1 - exact, rows.n_subjects)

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


class Visit(NamedTuple):
    """A scheduled visit, whose rows may lie a little off its time."""

    time: float
    reach: float = 0.0  # rows this near belong to it in full, and those twice as far not at all
    gap: float = 0.0  # the usual time from it to a subject's next visit

    def membership(self, times: np.ndarray) -> np.ndarray:
        away = np.abs(times - self.time)
        return ramp(away, 2 * self.reach, self.reach) if self.reach else (away == 0).astype(float)

    def nearness(self, times: np.ndarray) -> np.ndarray:
        """Membership, but only as far as a curve is the same at these times as at the visit's."""
        apart = (times - self.time) / (NEAR * self.gap) if self.gap else 0.0
        return self.membership(times) * np.exp(-np.square(apart))


@dataclass(frozen=True, eq=False)
class BaselineNoise(Noise):
    """Another noise, but with a variance of its own at a baseline, where subjects may all have one value."""

    kind: ClassVar[str] = "anchored"

    elsewhere: Noise
    visit: Visit
    ratio: float = 1e-4  # of its variance to the one that `elsewhere` has there
    exactness: float = 1.0  # the share of that variance which its rows do not show

    @property
    def dof(self) -> float:  # type: ignore[override]
        return self.elsewhere.dof + 1 - self.exactness

    @property
    def changes_with_time(self) -> bool:  # type: ignore[override]
        return self.elsewhere.changes_with_time

    def exact(self, rows: Schedule) -> np.ndarray:
        return self.exactness * self.visit.membership(rows.time)

    def precision(self, rows: Schedule) -> np.ndarray:
        precision, near = self.elsewhere.precision(rows), self.visit.nearness(rows.time)
        return (1.0 if precision is None else precision) / (1 - near + near * self.ratio)

    def to_stored(self, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
        own = self.visit._asdict() | {"ratio": self.ratio, "exactness": self.exactness}
        return super().to_stored(arrays) | own | {"elsewhere": self.elsewhere.to_stored(arrays)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], array: ArrayReader) -> Noise:
        require(stored["elsewhere"]["kind"] != cls.kind, "kind of noise")
        elsewhere, time = noise_from_stored(stored["elsewhere"], array), float(number(stored, "time"))
        if "ratio" not in stored:  # format 2 had only exact rows at one exact time
            return cls(elsewhere, Visit(time))
        reach, gap, ratio, exactness = (number(stored, k, 0) for k in ("reach", "gap", "ratio", "exactness"))
        require(ratio > 0 and exactness <= 1, "noise at baseline")
        return cls(elsewhere, Visit(time, reach, gap), ratio, exactness)


CONSTANT_NOISE = ConstantNoise()


def noise_from_stored(stored: dict[str, Any], array: ArrayReader) -> Noise:
    return stored_class(Noise, stored).from_stored(stored, array)
