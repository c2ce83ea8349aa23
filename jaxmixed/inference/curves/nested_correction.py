"""`correction` at two levels. With errors (D, D', τ) in the variances, W gains Z D Zᵀ + U D' Uᵀ + τ W."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmixed.core.vech import vech_positions, vech_size
from jaxmixed.estimation.fitted.nested_conditioning import Doubts, NestedConditioner
from jaxmixed.estimation.fitted.parts import VarianceErrors
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.nested.derivatives import (
    curvature,
    gradients,
    second_order,
    slopes,
    summed,
    with_scale,
)
from jaxmixed.estimation.nested.elimination import Eliminated, Level, Pulls
from jaxmixed.estimation.nested.nests import Group
from jaxmixed.runtime.threads import parallel_map


def _over_nests(fit: Fitted, of_nest: Callable[[Eliminated, Pulls], tuple]) -> list[np.ndarray]:
    """The pulls are those of F, in standard errors of β."""
    conditioner, rows = NestedConditioner(fit.model, fit.estimates), fit.rows_for("This")
    levels = list(map(Level.of, fit.estimates.factors, fit.information.frames))

    def of_group(group: Group) -> tuple:
        nest = conditioner.eliminated(rows, group, levels)
        return of_nest(nest, nest.of_columns.take(slice(-1)))

    return summed(parallel_map(of_group, conditioner.groups(rows)))


def first_sums(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The expected information, (r, r), and the slopes of the covariance of β in (D, D'), (r − 1, q, q)."""
    bend, traces, pulled = _over_nests(
        fit,
        lambda nest, pulls: (
            curvature(nest, pulls.take(slice(1)), 1, 0),
            gradients(nest).sum(axis=0),
            slopes(pulls, pulls),
        ),
    )
    return with_scale(bend, traces, fit.description.n_obs) / 2, pulled.transpose(2, 0, 1)


def second_sum(fit: Fitted, root: np.ndarray) -> np.ndarray:
    """Kenward and Roger's Σ cov_rs Q_rs, without τ."""
    cov = root[:-1] @ root[:-1].T
    return _over_nests(fit, lambda nest, pulls: (second_order(nest, pulls, cov),))[0]


def corrected_conditioner(fit: Fitted, errors: VarianceErrors, most_excess: float) -> NestedConditioner:
    """At the variances that maximum likelihood falls short of, and with the doubt about them."""
    growth, start, levels, directions = 1 + max(errors.shortfall[-1], 0), 0, [], []
    for factor, frame in zip(fit.estimates.factors, fit.information.frames, strict=True):
        at, local = start + vech_positions(len(frame)), np.linalg.solve(frame, factor)
        variances, axes = np.linalg.eigh(growth * local @ local.T + errors.shortfall[at])
        levels.append(Level(frame @ axes, np.sqrt(np.maximum(variances, 0))))
        directions.append(axes.T @ errors.root.T[:, at] @ axes)
        start += vech_size(len(frame))
    # The part of β's error that Γ falls short of is in `mean_excess`.
    values, vectors = np.linalg.eigh(errors.mean_excess)
    mean_root = fit.estimates.mean_root @ vectors * np.sqrt(1 + np.clip(values, 0, most_excess))
    estimates = replace(fit.estimates, noise_var=growth * fit.estimates.noise_var, mean_root=mean_root)
    return NestedConditioner(fit.model, estimates, Doubts(levels, directions))
