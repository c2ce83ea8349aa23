"""A fit's residuals at the sampled rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.diagnostics.sample import SampledRows
from jaxmixed.estimation.fitted.record import Fitted


@dataclass(frozen=True, eq=False)
class SampledResiduals:
    rows: SampledRows  # with the values that the weighted model has
    from_mean: np.ndarray  # given the covariates
    from_curve: np.ndarray  # the subject's own
    noise_sd: np.ndarray
    leverage: np.ndarray
    scale: np.ndarray  # of the row's subject, which a robust fit has put into both variances

    @classmethod
    def of(cls, fit: Fitted, rows: SampledRows) -> SampledResiduals:
        if not len(rows.positions):
            return cls(rows, *np.zeros((5, 0)))
        targets, rows = fit.rows.take(rows.positions), replace(rows, value=fit.rows.value[rows.positions])
        curve, variance = fit.conditioner.curves(fit.rows, targets)
        mean = fit.model.mean(targets.time, targets.covariates) @ fit.estimates.mean_coef
        noise, scale, _ = np.broadcast_arrays(fit.noise_variance(targets), targets.row_scales, curve)
        return cls(rows, rows.value - mean, rows.value - curve, np.sqrt(noise), variance / noise, scale)

    @property
    def standardized(self) -> np.ndarray:
        return self.from_curve / self.noise_sd
