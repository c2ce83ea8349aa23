"""Simulated data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.model.basis import BSplineBasis

__all__ = ["paper_simulation"]


def paper_simulation(n: int = 100, seed: int = 0) -> pd.DataFrame:
    """The simulation of Matsui's section 5: `n` subjects at 50 common times, with 5 and 8 B-splines.

    Returns the columns subject, time, value and truth, which is the subject's curve without noise. A
    subject's noise has a standard deviation of a tenth of its curve's range.
    """
    n, rng = checks.integer("n", n, 1), np.random.default_rng(seed)
    times = np.linspace(0.01, 1.0, 50)
    lags = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    effects = rng.standard_normal((n, 8)) @ np.linalg.cholesky(0.5**lags).T
    mean = BSplineBasis(5, 0.01, 1.0)(times) @ np.array([-8.0, -2.0, 6.0, 5.0, 7.0])
    truth = mean + effects @ BSplineBasis(8, 0.01, 1.0)(times).T
    values = truth + 0.1 * np.ptp(truth, axis=1, keepdims=True) * rng.standard_normal(truth.shape)
    return pd.DataFrame(
        {
            "subject": np.repeat(np.arange(1, n + 1), len(times)),
            "time": np.tile(times, n),
            "value": values.ravel(),
            "truth": truth.ravel(),
        }
    )
