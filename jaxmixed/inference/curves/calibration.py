"""Intervals calibrated by a parametric bootstrap: how many standard errors cover, when all is refitted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.estimation.sites.propagation import stood_in
from jaxmixed.inference.curves.curve import Curve
from jaxmixed.inference.curves.evidence import as_measured
from jaxmixed.inference.curves.posterior import new_noise, uncorrected_values
from jaxmixed.inference.curves.replicates import MAX_REPLICATES, Replicates, require_refittable
from jaxmixed.inference.curves.simulation import draw, generator
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows, Schedule

Uncertainty = Literal["corrected", "plugin", "full"]

MAX_NUMBERS = 50_000_000  # rows × replicates
ROWS_AT_ONCE = 1024
TINY = 1e-300


class Limits(NamedTuple):
    """How intervals are asked for. `Fit.predict` documents the fields."""

    level: float = 0.95
    uncertainty: Uncertainty = "corrected"
    replicates: int = 200
    seed: Any = 0

    @property
    def corrected(self) -> bool:
        return checks.choice("uncertainty", self.uncertainty, get_args(Uncertainty)) != "plugin"

    def calibration(self, fit: Fitted) -> Calibration | None:
        if self.uncertainty != "full" or fit.model.known_variances:
            return None
        return Calibration(fit, self.level, self.replicates, self.seed)


USUAL_LIMITS = Limits()


@remembered
def _latest_refits(fit: Fitted) -> dict[Any, tuple[Replicates, list[tuple[Estimates, Any]]]]:
    """The fit's last bootstrap, so that calls with one seed share their refits.

    It holds each usable replicate's estimates, and the seed from which its data can be drawn again.
    """
    return {}


class Calibration:
    """Multipliers of the plug-in standard error that cover in a parametric bootstrap."""

    def __init__(self, fit: Fitted, level: float, n: int, seed: Any) -> None:
        require_refittable(fit, "uncertainty='full'")
        fewest = math.ceil(level / (1 - level) - 1e-9)
        n = checks.integer(f"At level={level}, replicates", n, fewest, MAX_REPLICATES)
        key, latest = (n, seed if type(seed) is int else object()), _latest_refits(fit)
        if (found := latest.get(key)) is None:
            replicates = Replicates(fit, n, generator(seed))
            found = replicates, [(replicate.estimates, own_seed) for _, replicate, own_seed in replicates]
            latest.clear()
            latest[key] = found
        replicates, self._refits = found
        replicates.report(fewest)
        self._fit, self._level = fit, level

    def of_mean(self, curve: Curve) -> np.ndarray:
        pieces = np.array_split(np.arange(len(curve.estimate)), len(curve.estimate) // ROWS_AT_ONCE + 1)
        return np.concatenate([self._quantile(self._ratios(curve[piece])) for piece in pieces])

    def of_band(self, curve: Curve) -> float:
        return float(self._quantile(self._ratios(curve).max(axis=1)))

    def of_subjects(
        self, evidence: Rows | None, rows: Schedule, derivative: int, with_noise: bool
    ) -> np.ndarray:
        """Given a replicate's data, the true curve is normal. So no curve is drawn, and few replicates do."""
        fit, n = self._fit, len(self._refits)
        if n * len(rows.time) > MAX_NUMBERS:
            raise DataError(
                f"With uncertainty='full' and {n} replicates, predict at most {MAX_NUMBERS // n:,} rows at a "
                "time. Calls with the same seed share their refits."
            )
        oracle = Conditioner(fit.model, replace(fit.estimates, mean_root=0 * fit.estimates.mean_root))
        noise = new_noise(fit, evidence, rows) if with_noise else 0.0
        true_sd = np.sqrt(uncorrected_values(oracle, evidence, rows, derivative)[1] + noise) + TINY
        misses, sds = np.empty((2, n, len(true_sd)))
        for j, (own, seed) in enumerate(self._refits):
            known = self._redrawn(evidence, seed)
            (estimate, variance), (best, _) = (
                uncorrected_values(
                    each, known and stood_in(fit.model, each.estimates, known), rows, derivative
                )
                for each in (Conditioner(fit.model, own), oracle)
            )
            misses[j] = estimate - best
            sds[j] = np.sqrt(variance + noise * own.noise_var / fit.estimates.noise_var)
        multipliers = np.empty(len(true_sd))
        for start in range(0, len(true_sd), ROWS_AT_ONCE):
            at = slice(start, start + ROWS_AT_ONCE)
            multipliers[at] = _covering(misses[:, at], sds[:, at], true_sd[at], self._level)
        return multipliers

    def _redrawn(self, known: Rows | None, seed: Any) -> Rows | None:
        """The fit's rows as the replicate had them, or a history drawn independently of those."""
        if known is None:
            return None
        rng = np.random.default_rng(seed)
        if known is not self._fit.evidence:
            rng = np.random.default_rng(rng.integers(2**63))
        # Its subjects have scales of their own, but the comparison is at those of the subjects asked about.
        known = as_measured(known)
        drawn = draw(self._fit, known, rng)
        return replace(known, value=drawn.value, censored=drawn.censored, trust=None)

    def _ratios(self, curve: Curve) -> np.ndarray:
        """Each replicate's error in its own standard errors, as (replicates, rows)."""
        return np.array(
            [
                np.abs(curve.jacobian @ (own.mean_coef - self._fit.estimates.mean_coef))
                / (np.linalg.norm(curve.jacobian @ own.mean_root, axis=1) + TINY)
                for own, _ in self._refits
            ]
        )

    def _quantile(self, ratios: np.ndarray) -> np.ndarray:
        return np.sort(ratios, axis=0)[math.ceil((len(ratios) + 1) * self._level - 1e-9) - 1]


def _covering(misses: np.ndarray, sds: np.ndarray, true_sd: np.ndarray, level: float) -> np.ndarray:
    """For each column, c such that miss ± c × sd holds N(0, true_sd²) with mean probability `level`."""
    from scipy.special import ndtr

    low, high = np.full(len(true_sd), np.log(1e-3)), np.full(len(true_sd), np.log(1e3))
    for _ in range(16):
        middle = (low + high) / 2
        reach = np.exp(middle) * sds
        with np.errstate(over="ignore"):
            held = ndtr((misses + reach) / true_sd) - ndtr((misses - reach) / true_sd)
        enough = held.mean(axis=0) >= level
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.exp(high)
