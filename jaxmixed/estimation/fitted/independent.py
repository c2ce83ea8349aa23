"""How many independent subjects are left to judge an effect that is constant within each."""

from __future__ import annotations

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.estimation.fitted.means import Units
from jaxmixed.estimation.fitted.record import Fitted, remembered


def has_all_rows(fit: Fitted) -> bool:
    """Whether this process alone can make a pass over all the subjects."""
    return fit.data is not None and fit.data.n_obs == fit.description.n_obs and not fit.cluster.distributed


def count_units(fit: Fitted) -> Units:
    """The units of a fit's rows. All processes must call it."""
    rows, design, cluster = fit.rows, fit.model.mean, fit.cluster
    n_subjects, between = fit.description.n_subjects, np.zeros(design.size, dtype=bool)
    if rows.covariates is None:
        return Units(n_subjects - 1, between)
    own = np.zeros((rows.n_owners, rows.covariates.shape[1]))
    owner = rows.owner
    own[owner] = rows.covariates
    constant = cluster.sum(np.any(own[owner] != rows.covariates, axis=0).astype(int)) == 0
    columns = np.pad(
        np.column_stack([np.ones(len(own)), own[:, constant]]), ((0, 1 + constant.sum()), (0, 0))
    )
    factor = cluster.gather(triangular_factor(columns)).reshape(-1, columns.shape[1])
    rank = np.linalg.matrix_rank(factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300), tol=1e-10)
    n_varying = design.n_curves - 1
    between[design.basis.size :] = np.append(
        constant[:n_varying].repeat(design.basis.size), constant[n_varying:]
    )
    return Units(n_subjects - int(rank), between)


@remembered
def units_of(fit: Fitted) -> Units:
    """The fit's units. Without its rows or a saved count, no column is known to be constant."""
    if fit.means.units is None and has_all_rows(fit):
        return count_units(fit)
    return fit.means.units or Units(fit.description.n_subjects - 1, np.zeros(fit.model.mean.size, dtype=bool))


def has_no_replicates(fit: Fitted) -> bool:
    """Whether the covariates tell every subject from every other, so that none shows how much they differ."""
    return not fit.model.known_variances and units_of(fit).df < 1 and bool(units_of(fit).between.any())
