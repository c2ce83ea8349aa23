"""A gradual switch, for choices that must not jump when the data change a little."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def ramp(x: ArrayLike, off: float, on: float) -> np.ndarray:
    """0 at `off` and beyond it, 1 at `on` and beyond it, and rising smoothly from the one to the other."""
    along = np.clip((np.asarray(x) - off) / (on - off), 0, 1)
    return along**2 * (3 - 2 * along)
