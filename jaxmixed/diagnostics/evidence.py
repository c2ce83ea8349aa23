"""How much evidence a check needs."""

from __future__ import annotations

import math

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
