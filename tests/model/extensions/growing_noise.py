"""A noise model in one file: a variance of σ² (1 + time)^θ, as in nlme's varPower."""

from jaxmixed.model.noise import ParametricNoise


class GrowingNoise(ParametricNoise):
    kind = "growing"
    changes_with_time = True

    def precision(self, rows):
        weights = rows.trusted_weights
        return (1.0 if weights is None else weights) / (1 + rows.time) ** self.theta[0]
