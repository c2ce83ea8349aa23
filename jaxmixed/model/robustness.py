"""Heavy tails: a scale for each subject, and the trust that a row deserves.

A subject's Γ and σ² are both multiplied by its scale, whose reciprocal is Gamma(df / 2, df / 2): the
multivariate t distribution. So a subject may be large without any of its rows being wrong.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

# A row is a gross error with this prior probability, and is then off by a Cauchy variable of this many
# standard deviations.
ERROR_RATE, ERROR_SIZE = 0.003, 5.0
# Sound rows are given tails at least this heavy, so that a real peak is not taken for an error.
SOUND_DF = 4.0
# A smaller probability of being an error leaves a row exactly as it is.
NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class Robustness:
    df: float
    power: float = 1.0  # of each row's trust; toward 0 all rows keep their weight

    def scales(self, distance: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of subjects with `sizes` rows, at these squared Mahalanobis distances from the mean."""
        return (self.df + distance) / (self.df + sizes)

    def scale_deviance(self, scales: np.ndarray, sizes: np.ndarray) -> float:
        """Added to the normal deviance with residuals over √scale, this bounds the t deviance from above.

        The two are equal at `scales(distance, sizes)`.
        """
        both = self.df + sizes
        constant = self.df * math.log(self.df / 2) - 2 * math.lgamma(self.df / 2)
        terms = self.df / scales + both * (np.log(scales * both / 2) - 1)
        gammas = sum(n * math.lgamma(k / 2) for k, n in zip(*np.unique_counts(both), strict=True))
        return float(terms.sum() - 2 * gammas - len(sizes) * constant)


def error_probability(z: np.ndarray, df: float) -> np.ndarray:
    """That a row is a gross error, given its leave-one-out residual, which is otherwise t on `df`."""
    half = df / 2
    constant = math.lgamma(half + 0.5) - math.lgamma(half) - math.log(math.pi * df) / 2
    sound = constant - (half + 0.5) * np.log1p(z**2 / df)
    wrong = np.log(ERROR_RATE / (np.pi * ERROR_SIZE)) - np.log1p((z / ERROR_SIZE) ** 2)
    probability = np.exp(wrong - np.logaddexp(wrong, sound))
    return np.maximum(probability - NEGLIGIBLE, 0) / (1 - NEGLIGIBLE)
