"""The designs of the marginal model of an average: the mean's own, with a few further columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.linalg import inverse_root
from jaxmixed.estimation.fitted.conditioning import squares
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows, Schedule

DRIFTS, MOST_DRIFT_COLUMNS = 3, 120  # the shapes in which a constant effect may drift; and in all


@dataclass(frozen=True, kw_only=True)
class DesignWithGap(MeanDesign):
    """A mean's design and one more column: how far a mixed model puts the average from the typical curve.

    A small basis could not follow that otherwise; a random slope makes it a parabola.
    """

    model: Model
    estimates: Estimates

    @property
    def size(self) -> int:
        return self.model.mean.size + 1

    def __call__(self, times: np.ndarray, covariates: np.ndarray | None, derivative: int = 0) -> np.ndarray:
        design, link = self.model.mean(times, covariates), self.model.response.link
        eta, variance = design @ self.estimates.mean_coef, total_variance(self.model, self.estimates, times)
        with np.errstate(invalid="ignore"):
            gap = link.forward(link.average(eta, variance)) - eta
        return np.concatenate([design, np.where(np.isfinite(gap), gap, 0)[..., None]], axis=-1)


def total_variance(model: Model, estimates: Estimates, times: np.ndarray) -> np.ndarray:
    """The variance about the typical curve on the model's scale: between subjects, and of normal noise."""
    noise = model.noise.variance(estimates.noise_var, Schedule.at(times.ravel())) * np.ones(times.size)
    return squares(estimates.loadings(model, times)) + model.response.has_noise_var * noise.reshape(
        times.shape
    )


def marginal_design(fit: Fitted) -> MeanDesign:
    """The design of the average's link. Where priors do the smoothing, the basis can follow any gap."""
    mean = fit.model.mean
    if fit.model.priors:
        return mean
    return DesignWithGap(mean.basis, mean.encoding, mean.onset, model=fit.model, estimates=fit.estimates)


@dataclass(frozen=True, kw_only=True)
class DesignWithDrifts(MeanDesign):
    """A design, and each constant effect's slow changes about its average over the rows.

    Without them, an effect that is not quite constant would be read from the shapes of smooth curves more
    than from their levels, and could be any size. They are fitted and then set aside.
    """

    design: MeanDesign
    centre: np.ndarray  # of the constant columns, which `whiten` takes to the size of a likely drift
    whiten: np.ndarray
    shape_centre: np.ndarray

    @classmethod
    def of(cls, design: MeanDesign, rows: Rows, sd: float) -> MeanDesign:
        """Drifts whose coefficients are standard normal if they are of size `sd`; `design` if it has none."""
        if rows.covariates is None or not (k := len(design.constant_names)) or k > MOST_DRIFT_COLUMNS:
            return design
        shapes, columns = _shapes(design, rows.time)[:, : MOST_DRIFT_COLUMNS // k], rows.covariates[:, -k:]
        cov = np.atleast_2d(np.cov(columns.T))
        whiten = sd * inverse_root(cov + np.diag(cov.diagonal() == 0), floor=1e-6)
        return cls(
            design.basis, design=design, centre=columns.mean(0), whiten=whiten, shape_centre=shapes.mean(0)
        )

    @property
    def size(self) -> int:
        return self.design.size + self.centre.size * self.shape_centre.size

    def __call__(self, times: np.ndarray, covariates: np.ndarray | None, derivative: int = 0) -> np.ndarray:
        assert covariates is not None
        shapes = _shapes(self.design, times)[..., : len(self.shape_centre)] - self.shape_centre
        columns = (covariates[..., -len(self.centre) :] - self.centre) @ self.whiten
        drifts = (columns[..., None] * shapes[..., None, :]).reshape(*times.shape, -1)
        return np.concatenate([self.design(times, covariates), drifts], axis=-1)


def _shapes(design: MeanDesign, times: np.ndarray) -> np.ndarray:
    basis = design.basis
    place = 2 * (basis.wrap(times) - basis.low) / (basis.high - basis.low) - 1
    return np.polynomial.legendre.legvander(place, DRIFTS)[..., 1:]


@dataclass(frozen=True, kw_only=True)
class BesideScaled(MeanDesign):
    """A design, and beside it the same times the rows' last covariate."""

    design: MeanDesign

    @property
    def size(self) -> int:
        return 2 * self.design.size

    def __call__(self, times: np.ndarray, covariates: np.ndarray | None, derivative: int = 0) -> np.ndarray:
        assert covariates is not None
        own = self.design(times, covariates[..., :-1] if covariates.shape[-1] > 1 else None)
        return np.concatenate([own, own * covariates[..., -1:]], axis=-1)
