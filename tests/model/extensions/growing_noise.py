"""A noise model in one file: a variance of σ² (1 + time)^power, as in nlme's varPower with a fixed power."""

from dataclasses import dataclass

from jaxmixed.model.noise import Noise


@dataclass(frozen=True)
class GrowingNoise(Noise):
    kind, changes_with_time, dof = "growing", True, 0
    power: float

    def precision(self, rows):
        weights = rows.trusted_weights
        return (1.0 if weights is None else weights) / (1 + rows.time) ** self.power

    def to_stored(self, arrays):
        return {"kind": self.kind, "power": self.power}

    @classmethod
    def from_stored(cls, stored, array):
        return cls(float(stored["power"]))
