"""A noise model in one file: a variance of σ² (1 + time), as in nlme's varFixed."""

from jaxmixed.model.noise import Noise


class GrowingNoise(Noise):
    kind = "growing"
    dof = 0

    def precision(self, rows):
        weights = rows.trusted_weights
        return (1.0 if weights is None else weights) / (1 + rows.time)
