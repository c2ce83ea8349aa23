"""A small two-group study, and dense matrices for any fit of it."""

import dense
import numpy as np
import pandas as pd

SIZES = {"mean_basis": 5, "random_basis": 3, "degree": 2, "domain": (0, 1)}


def study(n=40, seed=0, effect=0.0, grid=None, spread=1.0):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(4, 9, n) if grid is None else grid)
    time = rng.random(len(subject)) if grid is None else np.tile(np.linspace(0, 1, grid), n)
    own = np.sum(dense.bspline(time, 3, 0, 1, 2) * rng.normal(0, spread, (n, 3))[subject], axis=1)
    w = rng.uniform(0.5, 2, len(time)) if grid is None else np.ones(len(time))
    frame = pd.DataFrame({"subject": subject, "time": time, "w": w, "dose": rng.normal(size=len(time))})
    treated = subject % 3 == 0
    mean = np.sin(3 * time) + effect * treated * time
    return frame.assign(
        group=np.where(treated, "b", "a"),
        age=rng.uniform(20, 60, n)[subject],
        value=mean + own + rng.normal(0, 0.3, len(time)) / np.sqrt(w),
    )


def subjects(frame, constant=("age", "dose"), weights=True):
    """For SIZES with varying="group"."""
    F, Z = (dense.bspline(frame.time, m, 0, 1, 2) for m in (5, 3))
    X = np.hstack([F, F * (frame.group == "b").to_numpy()[:, None], frame[list(constant)]])
    return dense.split(frame.subject, X, Z, frame.value, frame.w if weights else np.ones(len(frame)))
