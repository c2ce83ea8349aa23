"""Noise whose variance changes smoothly with time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmixed.distributed.cluster import Cluster
from jaxmixed.fitted.conditioning import Conditioner
from jaxmixed.model.basis import BSplineBasis
from jaxmixed.model.model import Model
from jaxmixed.model.noise import ChangingNoise
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows
from jaxmixed.tuning.strengths import marginal_strengths

SIZE = 7
# The variance stays within this factor, in logarithms, of its geometric mean.
LOG_RANGE = 5.0


class NoiseUpdate(NamedTuple):
    shape: ChangingNoise
    level: float  # the factor by which σ² changes along with the shape
    evidence: float  # against a constant variance: a deviance, deflated for heavy tails
    change: float  # the largest change in the log variance


def update_noise(model: Model, estimates: Estimates, rows: Rows, cluster: Cluster) -> NoiseUpdate:
    """A penalized gamma regression of the squared residuals, each weighted by one minus its leverage.

    Its fixed point sets the restricted likelihood's score in the log variance against the penalty.
    """
    basis = BSplineBasis(SIZE, model.random.low, model.random.high)
    fitted, variance = Conditioner(model, estimates).curves(rows, rows)
    weights = (1.0 if rows.weights is None else rows.weights) / estimates.noise_var
    design, before = (
        basis(rows.time),
        model.noise.coef if isinstance(model.noise, ChangingNoise) else np.zeros(SIZE),
    )
    squares = weights * (rows.value - fitted) ** 2
    free = np.clip(1 - weights * variance * np.exp(-design @ before), 1e-8, 1)
    information = cluster.sum(design.T @ (free[:, None] * design)) / 2
    root, coef = np.diff(np.eye(SIZE), axis=0), before
    for _ in range(4):
        excess = squares * np.exp(-design @ coef) - free
        # Real noise has heavier tails than the normal, which would otherwise pass for a changing variance.
        sums = cluster.sum([excess @ excess, 2 * free @ free])
        dispersion = max(1.0, sums[0] / sums[1])
        moment = information @ coef + cluster.sum(excess @ design) / 2
        strength = (
            dispersion
            * marginal_strengths(
                information / dispersion, moment / dispersion, [(root, np.zeros(len(root)))]
            )[0]
        )
        inverse = np.linalg.inv(information + strength * root.T @ root)
        coef = coef + np.clip(inverse @ moment - coef, -1.5, 1.5)
    sums = cluster.sum([np.sum(design @ coef), len(design)])
    level = sums[0] / sums[1]
    coef = np.clip(coef - level, -LOG_RANGE, LOG_RANGE)
    log_variance = design @ coef + level
    total, dof, deviance = cluster.sum(
        [squares.sum(), free.sum(), squares @ np.exp(-log_variance) + free @ log_variance]
    )
    evidence = (dof * (1 + np.log(total / dof)) - deviance) / dispersion
    shape = ChangingNoise(basis, coef, float(np.sum(inverse * information)) - 1)
    return NoiseUpdate(shape, float(np.exp(level)), float(evidence), float(np.abs(coef - before).max()))
