"""A simulated cohort with the paper's curves, each subject seen at 5 to 15 random times.

python benchmarks/cohort.py SUBJECTS FILE
"""

import sys

import numpy as np
import pandas as pd

from jaxmixed.model.basis import BSplineBasis


def cohort(n, seed=0, noise_sd=0.7):
    """With `noise_sd=0`, the values are the same seed's true curves."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(5, 16, n))
    time, value = rng.random(len(subject)), noise_sd * rng.standard_normal(len(subject))
    lags = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    effects = rng.standard_normal((n, 8)) @ np.linalg.cholesky(0.5**lags).T
    for start in range(0, len(time), 100_000):
        rows = slice(start, start + 100_000)
        value[rows] += BSplineBasis(5, 0, 1)(time[rows]) @ [-8.0, -2.0, 6.0, 5.0, 7.0]
        value[rows] += np.sum(BSplineBasis(8, 0, 1)(time[rows]) * effects[subject[rows]], axis=1)
    return pd.DataFrame({"subject": subject, "time": time, "value": value}, copy=False)


if __name__ == "__main__":
    cohort(int(sys.argv[1])).to_csv(sys.argv[2], index=False)
