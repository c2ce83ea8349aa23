"""How far each subject moves the estimates, and how unusual its rows are."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.empirical import Leverage
from jaxmixed.inference.testing.linearized import Linearized, pseudo_inverse_root
from jaxmixed.inference.testing.sandwich import variance_inflation
from jaxmixed.runtime.threads import serial_blas


@serial_blas()
def influence_table(fit: Fitted) -> pd.DataFrame:
    from scipy.special import chdtrc

    labels, linear = fit.labels("influence"), Linearized.as_fitted(fit, "influence")
    cook, distance, absorbed = np.zeros((3, len(labels)))
    for subjects in linear.subjects():
        share, _, residual = Leverage.of(np.dstack([subjects.mean, subjects.residual]))
        inflation = variance_inflation(share)
        alone = np.sum(inflation == 0, axis=1)
        # Both are exact for leaving the subject out of β while the variances stay as they are.
        moved = np.sum(share * (inflation * residual) ** 2, axis=1) / linear.problem.q
        cook[subjects.codes], absorbed[subjects.codes] = np.where(alone, np.inf, moved), alone
        distance[subjects.codes] = np.sum(subjects.residual**2, axis=1) + np.sum(
            share * inflation * residual**2, axis=1
        )
    if fit.weighing is not None and fit.model.within is None:
        distance *= fit.weighing.scales  # or a subject's own scale would hide how far out it is
    n_obs = np.bincount(linear.evidence.owner)
    df = np.maximum(n_obs - absorbed, 1)
    # Sites are not normal, so their distance is not χ².
    p_value = np.where(
        (n_obs > absorbed) & (not fit.model.response.approximate), chdtrc(df, distance), np.nan
    )
    table = {
        "n_obs": n_obs,
        "cook_mean": cook,
        "cook_variance": _cook_variance(linear, len(labels)),
        "outlier": distance,
        "p_value": p_value,
        "p_adjusted": np.minimum(p_value * linear.problem.sample.n_subjects, 1),
    }
    # The second key orders p-values that underflow.
    return pd.DataFrame(table, index=labels).iloc[np.lexsort((-distance / df, p_value))]


def _cook_variance(linear: Linearized, n_local: int) -> np.ndarray:
    """The squared length of one Newton step without the subject, in standard errors, per parameter."""
    distance = np.zeros(n_local)
    if linear.model.known_variances:
        return distance
    problem, state, coordinates = linear.problem, linear.solution.state, linear.profile.coordinates
    root = pseudo_inverse_root(linear.profile.hessian / 2)
    # Under REML or a penalty the deviance's scores do not sum to zero.
    average = state.deviance.gradient / problem.sample.n_subjects
    for codes, scores in problem.subject_scores(state.point):
        centred, layout = coordinates.pull(scores - average) / 2, coordinates.layout
        profiled = centred[:, layout.variances] + centred[:, layout.mean] @ linear.profile.coupling
        distance[codes] = np.mean((profiled @ root) ** 2, axis=1)
    return distance
