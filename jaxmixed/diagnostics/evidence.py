"""How much evidence a check needs."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

LEVEL = 1e-3  # of each check, so that all together seldom speak of sound data
# Neighbouring errors that are this correlated double the variance of their mean: (1 + r) / (1 − r) = 2.
STRONG_CORRELATION = 1 / 3


def is_significant(z: float, n_tests: int = 1) -> bool:
    """Whether z is significant on one side, as the largest of `n_tests` standard normal scores."""
    return n_tests * math.erfc(z / math.sqrt(2)) / 2 < LEVEL


def is_excess(found: float, trials: float, chance: float) -> bool:
    """Whether so many successes are significant, by Chernoff's bound on the binomial tail."""
    if found <= trials * chance:
        return False
    surprise = found * math.log(found / (trials * chance))
    if found < trials:
        surprise += (trials - found) * math.log((1 - found / trials) / (1 - chance))
    return math.exp(-surprise) < LEVEL


def unexplained_by_ranks(first: np.ndarray, second: np.ndarray) -> float:
    """One less the square of Spearman's correlation: 0 if one is a monotone function of the other."""
    x, y = (pd.Series(each).rank().to_numpy() - (len(each) + 1) / 2 for each in (first, second))
    return float(1 - (x @ y) ** 2 / ((x @ x) * (y @ y))) if x.any() and y.any() else 1.0
