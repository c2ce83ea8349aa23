"""The distribution of a measurement whose curve is known only to be normal: its tails and its quantiles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.families.family import arguments
from jaxmixed.model.rows import Rows

_NODES = np.linspace(-6, 6, 73)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
ROWS_AT_ONCE = 4096
LARGEST_ETA = 35.0  # on a logarithm's scale; SciPy's counts end not far above
HALVINGS = 60


def distribution(fit: Fitted, eta: np.ndarray, size: np.ndarray, purpose: str) -> Any:
    family = fit.model.response.family
    assert family is not None
    if fit.model.response.link.ratio:
        eta = np.clip(eta, -LARGEST_ETA, LARGEST_ETA)
    if (found := family.distribution(eta, size, *arguments(family, fit.estimates.family))) is None:
        raise DataError(f"{purpose} needs the method `distribution`, which the family {family.name} lacks.")
    return found


def has_distribution(fit: Fitted) -> bool:
    family = fit.model.response.family
    if family is None:
        return True
    return family.distribution(np.zeros(1), np.ones(1), *arguments(family, fit.estimates.family)) is not None


def is_discrete(frozen: Any) -> bool:
    return hasattr(getattr(frozen, "dist", frozen), "pmf")


def _mixed(fit: Fitted, eta: np.ndarray, sd: np.ndarray, size: np.ndarray, purpose: str) -> Any:
    return distribution(fit, eta[:, None] + sd[:, None] * _NODES, size[:, None], purpose)


def quantiles(
    fit: Fitted, eta: np.ndarray, sd: np.ndarray, size: np.ndarray, z: float, purpose: str
) -> np.ndarray:
    """The quantiles of a family's measurements at the probability whose normal quantile is z."""
    from scipy.special import ndtr

    wanted, found = ndtr(z), np.empty(len(eta))
    # Neither the curve nor the noise is beyond these in more than a tenth of the tail that is asked for.
    reach = abs(z) + 1.3
    for start in range(0, len(eta), ROWS_AT_ONCE):
        at = np.arange(start, min(start + ROWS_AT_ONCE, len(eta)))
        ends = [distribution(fit, eta[at] + side * sd[at], size[at], purpose) for side in (-reach, reach)]
        discrete = is_discrete(ends[0])
        low, high = ends[0].ppf(ndtr(-reach)) - discrete, ends[1].ppf(ndtr(reach))
        close = 1.0 if discrete else 1e-6 * (high - low)
        for _ in range(HALVINGS):
            if not len(open_ := np.flatnonzero(high - low > close)):
                break
            rows, middle = at[open_], (low[open_] + high[open_]) / 2
            middle = np.floor(middle) if discrete else middle
            above = (
                _mixed(fit, eta[rows], sd[rows], size[rows], purpose).cdf(middle[:, None]) @ _WEIGHTS
                >= wanted
            )
            high[open_[above]], low[open_[~above]] = middle[above], middle[~above]
        found[at] = high
    return found


def spread(fit: Fitted, eta: np.ndarray, sd: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The standard deviation of a family's measurements."""
    found = np.empty(len(eta))
    for start in range(0, len(eta), ROWS_AT_ONCE):
        at = slice(start, start + ROWS_AT_ONCE)
        means, variances = _mixed(fit, eta[at], sd[at], size[at], "interval='observation'").stats("mv")
        found[at] = np.sqrt((variances + (means - (means @ _WEIGHTS)[:, None]) ** 2) @ _WEIGHTS)
    return found


class Tails(NamedTuple):
    """Each row's two tail probabilities given the other rows. For a count or a limit they overlap."""

    at_most: np.ndarray
    at_least: np.ndarray

    @classmethod
    def of(cls, fit: Fitted, rows: Rows, eta: np.ndarray, variance: np.ndarray, purpose: str) -> Tails:
        """The tails of measured rows, not of sites, whose curves have this mean and variance."""
        from scipy.special import ndtr

        if rows.size is None:
            side = np.zeros(len(eta)) if rows.censored is None else rows.censored
            z = (rows.value - eta) / np.sqrt(variance + fit.noise_variance(replace(rows, trust=None)))
            return cls(np.where(side > 0, 1.0, ndtr(z)), np.where(side < 0, 1.0, ndtr(-z)))
        tails = cls(*np.empty((2, len(eta))))
        for start in range(0, len(eta), ROWS_AT_ONCE):
            at = slice(start, start + ROWS_AT_ONCE)
            mixed = _mixed(fit, eta[at], np.sqrt(variance[at]), rows.size[at], purpose)
            values = (np.round(rows.value[at]) if is_discrete(mixed) else rows.value[at])[:, None]
            tails.at_most[at] = mixed.cdf(values) @ _WEIGHTS
            tails.at_least[at] = mixed.sf(values - is_discrete(mixed)) @ _WEIGHTS
        return tails

    def least_z(self) -> np.ndarray:
        """The normal score nearest to zero that the row could have."""
        return np.minimum(_score(self.at_most), 0) - np.minimum(_score(self.at_least), 0)

    def random_z(self) -> np.ndarray:
        """Dunn and Smyth's quantile residuals, which are standard normal under the model. They are seeded."""
        share, own = np.random.default_rng(0).random(len(self.at_most)), self.at_most + self.at_least - 1
        below, above = self.at_most - share * own, self.at_least - (1 - share) * own
        below, above = np.maximum(below, (1 - share) * self.at_most), np.maximum(above, share * self.at_least)
        return np.where(below < above, _score(below), -_score(above))


def _score(probability: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(np.clip(probability, 1e-300, 1 - 1e-16))
