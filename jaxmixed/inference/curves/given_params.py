"""A fit at given parameters, whose uncertainty is the spread of their draws if there are several."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.vech import vech_indices
from jaxmixed.estimation.fitted.given import Draws, carried_to_robust, record_at
from jaxmixed.estimation.fitted.parts import DRAWN, RowSummaries, VarianceErrors
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.reference import reference_shape
from jaxmixed.inference.curves.spans import reach_of
from jaxmixed.runtime.threads import serial_blas

# Few draws may not span all of β. This share of the model's standard errors keeps its root invertible.
LEAST_SPREAD = 1e-6
# These notes were about the fit's own estimates. Others are about its rows and its model, and still hold.
OF_THE_ESTIMATES = ("not_converged", "no_noise", "mean_undetermined", "subjects_undetermined")


@serial_blas()
def with_params(fit: Fitted, draws: Draws) -> Fitted:
    """The fit's model and rows at these parameters. No estimate of the fit's own is left in it."""
    new = record_at(fit, draws)
    on_rows = (note for note in fit.notes if note not in new.notes and note.code not in OF_THE_ESTIMATES)
    new = replace(new, notes=(*new.notes, *on_rows))
    if fit.robust is not None:
        new = replace(new, robust=replace(with_params(fit.robust, carried_to_robust(fit, draws)), notes=()))
    # The centiles' shape is held, since one that was fitted again would lead them back to the data.
    shape = None if fit.model.robustness else reference_shape(fit)
    held = None if shape is None else (shape.knots, shape.coef)
    new = replace(new, saved=RowSummaries(reach_of(fit), None, held, fit.scale_limits))
    return new if len(draws.mean_coef) == 1 else _with_spread(new, draws)


def _with_spread(fit: Fitted, draws: Draws) -> Fitted:
    """The record at the draws' mean, with their covariance in place of the errors of estimation."""
    # Where only the variances were drawn, β keeps the errors that it has at their mean.
    share = LEAST_SPREAD if np.ptp(draws.mean_coef, axis=0).any() else 1.0
    model, q, floor = fit.model, fit.model.mean.size, share * fit.estimates.mean_root.T
    mean_root, joint = triangular_factor(np.vstack([_centred(draws.mean_coef), floor])).T, None
    if not (model.response.plain or model.has_free_groups):
        variances = [*(_vech(cov[:, 0]) for cov in draws.covs), np.log(draws.noise_vars)]
        stacked = _centred(np.hstack([*variances, draws.mean_coef]))
        r = stacked.shape[1] - q
        # With the variances first, the last q columns of the factor are the errors in β alone.
        lower = triangular_factor(np.vstack([stacked, np.pad(floor, ((0, r), (r, 0)))])).T
        joint = np.roll(lower, q, axis=(0, 1))
    errors = tuple((_variance_errors(fit, draws, code), None) for code in range(model.n_sets))
    assert fit.saved is not None
    saved = replace(fit.saved, correction=errors[0])
    return replace(
        fit,
        estimates=replace(fit.estimates, mean_root=mean_root, joint_root=joint),
        convergence=replace(fit.convergence, method=DRAWN),
        saved=replace(saved, correction=(None, None), of_groups=errors) if model.has_free_groups else saved,
        means=replace(fit.means, empirical=False),
    )


def _variance_errors(fit: Fitted, draws: Draws, code: int) -> VarianceErrors:
    """One set's draws as the errors (D, τ) of `correction`."""
    n, noise_vars = len(fit.model.levels), draws.noise_vars[:, code]
    tau, changes = noise_vars / noise_vars.mean() - 1, []
    for frame, cov in zip(fit.information.own_frames[code * n :], draws.covs, strict=False):
        inverse = np.linalg.inv(frame)
        local = _vech(inverse @ cov[:, code] @ inverse.T)
        changes.append(local - tau[:, None] * local.mean(axis=0))
    root = _centred(np.column_stack([*changes, tau])).T
    return VarianceErrors.of(root, np.zeros(len(root)), len(root))


def _vech(matrices: np.ndarray) -> np.ndarray:
    return matrices[(..., *vech_indices(matrices.shape[-1]))]


def _centred(draws: np.ndarray) -> np.ndarray:
    """Rows whose cross-products are the draws' covariance."""
    return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
